"""Every score of the study, in one CSV file. A trial that is in it is never run again."""

import csv
import statistics
import threading
from collections.abc import Sequence
from concurrent.futures import Executor
from pathlib import Path

from fogda_torch._disk.files import write_csv
from scripts.experiments.study._recipes import Recipe
from scripts.experiments.study._ring import KINDS, Scores, train


class Ledger:
    """Several threads may ask it at once. Without `workers` it runs nothing, and gives what it has."""

    def __init__(self, file: Path, workers: Executor | None) -> None:
        self._file = file
        self._workers = workers
        self._lock = threading.Lock()
        self._known: dict[tuple[str, int], dict[str, float]] = {}  # by recipe and seed, and then by kind of weights
        if file.exists():
            for row in csv.DictReader(file.read_text().splitlines()):
                if row.get("problem", "ring") == "ring":
                    self._known[row["recipe"], int(row["seed"])] = {kind: float(row[kind]) for kind in KINDS}

    def scores(self, recipe: Recipe, seeds: Sequence[int]) -> Scores:
        missing = [seed for seed in seeds if (str(recipe), seed) not in self._known]
        if missing and self._workers is not None:
            self._record(recipe, missing, self._workers.submit(train, recipe, missing).result())
        return {kind: {seed: self._known[str(recipe), seed][kind] for seed in seeds} for kind in KINDS}

    def _record(self, recipe: Recipe, seeds: list[int], scores: Scores) -> None:
        with self._lock:
            for seed in seeds:
                self._known[str(recipe), seed] = {kind: float(f"{scores[kind][seed]:.5g}") for kind in KINDS}
            rows = [(*trial, *by_kind.values()) for trial, by_kind in self._known.items()]
            write_csv(self._file, [("recipe", "seed", *KINDS), *rows])
        print(recipe, *(f"{kind} {statistics.fmean(scores[kind].values()):.4g}" for kind in KINDS), flush=True)

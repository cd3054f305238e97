"""Every score of the study, in one CSV file. A trial that is in it is never run again."""

import csv
import threading
from collections.abc import Sequence
from concurrent.futures import Executor
from pathlib import Path

from fogda_torch._disk.files import write_csv
from scripts.study._problems import KINDS, Problem, Scores, run
from scripts.study._recipes import Recipe


class Ledger:
    """Several threads may ask it at once. Without `workers` it runs nothing, and gives what it has."""

    def __init__(self, file: Path, workers: Executor | None, out: Path) -> None:
        self._file, self._workers, self._out, self._lock = file, workers, out, threading.Lock()
        rows = list(csv.reader(file.read_text().splitlines()))[1:] if file.exists() else []
        self._known = {(name, recipe, int(seed)): tuple(map(float, values)) for name, recipe, seed, *values in rows}

    def seeds_done(self, problem: Problem, recipe: Recipe, seeds: Sequence[int]) -> list[int]:
        return [seed for seed in seeds if (problem.name, str(recipe), seed) in self._known]

    def scores(self, problem: Problem, recipe: Recipe, seeds: Sequence[int]) -> Scores:
        missing = sorted(set(seeds) - set(self.seeds_done(problem, recipe, seeds)))
        # The ring's seeds train together.
        for part in (
            ([[seed] for seed in missing] if problem.images else [missing]) if missing and self._workers else ()
        ):
            found = self._workers.submit(run, problem, recipe, part, self._out).result()
            with self._lock:
                for seed, *values in zip(part, *(found[kind] for kind in KINDS)):
                    self._known[problem.name, str(recipe), seed] = tuple(float(f"{value:.5g}") for value in values)
                rows = ((*key, *values) for key, values in self._known.items())
                write_csv(self._file, [("problem", "recipe", "seed", *KINDS), *rows])
            print(problem.name, recipe, *(f"{kind} {sum(found[kind]) / len(part):.4g}" for kind in KINDS), flush=True)
        rows = [self._known[problem.name, str(recipe), seed] for seed in seeds]
        return {kind: [row[place] for row in rows] for place, kind in enumerate(KINDS)}

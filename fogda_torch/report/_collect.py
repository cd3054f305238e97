"""Runs, sorted into sections whose scores can be compared and groups that repeat one recipe."""

import json
import os
import statistics
import warnings
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fogda_torch._common.checks import InputError
from fogda_torch.gan.internal import WEIGHTS
from fogda_torch.metrics.internal import Score, best_scores
from fogda_torch.runs.internal import RunFolder


@dataclass
class Run:
    path: Path
    record: dict[str, Any]
    scores: list[Score]

    @property
    def seed(self) -> int:
        return self.record["settings"]["seed"]

    @property
    def data(self) -> str:
        data = self.record["settings"]["data"]
        return f"{data['path'] if data['name'] == 'images' else data['name']}, {data['size']} px"

    @property
    def finished(self) -> bool:
        return self.record["status"] == "finished"


@dataclass
class Group:
    """Runs with the same recipe. `differences` holds the settings that tell it from the section's others."""

    differences: dict[str, Any]
    runs: list[Run]

    @property
    def recipe(self) -> dict[str, Any]:
        return self.runs[0].record["recipe"]

    @property
    def label(self) -> str:
        return described(self.differences) + self.mark

    @property
    def mark(self) -> str:
        return "" if all(run.finished for run in self.runs) else " †"

    def bests(self, weights: str, metric: str) -> list[Score]:
        """Each run's best score."""
        return [best for run in self.runs if (best := best_scores(run.scores).get((weights, metric)))]


@dataclass
class Section:
    """Runs scored by the same extractor, against the same real images, on the same number of samples."""

    scorer: dict[str, Any]
    groups: list[Group]

    @property
    def metrics(self) -> list[str]:
        return list(dict.fromkeys(score.metric for score in self._scores()))

    @property
    def kinds(self) -> list[str]:
        found = {score.weights for score in self._scores()}
        return [kind for kind in WEIGHTS if kind in found]

    def _scores(self) -> list[Score]:
        return [score for group in self.groups for run in group.runs for score in run.scores]


def find_runs(paths: list[Path]) -> list[Run]:
    runs: dict[Path, Run] = {}
    for path in paths:
        # By length first, so that job 10 follows job 9.
        if not (records := sorted(_records_in(path), key=lambda record: (len(str(record)), record))):
            raise InputError(f"there are no runs in {path}; name a run's folder or a sweep's")
        for folder in (RunFolder(record.parent) for record in records):
            runs.setdefault(folder.path.resolve(), Run(folder.path, folder.read_record(), folder.read_scores()))
    return list(runs.values())


def _records_in(path: Path) -> list[Path]:
    """Links are followed, since people gather runs by them. A sweep's job that never started is named."""
    if path.is_file():
        return [path] if path.name == "run.json" else []
    records, seen = [], set()
    for folder, children, files in os.walk(path, onerror=_name_unread, followlinks=True):
        if (real := os.path.realpath(folder)) in seen:
            children.clear()
        elif "run.json" in files:
            records.append(Path(folder, "run.json"))
        elif "checkpoints" in children or "metrics.csv" in files or (Path(folder).name.isdecimal() and not children):
            warnings.warn(f"{folder} has no run.json, and is left out", stacklevel=1)
        seen.add(real)
        children[:] = [child for child in children if not child.startswith(".") and child not in ("wandb", "mlflow")]
    return records


def _name_unread(error: OSError) -> None:
    if not isinstance(error, FileNotFoundError):
        warnings.warn(f"{error.filename} cannot be read ({error.strerror}), and is left out", stacklevel=1)


def sections(runs: list[Run]) -> list[Section]:
    nested: dict[str, dict[str, list[Run]]] = defaultdict(lambda: defaultdict(list))
    for run in runs:
        if run.scores:
            scorer, recipe = (json.dumps(run.record[key], sort_keys=True) for key in ("scorer", "recipe"))
            nested[scorer][recipe].append(run)
    found = []
    for scorer, by_recipe in nested.items():
        telling = differences([json.loads(recipe) for recipe in by_recipe])
        groups = sorted(map(Group, telling, by_recipe.values()), key=lambda group: _order(group.differences))
        found.append(Section(json.loads(scorer), groups))
    return found


def spread(scores: list[Score]) -> tuple[float, float | None]:
    """The mean, and the sample standard deviation if there are two scores or more."""
    values = [score.value for score in scores]
    return statistics.fmean(values), statistics.stdev(values) if len(values) > 1 else None


def described(settings: dict[str, Any]) -> str:
    return " ".join(f"{key}={f'{v:.12g}' if isinstance(v, float) else v}" for key, v in settings.items())


def differences(recipes: list[dict[str, Any]]) -> list[dict[str, Any]]:
    def varies(key: str) -> bool:
        # A setting that follows from its group's name, as the widths follow from model=small, says no more.
        name = f"{key.partition('.')[0]}.name"
        values = defaultdict(set)
        for recipe in recipes:
            if key in recipe or key.startswith("model."):
                values[None if key == name else recipe.get(name)].add(repr(recipe.get(key)))
        return any(len(seen) > 1 for seen in values.values())

    keys = sorted({key for recipe in recipes for key in recipe} - {"optimizer.name"})
    keys = ["optimizer.name", *filter(varies, keys)]
    shown = [{key.removesuffix(".name"): recipe[key] for key in keys if key in recipe} for recipe in recipes]
    for settings in shown:
        if "lr_g" in settings and settings["lr_g"] == settings.get("lr_d"):
            settings["lr"] = settings.pop("lr_g")
            del settings["lr_d"]
    return shown


def _order(settings: dict[str, Any]) -> list[tuple[str, float, str]]:
    return [(key, v if isinstance(v, int | float) else 0, str(v)) for key, v in settings.items()]

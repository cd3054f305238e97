"""Runs, sorted into sections whose scores can be compared and groups that repeat one recipe."""

import json
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from fogda_torch.gan.internal import WEIGHTS
from fogda_torch.metrics.internal import Score, place_of_metric
from fogda_torch.report._runs import Curve, ReportedRun

Recipe = dict[str, Any]  # the settings that decide a run's results, by dotted key
LR_KEYS = ("lr", "lr_g", "lr_d")


@dataclass
class Group:
    """Runs with the same recipe. `differences` holds the settings that tell it from the section's others."""

    differences: Recipe
    runs: list[ReportedRun]

    @property
    def recipe(self) -> Recipe:
        return self.runs[0].record["recipe"]

    @property
    def label(self) -> str:
        return described(self.differences) + self.mark

    @property
    def diverged(self) -> int:
        """How many of the runs have diverged."""
        return sum(run.diverged for run in self.runs)

    @property
    def has_unfinished(self) -> bool:
        """Whether a run is still under way, or was stopped."""
        return not all(run.finished or run.diverged for run in self.runs)

    @property
    def mark(self) -> str:
        """What follows the group's settings in every table and figure."""
        mark = " †" if self.has_unfinished else ""
        return mark + (f" ({self.diverged} of {len(self.runs)} diverged)" if self.diverged else "")

    def curves(self, weights: str, metric: str) -> list[Curve]:
        """One for each run that has such scores."""
        curves = [run.curve(weights, metric) for run in self.runs]
        return [curve for curve in curves if curve]

    def bests(self, weights: str, metric: str) -> list[Score]:
        """Each run's best score."""
        bests = [run.bests.get((weights, metric)) for run in self.runs]
        return [best for best in bests if best is not None]

    def overall_best(self, kinds: list[str], metric: str) -> Score | None:
        """The best score of any run, for any of these kinds of weights."""
        bests = [best for kind in kinds for best in self.bests(kind, metric)]
        return min(bests, key=lambda score: score.rank, default=None)


@dataclass
class Section:
    """Runs scored by the same extractor, against the same real images, on the same number of samples."""

    number: int
    scorer: dict[str, Any]
    groups: list[Group]

    @property
    def runs(self) -> list[ReportedRun]:
        return [run for group in self.groups for run in group.runs]

    @property
    def metrics(self) -> list[str]:
        """The distance comes first."""
        return sorted({metric for run in self.runs for _, metric in run.bests}, key=place_of_metric)

    @property
    def kinds(self) -> list[str]:
        """The kinds of weights that have scores."""
        scored = {weights for run in self.runs for weights, _ in run.bests}
        return [kind for kind in WEIGHTS if kind in scored]


def sections_of(runs: list[ReportedRun]) -> list[Section]:
    """Runs without a score are left out."""
    scored = [run for run in runs if run.scores]
    sections = []
    for number, comparable in enumerate(_sharing("scorer", scored), 1):
        repeats = _sharing("recipe", comparable)
        distinguishing = differences([same[0].record["recipe"] for same in repeats])
        groups = [Group(settings, same) for settings, same in zip(distinguishing, repeats)]
        groups.sort(key=_place_in_tables)
        sections.append(Section(number, comparable[0].record["scorer"], groups))
    return sections


def _sharing(entry: str, runs: list[ReportedRun]) -> list[list[ReportedRun]]:
    """The runs, in lists whose records have the same value for this entry."""
    by_value = defaultdict(list)
    for run in runs:
        by_value[json.dumps(run.record[entry], sort_keys=True)].append(run)
    return list(by_value.values())


def _place_in_tables(group: Group) -> list[tuple[str, float, str]]:
    """Numbers sort by their value, and all else as text."""
    place = []
    for key, value in group.differences.items():
        number = value if isinstance(value, int | float) else 0
        place.append((key, number, str(value)))
    return place


def described(settings: Recipe) -> str:
    """The settings as one would type them."""
    words = []
    for key, value in settings.items():
        if isinstance(value, float):
            words.append(f"{key}={value:.12g}")
        else:
            words.append(f"{key}={value}")
    return " ".join(words)


def differences(recipes: list[Recipe]) -> list[Recipe]:
    """Of each recipe, its optimizer and the settings in which the recipes differ."""
    others = {key for recipe in recipes for key in recipe} - {"optimizer.name", "changed"}
    keys = ["optimizer.name", *(key for key in sorted(others) if _varies(key, recipes))]

    shown = []
    for recipe in recipes:
        settings = {key.removesuffix(".name"): recipe[key] for key in keys if key in recipe}
        if "lr_g" in settings and settings["lr_g"] == settings.get("lr_d"):
            settings["lr"] = settings.pop("lr_g")
            del settings["lr_d"]
        if recipe.get("changed"):
            settings["changed"] = f"[{recipe['changed']}]"
        shown.append(settings)
    return shown


def _varies(key: str, recipes: list[Recipe]) -> bool:
    """A setting that follows from its group's name, as the widths follow from `model=small`, does not count."""
    name_key = f"{key.partition('.')[0]}.name"
    values_by_name = defaultdict(set)
    for recipe in recipes:
        # A missing setting has no effect on that run, but for a network's own arguments, which then have a default.
        if key in recipe or key.startswith("model."):
            name = None if key == name_key else recipe.get(name_key)
            values_by_name[name].add(repr(recipe.get(key)))
    return any(len(values) > 1 for values in values_by_name.values())

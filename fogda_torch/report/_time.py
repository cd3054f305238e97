"""How much training time each group needs to reach the baseline's final score."""

import statistics
from itertools import pairwise
from typing import NamedTuple

from fogda_torch.report._comparison import RANKED_BY, Entry
from fogda_torch.report._groups import Group, Section
from fogda_torch.report._markdown import MISSING, Table, rounded

NOTE = (
    "The training time at which the mean of a group's EMA scores first reaches the baseline's final one, interpolated "
    "between two scorings. It leaves out scoring and saving. Compare only runs from one kind of machine, under the "
    "same load."
)


class Point(NamedTuple):
    """At one iteration, the means over a group's runs."""

    minutes: float  # of training
    distance: float  # of the EMA weights


def mean_curve(group: Group, distance: str) -> list[Point]:
    """It has the iterations at which all finished runs were scored. It is empty if any lacks its times."""
    finished = [run for run in group.runs if run.finished]
    if not finished:
        return []
    shared = set.intersection(*(run.curve(RANKED_BY, distance).keys() & run.seconds.keys() for run in finished))
    points = []
    for iteration in sorted(shared):
        minutes = statistics.fmean(run.seconds[iteration] for run in finished) / 60
        points.append(Point(minutes, statistics.fmean(run.curve(RANKED_BY, distance)[iteration] for run in finished)))
    return points


def minutes_to_reach(curve: list[Point], target: float) -> float | None:
    """The first time at which the straight lines between the points come down to the target."""
    if curve and curve[0].distance <= target:
        return curve[0].minutes
    for before, after in pairwise(curve):
        if after.distance <= target:
            share = (before.distance - target) / (before.distance - after.distance)
            return before.minutes + share * (after.minutes - before.minutes)
    return None


def time_table(section: Section, distance: str, baseline: Entry) -> Table:
    """It has no rows unless the baseline and another group have their times."""
    curves = {group.label: mean_curve(group, distance) for group in section.groups}
    curves = {label: curve for label, curve in curves.items() if curve}
    if baseline.label not in curves or len(curves) < 2:
        return Table([], [])

    goal = curves[baseline.label][-1]
    rows = []
    for label, curve in curves.items():
        minutes = minutes_to_reach(curve, goal.distance)
        needed = "not reached" if minutes is None else rounded(minutes, 3)
        share = MISSING if minutes is None or not goal.minutes else rounded(minutes / goal.minutes, 2)
        rows.append([label, rounded(curve[-1].minutes, 3), needed, share])
    titles = ["minutes in all", f"minutes to {rounded(goal.distance)}", "÷ the baseline's minutes in all"]
    return Table([f"{RANKED_BY} {distance}", *titles], rows)

"""How stable the last weights' scores are over the second half of a run."""

import itertools
import math
import statistics
from collections.abc import Callable

from fogda_torch.report._comparison import difference_cell, mean_cell
from fogda_torch.report._groups import Group, Section
from fogda_torch.report._markdown import Table
from fogda_torch.report._runs import Curve

_MIN_SCORES = 4  # in the second half; a line through fewer leaves little to measure
NOTE = (
    "The last weights over the second half of each finished run, as the mean ± half its 95% interval. The setback is "
    "how far a score lies above the run's best so far, on average. The scatter is the standard deviation of the "
    "scores about a straight line. Lower is more stable."
)


def setback(curve: Curve) -> float:
    """How far a distance in the second half lies above the lowest one so far, on average."""
    trained = {iteration: distance for iteration, distance in curve.items() if iteration > 0}
    lowest_so_far = dict(zip(trained, itertools.accumulate(trained.values(), min)))
    return statistics.fmean(distance - lowest_so_far[iteration] for iteration, distance in _second_half(curve).items())


def scatter(curve: Curve) -> float:
    """The standard deviation of the residuals of a linear fit to the second half."""
    late = _second_half(curve)
    slope, intercept = statistics.linear_regression(list(late), list(late.values()))
    squares = [(distance - slope * iteration - intercept) ** 2 for iteration, distance in late.items()]
    # The line takes two degrees of freedom.
    return math.sqrt(sum(squares) / (len(late) - 2))


def _second_half(curve: Curve) -> Curve:
    end = max(curve, default=0)
    return {iteration: distance for iteration, distance in curve.items() if iteration >= end / 2}


def stability_table(section: Section, distance: str, baseline_label: str) -> Table:
    """It has no rows if the runs were scored too seldom."""
    baseline = next(group for group in section.groups if group.label == baseline_label)
    rows = []
    for group in section.groups:
        if _long_curves(group, distance):
            setbacks = _cells(group, baseline, distance, setback)
            scatters = _cells(group, baseline, distance, scatter)
            rows.append([group.label, *setbacks, *scatters])
    return Table([f"last {distance}", "setback", "difference", "scatter", "difference"], rows)


def _cells(group: Group, baseline: Group, distance: str, measure: Callable[[Curve], float]) -> tuple[str, str]:
    """The group's mean, and its difference from the baseline."""
    ours = {seed: measure(curve) for seed, curve in _long_curves(group, distance).items()}
    if group is baseline:
        return mean_cell(ours), ""
    theirs = {seed: measure(curve) for seed, curve in _long_curves(baseline, distance).items()}
    return mean_cell(ours), difference_cell(ours, theirs, None if group.diverged or baseline.diverged else True)


def _long_curves(group: Group, distance: str) -> dict[int, Curve]:
    """By seed, the last weights' curves of the finished runs that were scored often enough."""
    curves: dict[int, Curve] = {}
    for run in group.runs:
        curve = run.curve("last", distance)
        if run.finished and len(_second_half(curve)) >= _MIN_SCORES:
            curves.setdefault(run.seed, curve)
    return curves

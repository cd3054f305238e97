"""The curves of scores: the paper's figure, one with a panel for each kind of weights, and one against time."""

import math
import statistics
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogFormatter

from fogda_torch.metrics.internal import is_distance
from fogda_torch.report._drawing import literal, png
from fogda_torch.report._groups import Section
from fogda_torch.report._runs import Curve
from fogda_torch.report._statistics import mean
from fogda_torch.report._time import Point

_COLOURS = 10  # in Matplotlib's cycle
_LINES = ("-", "--", ":", "-.")
_PANELS_ACROSS = 3


def medians_png(section: Section, weights: str) -> bytes:
    """As in the paper: a panel for each metric, with each group's median, and its runs as thin lines."""
    figure = Figure(figsize=(5.5 * len(section.metrics), 4 + _legend_height(section)), layout="constrained")
    for place, metric in enumerate(section.metrics, 1):
        axes = figure.add_subplot(1, len(section.metrics), place)
        for index, group in enumerate(section.groups):
            curves = [_trained_part(curve) for curve in group.curves(weights, metric)]
            for curve in curves:
                axes.plot(list(curve), list(curve.values()), color=_style(index)["color"], alpha=0.25, linewidth=0.8)
            scores = _by_iteration(curves)
            axes.plot(list(scores), [statistics.median(values) for values in scores.values()], **_style(index))
        _label(axes, metric)
    figure.suptitle(f"{weights} weights: the median, with a thin line for each run")
    _add_legend(figure, section)
    return png(figure)


def kinds_png(section: Section, metric: str) -> bytes:
    """A panel for each kind of weights, with each group's mean and its 95% interval."""
    across = min(len(section.kinds), _PANELS_ACROSS)
    down = math.ceil(len(section.kinds) / across)
    figure = Figure(figsize=(1 + 3.5 * across, 0.8 + 3 * down + _legend_height(section)), layout="constrained")
    for place, kind in enumerate(section.kinds, 1):
        axes = figure.add_subplot(down, across, place, sharey=figure.axes[0] if figure.axes else None)
        for index, group in enumerate(section.groups):
            curves = [_trained_part(curve) for curve in group.curves(kind, metric)]
            _draw_mean(axes, curves, _style(index))
        _label(axes, metric)
        axes.margins(y=0.12)
        axes.set_title(f"{kind} weights")
    figure.suptitle("The mean over the runs, with its 95% interval")
    _add_legend(figure, section)
    return png(figure)


def time_png(section: Section, curves: list[list[Point]], metric: str) -> bytes:
    """Each group's mean EMA score against its mean training time. `curves` has one for each group."""
    figure = Figure(figsize=(6.5, 4 + _legend_height(section)), layout="constrained")
    axes = figure.add_subplot()
    for index, curve in enumerate(curves):
        by_time = dict(curve[1:] if len(curve) > 3 else curve)  # without the untrained weights, as in `_trained_part`
        axes.plot(list(by_time), list(by_time.values()), **_style(index))
    _label(axes, metric)
    axes.set_xlabel("minutes of training")
    figure.suptitle("EMA weights: the mean over the finished runs")
    _add_legend(figure, section)
    return png(figure)


def _draw_mean(axes: Axes, curves: list[Curve], style: dict[str, Any]) -> None:
    scores = _by_iteration(curves)
    estimates = [mean(values) for values in scores.values()]
    axes.plot(list(scores), [estimate.mean for estimate in estimates], **style)

    lows = [estimate.mean - (estimate.margin or 0) for estimate in estimates]
    highs = [estimate.mean + (estimate.margin or 0) for estimate in estimates]
    # The interval of two or three runs is huge, so the means alone set the scale.
    extent_of_the_means = axes.dataLim.frozen()
    axes.fill_between(list(scores), lows, highs, color=style["color"], alpha=0.15, linewidth=0)
    axes.dataLim = extent_of_the_means


def _trained_part(curve: Curve) -> Curve:
    """The untrained weights' score would flatten the rest of a curve, so it is shown only if there is little else."""
    trained = {iteration: value for iteration, value in curve.items() if iteration > 0}
    return trained if len(trained) >= 3 else curve


def _by_iteration(curves: list[Curve]) -> dict[int, list[float]]:
    """Only where every run has a score: past a run's end a mean would jump for no real reason."""
    if not curves:
        return {}
    shared = [iteration for iteration in sorted(curves[0]) if all(iteration in curve for curve in curves)]
    return {iteration: [curve[iteration] for curve in curves] for iteration in shared}


def _style(index: int) -> dict[str, Any]:
    """Groups differ in colour, and once those run out in their lines."""
    line = _LINES[index // _COLOURS % len(_LINES)]
    return {"color": f"C{index % _COLOURS}", "linestyle": line, "marker": ".", "linewidth": 2}


def _label(axes: Axes, metric: str) -> None:
    axes.set(xlabel="iteration", ylabel=metric)
    if is_distance(metric):
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.5)))
    axes.grid(alpha=0.3, which="both")


def _add_legend(figure: Figure, section: Section) -> None:
    lines = [Line2D([], [], **_style(index)) for index in range(len(section.groups))]
    labels = [literal(group.label) for group in section.groups]
    figure.legend(lines, labels, loc="outside lower center", frameon=False)


def _legend_height(section: Section) -> float:
    """In inches."""
    return 0.22 * len(section.groups)

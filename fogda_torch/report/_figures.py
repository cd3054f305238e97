"""The paper's curves and the α × lr heat map."""

import io
import math
import statistics
from collections import defaultdict
from typing import NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from fogda_torch.metrics.internal import is_distance
from fogda_torch.report._collect import Group, Section, described, spread

_LINES = ("-", "--", ":", "-.")


class Cell(NamedTuple):
    panel: str  # the other settings that differ
    alpha: float
    rates: tuple[float, float]  # the generator's and the discriminator's
    value: float
    mark: str


def series(group: Group, weights: str, metric: str) -> list[dict[int, float]]:
    """For each run, its scores by iteration."""
    found = [
        {s.iteration: s.value for s in run.scores if (s.weights, s.metric) == (weights, metric)} for run in group.runs
    ]
    return [curve for curve in found if curve]


def median(curves: list[dict[int, float]]) -> dict[int, float]:
    """Only where every run has a score: past a run's end the median would jump for no real reason."""
    shared = sorted(set.intersection(*map(set, curves))) if curves else []
    return {iteration: statistics.median(curve[iteration] for curve in curves) for iteration in shared}


def curves_png(section: Section, weights: str) -> bytes:
    figure = Figure(figsize=(5.5 * len(section.metrics), 4 + 0.12 * len(section.groups)), layout="constrained")
    for axes, metric in zip(figure.subplots(1, len(section.metrics), squeeze=False)[0], section.metrics):
        for index, group in enumerate(section.groups):
            curves, colour = series(group, weights, metric), f"C{index % 10}"
            for curve in curves:
                axes.plot(list(curve), list(curve.values()), color=colour, alpha=0.25, linewidth=0.8)
            if middle := median(curves):
                label = _literal(group.label) if metric == section.metrics[0] else None
                style = _LINES[index // 10 % len(_LINES)]
                axes.plot(list(middle), list(middle.values()), style, color=colour, marker=".", lw=2, label=label)
        axes.set(xlabel="iteration", ylabel=metric, yscale="log" if is_distance(metric) else "linear")
        if is_distance(metric):
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.5)))
        axes.grid(alpha=0.3, which="both")
    figure.suptitle(f"{weights} weights: the median, and each run faintly")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return _png(figure)


def heat_cells(section: Section, weights: str) -> list[Cell]:
    """The mean best distance of each group whose optimizer has an α."""
    cells = []
    for group in section.groups:
        if "alpha" in group.recipe and (bests := group.bests(weights, section.metrics[0])):
            others = {k: v for k, v in group.differences.items() if k not in ("alpha", "lr", "lr_g", "lr_d")}
            rates = (group.recipe["lr_g"], group.recipe["lr_d"])
            cells.append(Cell(described(others), group.recipe["alpha"], rates, spread(bests)[0], group.mark))
    return cells


def heat_map_png(cells: list[Cell], title: str) -> bytes:
    panels = defaultdict(list)
    for cell in cells:
        panels[cell.panel].append(cell)
    alphas, rates = sorted({cell.alpha for cell in cells}), sorted({cell.rates for cell in cells})
    across = min(len(panels), 3)
    down = math.ceil(len(panels) / across)
    size = (across * (2.5 + 0.9 * len(rates)) + 1, down * (1.4 + 0.5 * len(alphas)) + 0.5)
    figure = Figure(figsize=size, layout="constrained")
    scale = mpl.colors.Normalize(min(cell.value for cell in cells), max(cell.value for cell in cells))
    for index, (name, members) in enumerate(panels.items()):
        axes, values = figure.add_subplot(down, across, index + 1), np.full((len(alphas), len(rates)), np.nan)
        for cell in members:
            row, column = alphas.index(cell.alpha), rates.index(cell.rates)
            values[row, column] = cell.value
            ink = "black" if scale(cell.value) < 0.5 else "white"
            axes.text(column, row, f"{cell.value:.4g}{cell.mark}", ha="center", va="center", color=ink)
        image = axes.imshow(values, cmap="viridis_r", norm=scale, aspect="auto", origin="lower")
        axes.set_xticks(range(len(rates)), [f"{g:g}" if g == d else f"G {g:g}\nD {d:g}" for g, d in rates])
        axes.set_yticks(range(len(alphas)), [f"{alpha:g}" for alpha in alphas])
        axes.set(xlabel="lr", ylabel="α", title=_literal(name))
    figure.colorbar(image, ax=figure.axes)
    figure.suptitle(title)
    return _png(figure)


def _literal(text: str) -> str:
    """Matplotlib would read the text between two dollar signs as mathematics."""
    return text.replace("$", r"\$")


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()

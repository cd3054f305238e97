"""The heat map of scores by α and learning rate."""

import math
import statistics
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from fogda_torch.report._drawing import literal, png
from fogda_torch.report._groups import LR_KEYS, Section, described
from fogda_torch.report._markdown import rounded

_PANELS_ACROSS = 3


class LearningRates(NamedTuple):
    generator: float
    discriminator: float

    @property
    def label(self) -> str:
        if self.generator == self.discriminator:
            return f"{self.generator:g}"
        return f"G {self.generator:g}\nD {self.discriminator:g}"


class Cell(NamedTuple):
    panel: str  # the other settings that differ
    alpha: float
    lrs: LearningRates
    value: float
    mark: str
    diverged: int


def heat_cells(section: Section, weights: str, metric: str) -> list[Cell]:
    """The mean best score of each group whose optimizer has an α."""
    cells = []
    for group in section.groups:
        bests = group.bests(weights, metric)
        if "alpha" not in group.recipe or not bests:
            continue
        others = {key: value for key, value in group.differences.items() if key not in ("alpha", *LR_KEYS)}
        lrs = LearningRates(group.recipe["lr_g"], group.recipe["lr_d"])
        value = statistics.fmean(score.value for score in bests)
        cells.append(Cell(described(others), group.recipe["alpha"], lrs, value, group.mark, group.diverged))
    return cells


def heat_map_png(cells: list[Cell], title: str) -> bytes:
    """All panels have the same axes and the same colours."""
    panels = defaultdict(list)
    for cell in cells:
        panels[cell.panel].append(cell)
    alphas = sorted({cell.alpha for cell in cells})
    lrs = sorted({cell.lrs for cell in cells})
    scale = Normalize(min(cell.value for cell in cells), max(cell.value for cell in cells))

    across = min(len(panels), _PANELS_ACROSS)
    down = math.ceil(len(panels) / across)
    width = across * (2.5 + 0.9 * len(lrs)) + 1
    height = down * (1.4 + 0.5 * len(alphas)) + 0.5
    figure = Figure(figsize=(width, height), layout="constrained")
    for place, (name, members) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(down, across, place)
        image = _draw_panel(axes, members, alphas, lrs, scale)
        axes.set(xlabel="lr", ylabel="α", title=literal(name))
    figure.colorbar(image, ax=figure.axes)
    figure.suptitle(title)
    return png(figure)


def _draw_panel(
    axes: Axes, cells: list[Cell], alphas: list[float], lrs: list[LearningRates], scale: Normalize
) -> AxesImage:
    values = np.full((len(alphas), len(lrs)), np.nan)
    for cell in cells:
        row = alphas.index(cell.alpha)
        column = lrs.index(cell.lrs)
        values[row, column] = cell.value
        ink = "black" if scale(cell.value) < 0.5 else "white"
        axes.text(
            column, row, rounded(cell.value) + cell.mark.replace(" (", "\n("), ha="center", va="center", color=ink
        )
    image = axes.imshow(values, cmap="viridis_r", norm=scale, aspect="auto", origin="lower")
    axes.set_xticks(range(len(lrs)), [pair.label for pair in lrs])
    axes.set_yticks(range(len(alphas)), [f"{alpha:g}" for alpha in alphas])
    return image

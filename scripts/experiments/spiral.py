"""The figure of docs/method.md: on the game f(x, y) = x·y, descent-ascent spirals out and fOGDA-VI converges.

Usage: python -m scripts.experiments.spiral [--out docs/images/spiral.png]
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor
from torch.optim import SGD, Optimizer

from fogda_torch import FOGDAVI

LR = 0.2
STEPS = 100
START = (1.0, 0.0)
_LIMIT = 2.6  # of both axes


def path_of(wrap: Callable[[SGD], Optimizer]) -> Tensor:
    """The points (x, y), from the start to the last step. x minimises and y maximises, both at once."""
    x = torch.tensor(START[0], dtype=torch.float64, requires_grad=True)
    y = torch.tensor(START[1], dtype=torch.float64, requires_grad=True)
    optimizer = wrap(SGD([{"params": [x]}, {"params": [y], "maximize": True}], lr=LR))

    points = [START]
    for _ in range(STEPS):
        optimizer.zero_grad()
        (x * y).backward()
        optimizer.step()
        points.append((x.item(), y.item()))
    return torch.tensor(points, dtype=torch.float64)


def descent_ascent() -> Tensor:
    return path_of(lambda sgd: sgd)


def fogda() -> Tensor:
    return path_of(lambda sgd: FOGDAVI(sgd, alpha=30, n=1))


def _draw(axes: Axes, path: Tensor, title: str, colour: str) -> None:
    axes.plot(*path.T, color=colour, marker=".", markersize=4, linewidth=1.2)
    axes.plot(*START, "o", color="black", label="start")
    axes.plot(0, 0, "*", color="goldenrod", markeredgecolor="black", markersize=13, label="solution")
    axes.set(xlim=(-_LIMIT, _LIMIT), ylim=(-_LIMIT, _LIMIT), aspect="equal", title=title)
    axes.set(xlabel="x, which minimises x·y", xticks=[-2, 0, 2], yticks=[-2, 0, 2])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("docs/images/spiral.png"))
    options = parser.parse_args()

    figure = Figure(figsize=(7, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    _draw(left, descent_ascent(), "Descent-ascent spirals out", "C3")
    _draw(right, fogda(), "fOGDA-VI converges", "C0")
    left.set_ylabel("y, which maximises it")
    right.legend(loc="upper right", frameon=False)
    figure.savefig(options.out, dpi=110)


if __name__ == "__main__":
    main()

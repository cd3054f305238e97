"""How n and the choice of w or z matter when the gradients are noisy.

Usage: python -m scripts.experiments.noisy_bilinear [--steps 10000]

The game is min-max xᵀAy in 10 + 10 dimensions, with singular values from 0.1 to 1 and its solution at 0.
Each gradient entry gets Gaussian noise. Both players step at once.
"""

import argparse
import math

import torch
from torch import Tensor

from fogda_torch import FOGDAVI
from fogda_torch.report._markdown import markdown_table

SEEDS = 50
DIMENSION = 10
NOISES = (0, 0.01, 0.1)
SETTINGS = {
    "n = 1": {"n": 1},
    "n = 10": {"n": 10},
    "n = 100": {"n": 100},
    "n = 1000": {"n": 1000},
    "α = ∞": {"alpha": math.inf},
}
OPTIMIZERS = {
    "SGD, lr 0.24": lambda groups: FOGDAVI(torch.optim.SGD(groups, lr=0.24)),
    "Adam, lr 0.01": lambda groups: FOGDAVI(groups, lr=0.01),
}


def draw_game() -> tuple[Tensor, Tensor]:
    """The matrix A, and a start of length 1 for each seed. It seeds torch, so the noise that follows is fixed too."""
    torch.manual_seed(0)
    left, right = torch.linalg.qr(torch.randn(2, DIMENSION, DIMENSION, dtype=torch.float64)).Q
    A = left * torch.linspace(0.1, 1, DIMENSION) @ right
    starts = torch.randn(SEEDS, 2 * DIMENSION, dtype=A.dtype)
    return A, starts / starts.norm(dim=-1, keepdim=True)


def rows_of(name: str, steps: int) -> list[list[str]]:
    """For each setting, the median distances of w and z to the solution at each level of noise."""
    A, starts = draw_game()
    # Each setting has a group with one parameter, of shape (noises, seeds, x and y).
    points = {label: starts.repeat(len(NOISES), 1, 1).requires_grad_() for label in SETTINGS}
    optimizer = OPTIMIZERS[name]([{"params": [points[label]], **options} for label, options in SETTINGS.items()])

    levels = A.new_tensor(NOISES).view(-1, 1, 1)
    for _ in range(steps):
        noise = levels * torch.randn_like(starts)
        for point in points.values():
            x, y = point.detach().chunk(2, -1)
            point.grad = torch.cat([y @ A.T, -x @ A], -1) + noise
        optimizer.step()

    rows = []
    for label, point in points.items():
        at_w = median_distances(point)
        with optimizer.last_iterate():
            at_z = median_distances(point)
        cells = [f"{w:.2g} / {z:.2g}" for w, z in zip(at_w, at_z)]
        rows.append([name, label, *cells])
    return rows


def median_distances(point: Tensor) -> list[float]:
    """The median over the seeds, for each level of noise."""
    return point.norm(dim=-1).median(-1).values.tolist()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=10_000)
    steps = parser.parse_args().steps
    rows = []
    for name in OPTIMIZERS:
        rows += rows_of(name, steps)
    print(f"Distance of w / z to the solution after {steps:,} steps, from 1 at the start; median of {SEEDS} seeds\n")
    print(markdown_table(["base optimizer", "setting", *(f"noise {level:g}" for level in NOISES)], rows))


if __name__ == "__main__":
    main()

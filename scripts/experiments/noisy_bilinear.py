"""How n and the choice of w or z matter when the gradients are noisy.

Usage: python -m scripts.experiments.noisy_bilinear [--steps 10000]

The game is min-max xᵀAy in 10 + 10 dimensions, with singular values from 0.1 to 1 and its solution at 0.
Each gradient entry gets Gaussian noise. Both players step at once.
"""

import argparse
import math

import torch

from fogda_torch import FOGDAVI
from fogda_torch.report._markdown import markdown_table

SEEDS, DIMENSION = 50, 10
NOISES = (0, 0.01, 0.1)
SETTINGS = {f"n = {n}": {"n": n} for n in (1, 10, 100, 1000)} | {"α = ∞": {"alpha": math.inf}}
OPTIMIZERS = {
    "SGD, lr 0.24": lambda groups: FOGDAVI(torch.optim.SGD(groups, lr=0.24)),
    "Adam, lr 0.01": lambda groups: FOGDAVI(groups, lr=0.01),
}


def distances(name: str, steps: int) -> list[list[str]]:
    """For each setting, the median distances of w and z to the solution at each level of noise."""
    torch.manual_seed(0)
    left, right = torch.linalg.qr(torch.randn(2, DIMENSION, DIMENSION, dtype=torch.float64)).Q
    A = left * torch.linspace(0.1, 1, DIMENSION) @ right
    start = torch.randn(SEEDS, 2 * DIMENSION, dtype=A.dtype).expand(len(NOISES), -1, -1)
    points = [(start / start.norm(dim=-1, keepdim=True)).requires_grad_() for _ in SETTINGS]
    optimizer = OPTIMIZERS[name]([{"params": [p], **group} for p, group in zip(points, SETTINGS.values())])
    for _ in range(steps):
        noise = A.new_tensor(NOISES).view(-1, 1, 1) * torch.randn_like(start[0])
        for point in points:
            x, y = point.detach().chunk(2, -1)
            point.grad = torch.cat([y @ A.T, -x @ A], -1) + noise
        optimizer.step()

    def medians() -> list[list[float]]:
        return [point.norm(dim=-1).median(-1).values.tolist() for point in points]

    at_w = medians()
    with optimizer.last_iterate():
        at_z = medians()
    return [[f"{w:.2g} / {z:.2g}" for w, z in zip(*pair)] for pair in zip(at_w, at_z)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=10_000)
    steps = parser.parse_args().steps
    rows = [[name, label, *cells] for name in OPTIMIZERS for label, cells in zip(SETTINGS, distances(name, steps))]
    print(f"Distance of w / z to the solution after {steps:,} steps, from 1 at the start; median of {SEEDS} seeds\n")
    print(markdown_table(["wrapped", "α = 100", *(f"noise {level:g}" for level in NOISES)], rows))


if __name__ == "__main__":
    main()

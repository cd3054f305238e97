"""The paper's two figures for the 50×50 game: several α, and all methods. No centring and no restarts.

Usage: python -m scripts.experiments.paper_figures [--out docs/images] [--seeds 10] [--iterations 200000]
"""

import argparse
import itertools
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from fogda_torch.constraints import Simplex
from fogda_torch.report._markdown import markdown_table
from fogda_torch.vi._methods import METHODS

SIZE = 50
ALPHAS = (3, 10, 30, 100, 1000, 10000)
NAMES = ("fogda_vi", "eg", "popov", "fbf", "frb", "rg", "eag", "arg", "pgda")
Curves = dict[str, np.ndarray]  # (checks, seeds)


def residuals(name: str, A: Tensor, checks: list[int], alphas: tuple[float, ...] = ()) -> np.ndarray:
    """Natural residuals (checks, α, seeds). The games and the values of α run side by side, as one batch."""
    method, P = METHODS[name], Simplex()

    def F(z: Tensor) -> Tensor:
        x, y = z.transpose(0, 1).unbind(2)
        return torch.stack([y @ A.mT, -x @ A], 2).transpose(0, 1)

    start = A.new_full((len(alphas) or 1, len(A), 2, SIZE), 1 / SIZE)
    gamma = method.step_size(1) / torch.linalg.matrix_norm(A, 2).view(-1, 1, 1)
    options = {"alpha": A.new_tensor(alphas).view(-1, 1, 1, 1)} if alphas else {}
    iterates, found = method.iterates(F, P, start, gamma, **options), []
    for before, now in itertools.pairwise([0, *checks]):
        z = P(next(itertools.islice(iterates, now - before - 1, None)))
        found.append((z - P(z - F(z))).norm(dim=(2, 3)))
    return torch.stack(found).numpy()


def draw(curves: Curves, checks: list[int], title: str, path: Path) -> None:
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    for (label, values), style in zip(curves.items(), itertools.cycle(("-", "--", "-."))):
        low, middle, high = np.quantile(values, (0.25, 0.5, 0.75), axis=1)
        (line,) = axes.loglog(checks, middle, style, label=label, linewidth=1.4)
        axes.fill_between(checks, low, high, color=line.get_color(), alpha=0.12, linewidth=0)
    axes.set(xlabel="iteration", ylabel="natural residual", title=f"{title}: median and quartiles over the seeds")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower left")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("docs/images"))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--iterations", type=int, default=200_000)
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    A = torch.tensor(np.array([np.random.default_rng(seed).random((SIZE, SIZE)) for seed in range(options.seeds)]))
    shown = [options.iterations // divisor or 1 for divisor in (200, 20, 4, 1)]
    checks = sorted({*np.geomspace(1, options.iterations, 200).round().astype(int).tolist(), *shown})

    with torch.inference_mode():
        by_alpha = dict(zip(ALPHAS, residuals("fogda_vi", A, checks, ALPHAS).transpose(1, 0, 2)))
        others = {name: residuals(name, A, checks)[:, 0] for name in NAMES[1:]}
    alphas = {f"fogda_vi, α = {alpha}": values for alpha, values in by_alpha.items()}
    draw(alphas, checks, "fOGDA-VI by α", options.out / "game-alpha.png")
    draw({"fogda_vi, α = 100": by_alpha[100]} | others, checks, "All methods", options.out / "game-methods.png")
    rows = [
        [label, *(f"{np.median(values[checks.index(at)]):.1e}" for at in shown)]
        for label, values in (alphas | others).items()
    ]
    print(markdown_table(["median residual at iteration", *(f"{at:,}" for at in shown)], rows))


if __name__ == "__main__":
    main()

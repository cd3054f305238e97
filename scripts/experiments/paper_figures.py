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
OTHER_METHODS = ("eg", "popov", "fbf", "frb", "rg", "eag", "arg", "pgda")
NAMES = ("fogda_vi", *OTHER_METHODS)
Curves = dict[str, np.ndarray]  # for each label, residuals of shape (checks, seeds)


def residuals(name: str, A: Tensor, checks: list[int], alphas: tuple[float, ...] = ()) -> np.ndarray:
    """The natural residuals after each number of iterations in `checks`, with shape (checks, α, seeds).

    `A` holds a game for each seed. The games and the values of α run side by side, as one batch.
    """
    method = METHODS[name]
    P = Simplex()

    def F(z: Tensor) -> Tensor:
        """z has shape (α, seeds, player, action). The products need the seeds first."""
        x, y = z.transpose(0, 1).unbind(2)
        return torch.stack([y @ A.mT, -x @ A], 2).transpose(0, 1)

    start = A.new_full((len(alphas) or 1, len(A), 2, SIZE), 1 / SIZE)
    lipschitz = torch.linalg.matrix_norm(A, 2).view(-1, 1, 1)
    gamma = method.step_size(1) / lipschitz
    options = {"alpha": A.new_tensor(alphas).view(-1, 1, 1, 1)} if alphas else {}
    iterates = method.iterates(F, P, start, gamma, **options)

    found = []
    wanted = set(checks)
    for iteration in range(1, max(checks) + 1):
        iterate = next(iterates)
        if iteration in wanted:
            z = P(iterate)
            found.append((z - P(z - F(z))).norm(dim=(2, 3)))
    return torch.stack(found).numpy()


def draw(curves: Curves, checks: list[int], title: str, path: Path) -> None:
    """Save a figure with each curve's median, and a band between its quartiles."""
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


def table(curves: Curves, checks: list[int], shown: list[int]) -> str:
    """Each curve's median at the iterations `shown`."""
    rows = []
    for label, values in curves.items():
        medians = [np.median(values[checks.index(iteration)]) for iteration in shown]
        rows.append([label, *(f"{median:.1e}" for median in medians)])
    return markdown_table(["median residual at iteration", *(f"{iteration:,}" for iteration in shown)], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("docs/images"))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--iterations", type=int, default=200_000)
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    games = [np.random.default_rng(seed).random((SIZE, SIZE)) for seed in range(options.seeds)]
    A = torch.tensor(np.array(games))
    in_table = [max(options.iterations // divisor, 1) for divisor in (200, 20, 4, 1)]
    in_figures = np.geomspace(1, options.iterations, 200).round().astype(int).tolist()
    checks = sorted({*in_figures, *in_table})

    with torch.inference_mode():
        of_fogda = residuals("fogda_vi", A, checks, ALPHAS)
        others = {name: residuals(name, A, checks)[:, 0] for name in OTHER_METHODS}
    by_alpha = {f"fogda_vi, α = {alpha}": of_fogda[:, index] for index, alpha in enumerate(ALPHAS)}
    as_in_the_paper = "fogda_vi, α = 100"
    by_method = {as_in_the_paper: by_alpha[as_in_the_paper], **others}

    draw(by_alpha, checks, "fOGDA-VI by α", options.out / "game-alpha.png")
    draw(by_method, checks, "All methods", options.out / "game-methods.png")
    print(table(by_alpha | others, checks, in_table))


if __name__ == "__main__":
    main()

"""The largest stable step size of fOGDA on linear problems, against the base optimizer's momentum β₁.

Usage: python -m scripts.experiments.stability [--out docs/images/stability.png]

With k held fixed and without Adam's scaling, the method is a linear filter on the gradients. Let q be the delay by one
step. Then (1 − q)·w = −γ·q·G(q)·F(w), and a step size γ is stable if no solution of that recurrence grows.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.polynomial import Polynomial

PROBLEMS = {
    "quadratic": "One player on x²/2",
    "alternating": "x·y, alternating steps",
    "simultaneous": "x·y, simultaneous steps",
}
STAGES = {0: "k/α = 0: the start", 1: "k/α = 1", 5: "k/α = 5: the paper's last step"}
BETAS = (0.0, 0.5, 0.9)  # of the table
_STEP_SIZES = np.geomspace(1e-3, 100, 60)  # searched for the first unstable one
q = Polynomial([0, 1])


def gain(stage: float, beta: float) -> tuple[Polynomial, Polynomial]:
    """The numerator and the denominator of G, at k/α = `stage`. It follows the update in docs/method.md."""
    theta = 1 / (1 + stage)
    memory = 1 - (1 - theta) * q  # s = θ·u / memory
    move = 2 * memory - theta  # 2u − s, in units of u / memory
    lead = (1 - theta) * move + theta * memory  # z − w, in the same units
    # The momentum makes u = γ·(1 − β)/(1 − βq)·F.
    return (1 - beta) * (move + (1 - q) * lead), (1 - beta * q) * memory


def largest_stable_step(problem: str, stage: float, beta: float) -> float:
    """The γ up to which the method converges, or 0 if even a tiny one does not."""
    numerator, denominator = gain(stage, beta)
    left = (1 - q) * denominator
    # The characteristic polynomial is `free + γ**power · forced`.
    if problem == "quadratic":
        free, forced, power = left, q * numerator, 1
    elif problem == "simultaneous":
        free, forced, power = left**2, q**2 * numerator**2, 2
    else:  # the second player sees the first one's move, which saves one delay
        free, forced, power = left**2, q * numerator**2, 2

    def is_stable(step: float) -> bool:
        # Read from the highest power down, the coefficients in q are those of a polynomial in the growth factor 1/q.
        return bool(np.abs(np.roots((free + step**power * forced).coef)).max() < 1 - 1e-10)

    low = 0.0
    for high in _STEP_SIZES:
        if not is_stable(high):
            break
        low = high
    if low == 0:
        return 0.0
    for _ in range(14):
        middle = (low + high) / 2
        low, high = (middle, high) if is_stable(middle) else (low, middle)
    return float(low)


def table() -> str:
    """In Markdown, as docs/method.md has it."""
    lines = ["| k/α | β₁ | " + " | ".join(PROBLEMS.values()) + " |", "|--:|--:|--:|--:|--:|"]
    for stage in (0, 5):
        for beta in BETAS:
            limits = [largest_stable_step(problem, stage, beta) for problem in PROBLEMS]
            cells = [f"{limit:.2f}" if limit else "none" for limit in limits]
            lines.append(f"| {stage} | {beta:g} | " + " | ".join(cells) + " |")
    return "\n".join(lines)


def draw(points: int) -> Figure:
    figure = Figure(figsize=(9.5, 3.4), layout="constrained")
    betas = np.linspace(0, 0.95, points)
    for axes, (problem, title) in zip(figure.subplots(1, 3), PROBLEMS.items()):
        for stage, label in STAGES.items():
            axes.plot(betas, [largest_stable_step(problem, stage, beta) for beta in betas], label=label)
        axes.axvline(0.5, color="grey", linewidth=0.8, linestyle=":")
        axes.set(title=title, xlabel="momentum β₁", xlim=(0, 0.95), ylim=(-0.03, 3))
    figure.axes[0].set_ylabel("largest stable step size γ")
    figure.axes[2].legend(loc="upper right", framealpha=1, edgecolor="none")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("docs/images/stability.png"))
    parser.add_argument("--points", type=int, default=191, help="values of β₁ in each curve")
    options = parser.parse_args()
    print(table())
    draw(options.points).savefig(options.out, dpi=110)


if __name__ == "__main__":
    main()

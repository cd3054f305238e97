"""What the solver costs beside F: a gradient's memory, the default's time for each call, and a product of many sets.

Usage: python -m scripts.benchmarks.bench_solver_costs [--unknowns 100000] [--side 128] [--rounds 7]
"""

import argparse
import resource
import sys
import time
from functools import partial

import torch
from torch import Tensor

from fogda_torch import saddle, solve
from fogda_torch.constraints import Box, L2Ball, Product, Simplex
from fogda_torch.report._markdown import markdown_table
from scripts.benchmarks._timing import interleaved_medians, machine

SHIFT = 1e-7  # of the central difference that a gradient is compared with
SIMPLICES = 528


def peak_mebibytes() -> float:
    """The most memory that the whole process has held so far. macOS counts bytes, and Linux kibibytes."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def gradient_table(unknowns: int) -> str:
    """A game on a ring with bounded efforts. The weaker each player's own cost, the more iterations it takes."""
    generator = torch.Generator().manual_seed(0)
    rewards, direction = torch.randn(2, unknowns, dtype=torch.float64, generator=generator)

    def loss_and_iterations(rewards: Tensor, own_cost: float, tol: float) -> tuple[Tensor, int]:
        def F(z: Tensor) -> Tensor:
            return own_cost * (z + z**3) + z.roll(1) - z.roll(-1) - rewards

        start = torch.zeros_like(direction)
        result = solve(F, start, Box(-1, 1), tol=tol, progress=False, differentiable=rewards.requires_grad)
        return result.z.square().sum(), result.iterations

    rows = [["before any solve", "", "", "", f"{peak_mebibytes():.0f}", ""]]
    for own_cost in (1.0, 0.1, 0.03):
        tracked = rewards.clone().requires_grad_()
        start = time.perf_counter()
        loss, iterations = loss_and_iterations(tracked, own_cost, tol=1e-6)
        solved_at = time.perf_counter()
        loss.backward()
        seconds = [f"{solved_at - start:.2f}", f"{time.perf_counter() - solved_at:.2f}"]
        peak = peak_mebibytes()

        above, _ = loss_and_iterations(rewards + SHIFT * direction, own_cost, tol=1e-11)
        below, _ = loss_and_iterations(rewards - SHIFT * direction, own_cost, tol=1e-11)
        difference = (above - below) / (2 * SHIFT)
        error = abs(tracked.grad @ direction / difference - 1)
        rows.append([f"own cost {own_cost:g}", f"{iterations:,}", *seconds, f"{peak:.0f}", f"{error:.0e}"])
    header = [f"{unknowns:,} unknowns", "iterations", "forward, s", "backward, s", "peak MiB", "against a difference"]
    return markdown_table(header, rows)


def overhead_row(side: int, rounds: int) -> list[str]:
    """The first 120 iterations of total-variation denoising, through `saddle`."""
    generator = torch.Generator().manual_seed(0)
    noisy = torch.rand(side, side, dtype=torch.float64, generator=generator)
    calls = {}

    def energy(u: Tensor, p: Tensor) -> Tensor:
        gradient = torch.stack([u.roll(-1, 0) - u, u.roll(-1, 1) - u], -1)
        return (u - noisy).square().sum() / 2 + (gradient * p).sum()

    def denoise(method: str | None) -> None:
        p = noisy.new_zeros(side, side, 2)
        result = saddle(energy, noisy, p, None, L2Ball(0.1), method=method, tol=0, max_iter=120, progress=False)
        calls[method] = result.operator_calls

    jobs = {"default": partial(denoise, None), "eg": partial(denoise, "eg")}
    seconds = interleaved_medians(jobs, rounds, warm_up=1)
    label = f"the default's call of F on a {side}×{side} image"
    return compared(label, seconds["default"] / calls[None], "eg's", seconds["eg"] / calls["eg"])


def product_rows(rounds: int) -> list[list[str]]:
    """A projection onto many simplices as a `Product`, beside one onto the rows of a matrix."""
    generator = torch.Generator().manual_seed(0)
    totals = 1 + torch.rand(SIMPLICES, dtype=torch.float64, generator=generator)
    x = torch.randn(SIMPLICES, 8, dtype=torch.float64, generator=generator)
    batched = Simplex(totals)
    rows = []
    layouts = {"8 entries": [8] * SIMPLICES, "1 to 15 entries": [1 + i % 15 for i in range(SIMPLICES)]}
    for label, sizes in layouts.items():
        product = Product([Simplex(total) for total in totals], sizes)
        flat = x.flatten()[: sum(sizes)]
        jobs = {"product": partial(product, flat), "batched": partial(batched, x)}
        seconds = interleaved_medians(jobs, rounds, calls=20)
        name = f"a Product of {SIMPLICES} simplices of {label}"
        rows.append(compared(name, seconds["product"], f"one Simplex on {SIMPLICES}×8", seconds["batched"]))
    return rows


def compared(name: str, seconds: float, other: str, other_seconds: float) -> list[str]:
    """A row with two times and their ratio."""
    return [name, f"{1e3 * seconds:.2f}", other, f"{1e3 * other_seconds:.2f}", f"{seconds / other_seconds:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--unknowns", type=int, default=100_000)
    parser.add_argument("--side", type=int, default=128)
    parser.add_argument("--rounds", type=int, default=7)
    options = parser.parse_args()
    print(machine())
    print(gradient_table(options.unknowns), end="\n\n", flush=True)
    rows = [overhead_row(options.side, options.rounds), *product_rows(options.rounds)]
    print(markdown_table(["what", "ms", "against", "ms", "ratio"], rows))


if __name__ == "__main__":
    main()

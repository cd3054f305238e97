"""The default `solve` against our best named method on each problem, and on larger ones against the usual tools.

Usage: python -m scripts.benchmarks.bench_solver [--tables tuned held-out large] [--only PART_OF_A_NAME]
"""

import argparse
import math
import statistics
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from fogda_torch import solve
from fogda_torch.report._markdown import markdown_table
from scripts.benchmarks._timing import interleaved_medians, machine
from scripts.benchmarks.large_problems import LARGE, LargeProblem
from scripts.benchmarks.vi_problems import HELD_OUT, TUNING, Problem

# Left out are popov, which is frb with a second projection, and eag, arg and pgda, which do not reach these residuals.
NAMED: dict[str, dict[str, Any]] = {
    "agraal": {"method": "agraal"},
    "eg": {"method": "eg"},
    "fogda_vi": {"method": "fogda_vi"},
    "fogda_vi, α = 30": {"alpha": 30},
    "fogda_vi, α = 1000": {"alpha": 1000},
    "fogda_vi, α = 10, restarted": {"alpha": 10, "restart": True},
    "fbf": {"method": "fbf"},
    "frb": {"method": "frb"},
    "rg": {"method": "rg"},
}
RIGHT = 1e-3  # the error against the independent answer within which a solve of a small problem counts
NEAR_THE_FRONT = 1.3  # a method within this factor of the quickest so far races again with a tuned step
STEP_FACTORS = (1, 1.5, 2, 3)


class OverBudget(Exception):
    """A solve has used more calls or seconds than it may."""


@dataclass
class Attempt:
    """A solve that has converged."""

    z: np.ndarray
    calls: int
    seconds: float
    step_size: float


def attempt(
    problem: Problem | LargeProblem, options: dict[str, Any], calls: float = math.inf, seconds: float = math.inf
) -> Attempt | None:
    """Solve with these options. The result is `None` if it does not converge within so many calls and seconds."""
    count = 0
    start = time.perf_counter()

    def limited_F(z: Tensor) -> Tensor:
        nonlocal count
        count += 1
        if count > calls or time.perf_counter() - start > seconds:
            raise OverBudget
        return problem.F(z)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        try:
            result = solve(limited_F, problem.start, problem.constraint, max_iter=10**7, progress=False, **options)
        except OverBudget:
            return None
    if not result.converged:
        return None
    return Attempt(result.z.numpy(), result.operator_calls, time.perf_counter() - start, result.step_size)


def thriftiest_named(problem: Problem, most_calls: int) -> tuple[str, int]:
    """The named method that is right in the fewest calls, and those calls. Without one, "none" and `most_calls`."""
    winner = "none"
    fewest = most_calls
    for method, options in NAMED.items():
        found = attempt(problem, options, fewest)
        if found is not None and problem.error(found.z) < RIGHT:
            winner = method
            fewest = found.calls
    return winner, fewest


def small_table(title: str, problems: dict[str, Callable[[], Problem]], most_calls: int) -> str:
    """The calls of F that the default needs on each problem, beside the fewest that a named method needs."""
    rows = []
    ratios = []
    for name, make in problems.items():
        problem = make()
        default = attempt(problem, {}, most_calls)
        if default is None or problem.error(default.z) >= RIGHT:
            raise SystemExit(f"the default did not solve {name}")
        winner, fewest = thriftiest_named(problem, most_calls)
        ratios.append(fewest / default.calls)
        over = "over " if winner == "none" else ""
        rows.append([name, f"{default.calls:,}", winner, f"{over}{fewest:,}", f"{over}{ratios[-1]:.1f}"])
    rows.append(["geometric mean", "", "", "", f"{statistics.geometric_mean(ratios):.1f}"])
    return markdown_table([title, "default", "best named method", "its calls", "ratio"], rows)


def quickest_named(problem: LargeProblem, most_seconds: float) -> tuple[str, dict[str, Any]] | None:
    """Run each named method. Those with a fixed step then run again, with multiples of the step that they found."""
    winner = None
    steps = {}
    for method, settings in NAMED.items():
        options = {"tol": problem.tol, **settings}
        allowed = most_seconds if winner is None else NEAR_THE_FRONT * most_seconds
        found = attempt(problem, options, seconds=allowed)
        if found is None:
            continue
        if method != "agraal":  # which adapts its step
            steps[method] = found.step_size
        if found.seconds < most_seconds:
            winner = (method, options)
            most_seconds = found.seconds
    for method, step in steps.items():
        for factor in STEP_FACTORS:
            options = {"tol": problem.tol, "step_size": factor * step, "check_every": 50, **NAMED[method]}
            found = attempt(problem, options, seconds=most_seconds)
            if found is not None:
                winner = (f"{method}, tuned step", options)
                most_seconds = found.seconds
    return winner


def large_rows(name: str, problem: LargeProblem, most_seconds: float, rounds: int) -> list[list[str]]:
    """A row each for the default, the quickest named method and the problem's other tools."""
    candidates = {"default": {"tol": problem.tol}}
    named = quickest_named(problem, most_seconds)
    if named is not None:
        label, options = named
        candidates[label] = options

    outcomes = {tool: compute() for tool, compute in problem.tools.items()}
    answer = next(iter(outcomes.values()))  # the first tool's
    calls = {}
    for label, options in candidates.items():
        found = attempt(problem, options)
        if found is None:
            raise SystemExit(f"{label} did not solve {name}")
        outcomes[label] = problem.outcome(found.z)
        calls[label] = f"{found.calls:,}"

    jobs = {label: partial(attempt, problem, options) for label, options in candidates.items()}
    rows = []
    seconds = interleaved_medians(jobs | problem.tools, rounds, warm_up=0)
    for label, spent in seconds.items():
        error = np.abs(outcomes[label] - answer).max() / np.abs(answer).max()
        shown_error = "the answer" if outcomes[label] is answer else f"{error:.0e}"
        rows.append(
            [name, f"{spent:.3g}", label, calls.get(label, ""), f"{seconds['default'] / spent:.2f}", shown_error]
        )
    if named is None:
        rows.insert(1, [name, f"over {most_seconds:g}", "every named method", "", "", ""])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    tables = ["tuned", "held-out", "large"]
    parser.add_argument("--tables", nargs="+", choices=tables, default=tables)
    parser.add_argument("--only", default="")
    parser.add_argument("--most", type=int, default=50_000, help="calls, after which a small solve is stopped")
    parser.add_argument("--seconds", type=float, default=5, help="after which a named method leaves a large problem")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()

    for table, title, problems in (("tuned", "tuned on", TUNING), ("held-out", "held out", HELD_OUT)):
        chosen = {name: make for name, make in problems.items() if options.only in name}
        if chosen and table in options.tables:
            print(small_table(title, chosen, options.most), end="\n\n", flush=True)

    rows = []
    for name, make_large in LARGE.items():
        if options.only in name and "large" in options.tables:
            rows += large_rows(name, make_large(), options.seconds, options.rounds)
    if rows:
        print(machine())
        print(markdown_table(["problem", "seconds", "by", "calls", "default's time ÷ its", "error"], rows))


if __name__ == "__main__":
    main()

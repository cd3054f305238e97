"""Calls of F that the default `solve` and four plain methods need on standard problems.

Usage: python -m scripts.bench_solver [--most 100000] [--only PART_OF_A_NAME]
"""

import argparse
import statistics
import warnings
from typing import Any

from fogda_torch import solve
from fogda_torch.report._markdown import markdown_table
from scripts.vi_problems import HELD_OUT, TUNING, Problem

# The first release's default is fogda_vi with an estimated L.
METHODS: dict[str, dict[str, Any]] = {
    "default": {},
    "fogda_vi": {"method": "fogda_vi"},
    "fogda_vi, restarted": {"restart": True},
    "agraal": {"method": "agraal"},
    "eg": {"method": "eg"},
}
RIGHT = 1e-3  # the error against the independent answer within which a solve counts


def calls(problem: Problem, options: dict[str, Any], most: int) -> tuple[int, bool]:
    """Also whether it reached a residual of 1e-6 at the right answer."""
    iterations = most // (2 if options.get("method") == "eg" else 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        result = solve(problem.F, problem.start, problem.constraint, max_iter=iterations, progress=False, **options)
    return result.operator_calls, result.converged and problem.error(result.z.numpy()) < RIGHT


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--most", type=int, default=100_000, help="about the calls after which a method is stopped")
    parser.add_argument("--only", default="")
    options = parser.parse_args()
    for title, problems in (("tuned on", TUNING), ("held out", HELD_OUT)):
        rows, ratios = [], []
        for name, problem in ((name, make()) for name, make in problems.items() if options.only in name):
            found = {method: calls(problem, settings, options.most) for method, settings in METHODS.items()}
            ratios.append(found["fogda_vi"][0] / found["default"][0])
            cells = (f"{count:,}" + ("" if solved else " ✗") for count, solved in found.values())
            rows.append([name, *cells, f"{ratios[-1]:.1f}"])
        if rows:
            rows.append(["geometric mean", *[""] * len(METHODS), f"{statistics.geometric_mean(ratios):.1f}"])
            print(markdown_table([title, *METHODS, "fogda_vi ÷ default"], rows), end="\n\n", flush=True)


if __name__ == "__main__":
    main()

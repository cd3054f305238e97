"""Time to solve a matrix game, beside SciPy's HiGHS and OR-Tools' PDLP. It needs the bench extra.

Usage: python -m scripts.benchmarks.bench_games [--sizes 10 50 ...] [--other-size 500] [--limit 30]

Every solver's gap is recomputed from its strategies. Building the LP is not timed.
"""

import argparse
import math
import statistics
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy import sparse
from scipy.optimize import linprog

from fogda_torch import MatrixGame
from fogda_torch.report._markdown import markdown_table
from scripts.benchmarks._timing import machine
from tests.games.kinds import KINDS, as_lp

TOLERANCES = (1e-4, 1e-6)
OTHER_KINDS = ("normal", "sparse", "low rank", "smooth", "uneven rows", "diagonal")
Strategies = tuple[np.ndarray, np.ndarray]


def gap(A: np.ndarray, strategies: Strategies) -> float:
    x, y = (weights.clip(0) / (weights.clip(0).sum() or math.nan) for weights in strategies)
    return (x @ A).max() - (A @ y).min()


def seconds_to(tol: float, A: np.ndarray, solver: Callable[[], Strategies | None]) -> float:
    """The median of five solves, or of as many as fit in five seconds; infinite if the gap is missed."""
    times: list[float] = []
    while len(times) < 5 and sum(times) < 5:
        start = time.perf_counter()
        strategies = solver()
        times.append(time.perf_counter() - start)
        if strategies is None or not gap(A, strategies) <= tol:
            return math.inf
    return statistics.median(times)


def ours(A: np.ndarray, tol: float) -> float:
    def solver() -> Strategies:
        solution = MatrixGame(A).solve(tol, progress=False)
        return solution.x.numpy(), solution.y.numpy()

    return seconds_to(tol, A, solver)


def highs(A: np.ndarray, limit: float) -> tuple[float, str]:
    """The faster of interior point and simplex. Both end at a vertex, whatever gap is wanted."""
    program = as_lp(A)

    def solver(method: str, limit: float) -> Strategies | None:
        result = linprog(**program, method=method, options={"time_limit": limit})
        return (result.x[:-1], -result.ineqlin.marginals) if result.success else None

    interior = seconds_to(min(TOLERANCES), A, partial(solver, "highs-ipm", 10 * limit))
    simplex = seconds_to(min(TOLERANCES), A, partial(solver, "highs-ds", min(interior + 1, 10 * limit)))
    return min((interior, "interior point"), (simplex, "simplex"))


def pdlp(A: np.ndarray, tol: float, limit: float) -> float:
    """The faster of one thread and all threads: on small games, sharing the work costs more than it gains."""
    alone = pdlp_on(1, A, tol, limit)
    return min(alone, pdlp_on(torch.get_num_threads(), A, tol, min(alone, limit)))


def pdlp_on(threads: int, A: np.ndarray, tol: float, limit: float) -> float:
    """PDLP stops on residuals, not on the game's gap. It is timed at the loosest setting that gives the gap."""
    from ortools.pdlp import solvers_pb2
    from ortools.pdlp.python import pdlp

    (m, n), lp, program = A.shape, as_lp(A), pdlp.QuadraticProgram()
    program.objective_vector = lp["c"]
    program.constraint_matrix = sparse.csc_matrix(np.vstack([lp["A_ub"], lp["A_eq"]]))
    program.constraint_lower_bounds = np.r_[np.full(n, -np.inf), 1]
    program.constraint_upper_bounds = np.r_[np.zeros(n), 1]
    program.variable_lower_bounds = np.r_[np.zeros(m), -np.inf]
    program.variable_upper_bounds = np.full(m + 1, np.inf)
    options = solvers_pb2.PrimalDualHybridGradientParams(num_threads=threads)
    options.termination_criteria.time_sec_limit = limit
    criteria = options.termination_criteria.simple_optimality_criteria

    def solver() -> Strategies:
        result = pdlp.primal_dual_hybrid_gradient(program, options)
        return result.primal_solution[:m], -result.dual_solution[:n]

    for eps in (10 * tol, 3 * tol, tol, tol / 3, tol / 10, tol / 100):
        criteria.eps_optimal_absolute, criteria.eps_optimal_relative = eps, 0
        start = time.perf_counter()
        if (seconds := seconds_to(tol, A, solver)) < math.inf or time.perf_counter() - start > limit:
            break
    return seconds


def row(kind: str, size: int, limit: float, with_pdlp: bool) -> list[str]:
    A = KINDS[kind](np.random.default_rng(0), size, size)
    mine, (exact, method) = [ours(A, tol) for tol in TOLERANCES], highs(A, limit)
    first_order = [pdlp(A, tol, limit) for tol in TOLERANCES] if with_pdlp else []
    return [
        *(f"{seconds:.3g}" for seconds in mine),
        f"{exact:.3g} ({method})",
        *(f"{seconds:.3g}" if seconds < math.inf else f"over {limit:g}" for seconds in first_order),
        *(f"{exact / seconds:.3g}" for seconds in mine),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[10, 50, 100, 200, 500, 1000, 2000])
    parser.add_argument("--other-size", type=int, default=500, help="the size for the other kinds of game")
    parser.add_argument("--limit", type=float, default=30, help="seconds for one solve by PDLP")
    parser.add_argument("--no-pdlp", action="store_true")
    options = parser.parse_args()
    mine, ratios = ["ours, 1e-4", "ours, 1e-6", "HiGHS"], ["HiGHS ÷ ours, 1e-4", "HiGHS ÷ ours, 1e-6"]
    first_order = [] if options.no_pdlp else ["PDLP, 1e-4", "PDLP, 1e-6"]
    print(f"{machine()}\n\nSeconds, for square games with uniform entries\n")
    rows = [[size, *row("uniform", size, options.limit, not options.no_pdlp)] for size in options.sizes]
    print(markdown_table(["actions", *mine, *first_order, *ratios], rows), flush=True)

    print(f"\nSeconds, for other games with {options.other_size} actions\n")
    rows = [[kind, *row(kind, options.other_size, options.limit, False)] for kind in OTHER_KINDS]
    print(markdown_table(["game", *mine, *ratios], rows))

    games = (MatrixGame(np.random.default_rng(seed).random((50, 50))) for seed in range(21))
    solutions = [game.solve(1e-10, method="pdhg") for game in games]
    calls = [solution.operator_calls for solution in solutions]
    print(
        f"\n50×50 to a gap of 1e-10 with pdhg: {sum(s.converged for s in solutions)} of {len(calls)} seeds converge, "
        f"in a median of {statistics.median(calls)} operator calls and at most {max(calls)}"
    )


if __name__ == "__main__":
    main()

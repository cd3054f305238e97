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
MAX_SOLVES = 5  # of one game by one solver
MAX_SECONDS = 5  # after which it is not solved again
Strategies = tuple[np.ndarray, np.ndarray]


def gap(A: np.ndarray, strategies: Strategies) -> float:
    """The duality gap. It is NaN if a solver has given a player no weight at all."""
    x, y = map(as_probabilities, strategies)
    return (x @ A).max() - (A @ y).min()


def as_probabilities(weights: np.ndarray) -> np.ndarray:
    positive = weights.clip(0)
    return positive / (positive.sum() or math.nan)


def seconds_to(tol: float, A: np.ndarray, solver: Callable[[], Strategies | None]) -> float:
    """The median time of a few solves. It is infinite if one of them misses the gap `tol`."""
    times: list[float] = []
    while len(times) < MAX_SOLVES and sum(times) < MAX_SECONDS:
        start = time.perf_counter()
        strategies = solver()
        times.append(time.perf_counter() - start)
        if strategies is None or not gap(A, strategies) <= tol:
            return math.inf
    return statistics.median(times)


def our_seconds(A: np.ndarray, tol: float) -> float:
    def solver() -> Strategies:
        solution = MatrixGame(A).solve(tol, progress=False)
        return solution.x.numpy(), solution.y.numpy()

    return seconds_to(tol, A, solver)


def highs_seconds(A: np.ndarray, limit: float) -> tuple[float, str]:
    """The time and name of the faster of its two methods. Both end at a vertex, whatever gap is wanted."""
    program = as_lp(A)

    def solver(method: str, limit: float) -> Strategies | None:
        result = linprog(**program, method=method, options={"time_limit": limit})
        if not result.success:
            return None
        # The last unknown is the game's value, and the column player's strategy is the dual solution.
        return result.x[:-1], -result.ineqlin.marginals

    interior = seconds_to(min(TOLERANCES), A, partial(solver, "highs-ipm", 10 * limit))
    simplex = seconds_to(min(TOLERANCES), A, partial(solver, "highs-ds", min(interior + 1, 10 * limit)))
    return min((interior, "interior point"), (simplex, "simplex"))


def pdlp_seconds(A: np.ndarray, tol: float, limit: float) -> float:
    """The faster of one thread and all threads: on small games, sharing the work costs more than it gains."""
    alone = pdlp_seconds_on(1, A, tol, limit)
    return min(alone, pdlp_seconds_on(torch.get_num_threads(), A, tol, min(alone, limit)))


def pdlp_seconds_on(threads: int, A: np.ndarray, tol: float, limit: float) -> float:
    """PDLP stops on residuals, not on the game's gap. It is timed at the loosest setting that gives the gap."""
    from ortools.pdlp import solvers_pb2
    from ortools.pdlp.python import pdlp

    m, n = A.shape
    lp = as_lp(A)
    program = pdlp.QuadraticProgram()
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
        criteria.eps_optimal_absolute = eps
        criteria.eps_optimal_relative = 0
        start = time.perf_counter()
        seconds = seconds_to(tol, A, solver)
        if seconds < math.inf or time.perf_counter() - start > limit:
            break
    return seconds


def cells(kind: str, size: int, limit: float, with_pdlp: bool) -> list[str]:
    """One game's part of a row: our times, HiGHS's, perhaps PDLP's, and the ratios."""
    A = KINDS[kind](np.random.default_rng(0), size, size)
    ours = [our_seconds(A, tol) for tol in TOLERANCES]
    highs, method = highs_seconds(A, limit)

    row = [f"{seconds:.3g}" for seconds in ours]
    row.append(f"{highs:.3g} ({method})")
    if with_pdlp:
        for tol in TOLERANCES:
            seconds = pdlp_seconds(A, tol, limit)
            row.append(f"{seconds:.3g}" if seconds < math.inf else f"over {limit:g}")
    row += [f"{highs / seconds:.3g}" for seconds in ours]
    return row


def titles(with_pdlp: bool) -> list[str]:
    """The header over `cells`."""
    header = ["ours, 1e-4", "ours, 1e-6", "HiGHS"]
    if with_pdlp:
        header += ["PDLP, 1e-4", "PDLP, 1e-6"]
    return [*header, "HiGHS ÷ ours, 1e-4", "HiGHS ÷ ours, 1e-6"]


def pdhg_summary(seeds: int = 21) -> str:
    """How many operator calls the first-order method needs on the paper's kind of game."""
    converged = 0
    calls = []
    for seed in range(seeds):
        game = MatrixGame(np.random.default_rng(seed).random((50, 50)))
        solution = game.solve(1e-10, method="pdhg")
        if solution.converged:
            converged += 1
        calls.append(solution.operator_calls)
    return (
        f"50×50 to a gap of 1e-10 with pdhg: {converged} of {seeds} seeds converge, "
        f"in a median of {statistics.median(calls)} operator calls and at most {max(calls)}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[10, 50, 100, 200, 500, 1000, 2000])
    parser.add_argument("--other-size", type=int, default=500, help="the size for the other kinds of game")
    parser.add_argument("--limit", type=float, default=30, help="seconds for one solve by PDLP")
    parser.add_argument("--no-pdlp", action="store_true")
    options = parser.parse_args()
    with_pdlp = not options.no_pdlp

    print(f"{machine()}\n\nSeconds, for square games with uniform entries\n")
    rows = [[size, *cells("uniform", size, options.limit, with_pdlp)] for size in options.sizes]
    print(markdown_table(["actions", *titles(with_pdlp)], rows), flush=True)

    print(f"\nSeconds, for other games with {options.other_size} actions\n")
    rows = [[kind, *cells(kind, options.other_size, options.limit, with_pdlp=False)] for kind in OTHER_KINDS]
    print(markdown_table(["game", *titles(with_pdlp=False)], rows))

    print(f"\n{pdhg_summary()}")


if __name__ == "__main__":
    main()

import math
import statistics

import numpy as np
import pytest
import torch

from fogda_torch import MatrixGame
from tests.games.kinds import KINDS, lp_value


def true_gap(A, solution):
    x, y = solution.x.numpy(), solution.y.numpy()
    assert min(x.min(), y.min()) >= 0
    assert [x.sum(), y.sum()] == pytest.approx([1, 1], abs=1e-14)
    return (x @ A).max() - (A @ y).min()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", [(3, 4), (12, 7), (50, 50), (20, 150), (90, 10)], ids=str)
def test_values_agree_with_highs(kind, shape):
    A = KINDS[kind](np.random.default_rng(sum(shape)), *shape)
    solution = MatrixGame(A).solve()
    assert solution.converged
    assert solution.value == pytest.approx(lp_value(A), abs=1e-6, rel=0)
    assert solution.gap == pytest.approx(true_gap(A, solution), abs=1e-9)


def test_a_gap_of_1e_10_takes_few_operator_calls():
    games = [np.random.default_rng(seed).random((50, 50)) for seed in range(9)]
    solutions = [MatrixGame(A).solve(tol=1e-10) for A in games]
    assert max(map(true_gap, games, solutions)) <= 1e-10
    assert statistics.median(solution.operator_calls for solution in solutions) < 20_000


def test_a_game_large_enough_for_float32_still_ends_in_float64():
    A = np.random.default_rng(0).random((320, 300))
    assert true_gap(A, MatrixGame(A).solve(tol=1e-11)) <= 1e-11


@pytest.mark.parametrize(
    ("A", "value"),
    [
        ([[7]], 7),
        ([[3, 3], [3, 3]], 3),
        (np.zeros((2, 5)), 0),
        ([[1, 5, 2]], 5),
        ([[1], [5], [-2]], -2),
        (np.eye(4, dtype=bool), 0.25),
    ],
)
def test_small_and_constant_games(A, value):
    solution = MatrixGame(A).solve()
    assert (solution.value, solution.gap, solution.converged) == (pytest.approx(value), pytest.approx(0), True)


@pytest.mark.parametrize("scale", [1e-300, 1e-9, 1e9, 1e300])
def test_the_strategies_do_not_depend_on_the_scale(scale):
    solution = MatrixGame(scale * np.array([[2, -1], [-1, 1]])).solve()
    assert solution.x.tolist() == pytest.approx([0.4, 0.6], abs=1e-9)
    assert solution.value == pytest.approx(0.2 * scale, rel=1e-9, abs=0)
    assert solution.converged == (solution.gap <= 1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.int64])
def test_the_gap_is_in_float64_on_the_callers_matrix(dtype):
    A = (10 * torch.rand(8, 9)).to(dtype)
    kept = A.clone()
    assert true_gap(A.double().numpy(), MatrixGame(A).solve(1e-12)) <= 1e-12
    assert torch.equal(A, kept)


def test_an_unfinished_solve_says_so():
    A = np.random.default_rng(0).random((50, 50))
    solution = MatrixGame(A).solve(max_iter=20)
    assert not solution.converged
    assert solution.gap == pytest.approx(true_gap(A, solution))


@pytest.mark.parametrize(
    ("A", "message"),
    [
        ([], "shape"),
        ([1, 2], "shape"),
        ([[1, 2], [3]], "equal length"),
        ([[1j]], "real"),
        ([["a"]], "real"),
        ([[1, 2], [3, math.nan]], "row 2, column 2"),
    ],
)
def test_refusals(A, message):
    with pytest.raises(ValueError, match=message):
        MatrixGame(A)

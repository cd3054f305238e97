"""`MatrixGame`, against SciPy's LP solver and games that are solved by hand."""

import math
import statistics

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

from fogda_torch import MatrixGame
from fogda_torch.games._solver import highs
from tests.games.kinds import KINDS, lp_value


def true_gap(A, solution):
    """The duality gap in NumPy, after a check that both strategies are probabilities."""
    x = solution.x.numpy()
    y = solution.y.numpy()
    for strategy in (x, y):
        assert strategy.min() >= 0
        assert strategy.sum() == pytest.approx(1, abs=1e-14)
    return (x @ A).max() - (A @ y).min()


@pytest.mark.parametrize("method", [None, "pdhg", "interior_point"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", [(3, 4), (12, 7), (50, 50), (20, 150), (90, 10)], ids=str)
def test_values_agree_with_highs(kind, shape, method):
    A = KINDS[kind](np.random.default_rng(sum(shape)), *shape)
    solution = MatrixGame(A).solve(method=method)
    assert solution.converged
    if method is not None:
        assert "highs" not in solution.method
    assert solution.value == pytest.approx(lp_value(A), abs=1e-6, rel=0)
    assert solution.gap == pytest.approx(true_gap(A, solution), abs=1e-9)


def test_a_gap_of_1e_10_takes_few_operator_calls():
    games = [np.random.default_rng(seed).random((50, 50)) for seed in range(9)]
    solutions = [MatrixGame(A).solve(tol=1e-10, method="pdhg") for A in games]
    assert max(map(true_gap, games, solutions)) <= 1e-10
    assert statistics.median(solution.operator_calls for solution in solutions) < 20_000


def test_a_game_large_enough_for_float32_still_ends_in_float64():
    A = np.random.default_rng(0).random((420, 400))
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
    assert solution.value == pytest.approx(value)
    assert solution.gap == pytest.approx(0)
    assert solution.converged is True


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
    solution = MatrixGame(A).solve(max_iter=3)
    assert not solution.converged
    assert "max_iter=3" in solution.message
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


TINY = [[2, -1], [-1, 1]]
SMALL = np.random.default_rng(0).random((50, 50))
SPARSE = np.diag(np.arange(1.0, 201))


@pytest.mark.parametrize(("A", "stage"), [(TINY, "tableau"), (SMALL, "highs"), (SPARSE, "highs")])
def test_small_and_sparse_games_go_to_the_simplex_method(A, stage):
    assert MatrixGame(A).solve().method == stage


def test_only_the_method_highs_needs_scipy(monkeypatch):
    monkeypatch.setattr(highs, "is_installed", lambda: False)
    assert MatrixGame(TINY).solve().x.tolist() == pytest.approx([0.4, 0.6], abs=1e-12)
    assert MatrixGame(SPARSE).solve().value == pytest.approx(1 / (1 / SPARSE.diagonal()).sum())
    with pytest.raises(ValueError, match="needs SciPy"):
        MatrixGame(TINY).solve(method="highs")


def test_a_batch_of_games_and_the_gradient_of_their_values():
    A = torch.randn(2, 3, 4, 5, dtype=torch.float64, requires_grad=True)
    values = [lp_value(game) for game in A.detach().flatten(0, 1).numpy()]
    solution = MatrixGame(A).solve()
    assert solution.x.shape == (2, 3, 4)
    assert solution.y.shape == (2, 3, 5)
    assert solution.converged.all()
    assert solution.value.flatten().tolist() == pytest.approx(values)
    solution.value.sum().backward()
    assert torch.allclose(A.grad, solution.x[..., None] * solution.y[..., None, :])


def test_the_gradient_of_the_value_agrees_with_finite_differences():
    A = torch.randn(4, 5, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda game: MatrixGame(2 * game).value(1e-12), A)


def test_one_games_solution_holds_a_float_even_if_the_payoffs_have_a_gradient():
    A = torch.randn(4, 5, dtype=torch.float64, requires_grad=True)
    assert type(MatrixGame(A).solve().value) is float


def test_the_values_have_the_dtype_of_the_payoffs():
    assert MatrixGame(torch.randn(2, 3, 4, 5)).value().dtype == torch.float32


def test_the_value_takes_the_options_of_solve_and_warns_if_it_is_unfinished():
    with pytest.warns(RuntimeWarning, match="max_iter=3"):
        MatrixGame(SMALL).value(max_iter=3, method="pdhg", progress=False)


@pytest.mark.parametrize(
    "form",
    [
        pd.DataFrame,
        lambda A: pd.DataFrame(A).astype("Int64"),
        scipy.sparse.csr_matrix,
        scipy.sparse.coo_array,
        lambda A: torch.tensor(A).to_sparse_csr(),
        lambda A: A[::-1].copy()[::-1],
        lambda A: A.astype(">f8"),
        lambda A: list(torch.tensor(A)),
    ],
)
@pytest.mark.filterwarnings("ignore:Sparse")
def test_payoffs_in_any_container(form):
    game = MatrixGame(form(np.array([[2, -1], [-1, 1]])))
    assert game.solve().x.tolist() == pytest.approx([0.4, 0.6])
    assert game.gap(np.array([0.6, 0.4])[::-1], pd.Series([0.4, 0.6])) == pytest.approx(0)


def test_a_tolerance_below_the_rounding_of_the_payoffs_is_named():
    solution = MatrixGame(1e13 * np.random.default_rng(0).normal(size=(9, 9))).solve()
    assert not solution.converged
    assert "rounding" in solution.message

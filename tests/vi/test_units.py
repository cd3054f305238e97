"""Neither the units of a problem nor a logarithm in it decide whether it is solved."""

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog
from torch.testing import assert_close

from fogda_torch import saddle, solve
from fogda_torch.constraints import Box, L2Ball, NonNegative, Product, Simplex
from scripts.benchmarks.vi_problems import cournot, harker_pang

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
units = st.integers(-6, 6).map(lambda power: 10.0**power)


def exactly(values):
    return torch.tensor(values, dtype=torch.float64)


def transport():
    """Two plants ship to three towns. The answer is HiGHS's."""
    price = exactly([[0.25, 0.17, 0.18], [0.28, 0.18, 0.14]])
    limits = exactly([350.0, 600, -325, -300, -275])
    rows = np.r_[np.kron(np.eye(2), np.ones(3)), -np.kron(np.ones(2), np.eye(3))]
    answer = linprog(price.flatten().numpy(), rows, limits.numpy())

    def f(x, y):
        return price.flatten() @ x + y @ (torch.from_numpy(rows) @ x - limits)

    return f, np.zeros(6), np.zeros(5), lambda unit: NonNegative(), answer.x, -answer.ineqlin.marginals


def matrix_game():
    """Each player makes the other indifferent."""
    A = exactly([[2.0, -1, 3], [-1, 1, 0]]).T
    return lambda x, y: x @ A @ y, np.full(3, 1 / 3), np.full(2, 1 / 2), Simplex, [0.4, 0.6, 0], [0.4, 0.6]


def curved():
    """x is pulled towards (3, 4) and held by the unit ball. y's reply is x/2."""

    def f(x, y):
        return (x - exactly([3.0, 4])).square().sum() ** 2 / 10 + x @ y - y @ y

    return f, np.zeros(2), np.zeros(2), L2Ball, [0.6, 0.8], [0.3, 0.4]


@pytest.mark.parametrize("problem", [transport, matrix_game, curved])
@settings(max_examples=5, deadline=None, derandomize=True, database=None)
@given(x_unit=units, y_unit=units, payoff_unit=units)
@example(x_unit=1.0, y_unit=1.0, payoff_unit=1e-7)
@example(x_unit=1e6, y_unit=1e-6, payoff_unit=1e-6)
@example(x_unit=1e-6, y_unit=1e6, payoff_unit=1e6)
def test_saddle_reaches_the_same_point_in_any_units(problem, x_unit, y_unit, payoff_unit):
    f, x0, y0, set_of_size, x, y = problem()
    result = saddle(
        lambda x, y: payoff_unit * f(x / x_unit, y / y_unit),
        x0 * x_unit,
        y0 * y_unit,
        set_of_size(x_unit),
        set_of_size(y_unit),
        progress=False,
    )
    assert (result.x / x_unit).numpy() == pytest.approx(x, abs=1e-4 * max(x))
    assert (result.y / y_unit).numpy() == pytest.approx(y, abs=1e-4 * max(y))
    # With a gradient of 1e9 and more, its rounding may be above tol.
    if payoff_unit / min(x_unit, y_unit) < 1e9 and max(x_unit, y_unit) < 1e6:
        assert result.message == "converged"
    else:
        assert result.converged or "rounding level" in result.message


@pytest.mark.parametrize("problem", [cournot(5), harker_pang(5)], ids=["Cournot", "Harker-Pang"])
@settings(max_examples=10, deadline=None, derandomize=True, database=None)
@given(entry_units=st.lists(units, min_size=5, max_size=5), payoff_unit=units)
def test_solve_reaches_the_same_point_with_a_unit_for_each_entry(problem, entry_units, payoff_unit):
    unit = exactly(entry_units)
    start = unit * torch.from_numpy(problem.start)
    result = solve(lambda z: payoff_unit * problem.F(z / unit) / unit, start, problem.constraint, progress=False)
    assert problem.error((result.z / unit).numpy()) < 1e-4


@pytest.mark.parametrize("method", [None, "fogda_vi", "eg", "agraal"])
def test_tiny_payoffs_or_a_tiny_set_do_not_let_the_start_pass(method):
    target = exactly([0.7, 0.3])
    tiny_payoffs = solve(lambda z: 1e-9 * (z - target), [0.5, 0.5], Simplex(), method)
    tiny_set = solve(lambda z: 1e9 * z - target, [0.0, 1e-9], Simplex(1e-9), method)
    assert_close(tiny_payoffs.z, target, atol=1e-4, rtol=0)
    assert_close(1e9 * tiny_set.z, target, atol=1e-4, rtol=0)


def test_a_start_at_the_solution_is_accepted_at_once():
    assert solve(lambda z: z - 1, [1 + 1e-9]).iterations == 0


COSTS = exactly([0.0, 3, 9, 30])
WEIGHTS = exactly([1e-4, 1e-2, 0.3, 1])


@pytest.mark.parametrize(
    ("F", "start", "constraint", "expected"),
    [
        (lambda z: z.log() + COSTS, [0.25] * 4, Simplex(), (-COSTS).softmax(0)),
        (lambda z: z.log() + COSTS, [0.0, 0, 0, 1], Simplex(), (-COSTS).softmax(0)),
        (lambda z: z.log() + COSTS, [0.0] * 4, NonNegative(), (-COSTS).exp()),
        (lambda z: -(1 - z).log() - COSTS / 2, [1.0] * 4, Box(None, 1), 1 - (-COSTS / 2).exp()),
        (lambda z: z.logit() + COSTS - 12, [0.0, 1, 0, 1], Box(0, 1), (12 - COSTS).sigmoid()),
        (lambda z: -WEIGHTS / z, [0.25] * 4, Simplex(), WEIGHTS / WEIGHTS.sum()),
        (lambda z: z.log() + COSTS[:2], [[1.0, 0.0]], lambda z: Simplex()(z), (-COSTS[None, :2]).softmax(1)),
        (
            lambda z: z.log() + 25 * exactly([0.0, 1, 0, 1, 0, 1, 0]),
            [1.0] * 7,
            Product([Simplex(2), Simplex(3), Simplex(5)], [2, 3, 2]),
            exactly([2.0, 0, 1.5, 0, 1.5, 0, 5]),
        ),
    ],
    ids=["simplex", "from a corner", "from 0", "upper bound", "two bounds", "barrier", "own projection", "product"],
)
def test_an_operator_that_is_infinite_on_the_edge_is_solved(F, start, constraint, expected):
    result = solve(F, start, constraint, max_iter=3000, progress=False)
    assert result.converged
    assert_close(result.z, expected, atol=1e-5, rtol=0)


def test_a_game_with_a_little_entropy_reaches_its_logit_equilibrium():
    A = torch.from_numpy(np.random.default_rng(0).normal(size=(10, 10)))
    corner = torch.eye(10, dtype=torch.float64)[0]

    def f(x, y):
        return x @ A @ y + 0.1 * (x * x.log()).sum() - 0.1 * (y * y.log()).sum()

    result = saddle(f, corner, corner, Simplex(), Simplex(), max_iter=3000, progress=False)
    assert result.converged
    assert_close(result.x, (-A @ result.y / 0.1).softmax(0), atol=1e-5, rtol=0)
    assert_close(result.y, (result.x @ A / 0.1).softmax(0), atol=1e-5, rtol=0)

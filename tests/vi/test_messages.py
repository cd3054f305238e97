"""A solve that does not end well names the true cause."""

import itertools

import pytest
import torch

from fogda_torch import saddle, solve
from fogda_torch.constraints import Box, L2Ball, NonNegative, Simplex

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
ZEROS = torch.zeros(3, dtype=torch.float64)
MONOTONE = torch.tensor([[1.0, 2, -1], [-2, 1, 3], [1, -3, 1]], dtype=torch.float64) / 7


def exactly(*values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.mark.parametrize(
    ("F", "start"),
    [
        (lambda z: z - 1 + 2 * (z - 0.3).sign(), ZEROS),
        (lambda z: z - 1 + 2 * (z - 0.3).sign(), ZEROS.float()),
        (lambda z: z - exactly(3, 0.1, 3) + z.sign(), ZEROS),
        (lambda z: 1e5 * (z - 1 + 2 * (z > 0)), ZEROS),
    ],
    ids=["at 0.3", "float32", "in one entry", "large"],
)
def test_a_kink_is_named(F, start):
    with pytest.warns(RuntimeWarning, match="kink"):
        result = solve(F, start)
    assert "rounding" not in result.message
    assert result.iterations < 3000


def test_a_kink_is_named_for_a_plain_method_and_in_the_words_of_saddle():
    with pytest.warns(RuntimeWarning, match=r"f's gradient.*kink"):
        saddle(lambda x, y: (x - 0.3).abs() + x / 2 - y**2, 1.0, 0.0, method="eg", max_iter=400)


@pytest.mark.parametrize("options", [{}, {"step_size": 0.1, "max_iter": 2000}], ids=["default", "named"])
def test_noise_is_named(options):
    with pytest.warns(RuntimeWarning, match="noisy"):
        result = solve(lambda z: z - 1 + 0.01 * torch.randn_like(z), ZEROS, **options)
    assert not result.converged


def test_a_lucky_call_of_a_noisy_operator_is_no_solution():
    noises = itertools.chain([-5.0], itertools.repeat(1.0))
    with pytest.warns(RuntimeWarning, match=r"\b6\b"):
        result = solve(lambda z: z + next(noises), [5.0])
    assert not result.converged
    assert result.residual == 6


def test_float32_inside_a_float64_operator_is_named():
    result = solve(lambda z: 1e4 * (MONOTONE.float() @ z.float() - exactly(0.1, 0.2, 0.7)), ZEROS)
    assert "float32" in result.message


def test_float64_is_advised_only_to_those_who_do_not_use_it():
    double = solve(lambda z: 1e13 * (z**3 - 2) + 0.1, ZEROS)
    single = solve(lambda z: 1e4 * (z**3 - 2) + 0.1, ZEROS.float())
    assert "rounding" in double.message
    assert "use float64" not in double.message
    assert "use float64" in single.message


def test_a_constraint_is_advised_only_to_those_who_gave_none():
    with pytest.warns(RuntimeWarning, match="constraint"):
        solve(lambda z: z.sqrt() + 5, [1.0])
    with pytest.warns(RuntimeWarning, match=r"\bset\b"):
        solve(lambda z: z.sqrt() + 5, [1.0], Box(-1, 2))


def test_advice_names_the_option_that_was_given():
    with pytest.warns(RuntimeWarning, match="lipschitz"):
        solve(lambda z: 100 * z, [1.0], lipschitz=1)
    assert "alpha" in solve(torch.tanh, [5.0], alpha=100, max_iter=1).message


def test_a_flat_residual_ends_the_solve():
    result = solve(lambda z: z**2 + 1, [3.0], max_iter=40_000)
    assert " 1 " in result.message  # the level at which it stays
    assert "solution" in result.message
    assert result.iterations < 3000


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_an_infeasible_problem_is_blamed_on_neither_rounding_nor_a_kink(dtype):
    def lagrangian(x, y):
        """Of x ≤ 1 and x ≥ 2."""
        return x**2 + y[0] * (x - 1) + y[1] * (2 - x)

    start = torch.zeros(2, dtype=dtype)
    result = saddle(lagrangian, start[0], start, None, NonNegative(), max_iter=1000)
    assert not result.converged
    assert "solution" in result.message
    assert "rounding" not in result.message


def test_a_fixed_step_may_cross_a_long_plateau():
    result = solve(lambda z: (z - 2).tanh(), [600.0], method="pgda", step_size=0.1, max_iter=9000, check_every=100)
    assert result.converged
    assert result.iterations > 5000


def double_well(x, y):
    return ((x**2 - 1) ** 2).sum() + 0.1 * x.sum() * y - y**2


def hill_among_valleys(x, y):
    return (torch.linspace(1, 3, 200) * x[1:] ** 2).sum() + double_well(x[0], y)


@pytest.mark.parametrize(
    ("f", "x0", "options", "message"),
    [
        (double_well, 0.1, {}, r"minimum.*method='eg'"),
        (double_well, 0.1, {"x_constraint": Box(-5, 5)}, "minimum"),
        (double_well, 0.0, {"method": "eg"}, "minimum(?!.*method=)"),
        (lambda x, y: 1e-7 * double_well(x / 1e3, y), 100.0, {}, "minimum"),
        (hill_among_valleys, [0.01] * 201, {}, "minimum"),
        (lambda x, y: -x.square().sum() - y**2, [0.5, 0.5], {"x_constraint": Simplex()}, "minimum"),
        (lambda x, y: -(x**2) - y**2, 0.0, {"x_constraint": NonNegative()}, "minimum"),
        (lambda x, y: x**2 + y.cos() * -1, 1.0, {}, "^(?!.*minimum).*maximum"),
        (lambda x, y: -((x - 1) ** 2) + (y - 2) ** 2, 0.0, {}, "swapped"),
    ],
)
def test_a_stationary_point_that_is_no_saddle_is_named(f, x0, options, message):
    with pytest.warns(RuntimeWarning, match=message):
        result = saddle(f, x0, 0.0, **options)
    assert result.converged
    assert "stationary" in result.message


def test_solve_names_a_solution_that_repels():
    with pytest.warns(RuntimeWarning, match="repels"):
        solve(lambda z: z**3 - z, [0.1])


@pytest.mark.parametrize(
    ("f", "x0", "x_constraint"),
    [
        (double_well, 0.9, None),
        (lambda x, y: -(x**2) - y**2, 1.0, Box(-1, 1)),
        (lambda x, y: -(x[0] ** 2) - x[1] ** 2 / 2 - y**2, [1.0, 0.0], L2Ball()),
        (lambda x, y: (x - 1) * (y - 2), 0.0, None),
        (lambda x, y: ((x.float() - 1.3) * (y.float() - 0.7)).double(), 0.0, None),
        (lambda x, y: x**4 - y**4, 0.0, None),
    ],
    ids=["valley", "held by a bound", "held by a ball's curve", "bilinear", "bilinear in float32", "flat"],
)
def test_a_local_saddle_gets_no_warning(f, x0, x_constraint):
    assert saddle(f, x0, 0.0, x_constraint, tol=1e-5).message == "converged"


def test_a_small_residual_in_small_units_is_not_called_a_solution():
    with pytest.warns(RuntimeWarning, match="units"):
        solve(lambda z: 1e-9 * (z - 1), ZEROS, max_iter=0)

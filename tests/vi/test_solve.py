"""`solve` with the named methods, against the paper's formulas written in NumPy."""

import math
from typing import NamedTuple
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from fogda_torch import MatrixGame, solve
from fogda_torch.constraints import Box, NonNegative
from tests.reference import algorithm_1, other_method, paper_game


class Facts(NamedTuple):
    bound: float | None  # the paper's, on γL
    calls: int  # of F in one iteration
    projections: int  # in one iteration


METHODS = {
    "fogda_vi": Facts(1 / 4, calls=1, projections=1),
    "eg": Facts(1, calls=2, projections=2),
    "popov": Facts(1 / 2, calls=1, projections=2),
    "fbf": Facts(1, calls=2, projections=1),
    "frb": Facts(1 / 2, calls=1, projections=1),
    "rg": Facts(math.sqrt(2) - 1, calls=1, projections=1),
    "eag": Facts(1 / math.sqrt(3), calls=2, projections=2),
    "arg": Facts(1 / 12, calls=1, projections=1),
    "agraal": Facts(None, calls=1, projections=1),
    "pgda": Facts(None, calls=1, projections=1),
}
CONVERGENT = [name for name in METHODS if name != "pgda"]
A, F, P, Z0 = paper_game()
GAME = MatrixGame(A)
L = np.linalg.norm(A, 2)
SKEW = torch.tensor([[0.0, 1, -2], [-1, 0, 1], [2, -1, 0]], dtype=torch.float64)
SOLUTION = torch.tensor([0.5, 0.0, 1.0], dtype=torch.float64)


def on_game(method, **options):
    return solve(GAME.operator, Z0, GAME.constraint, method, progress=False, **options)


def nonlinear(z):
    """Monotone, with its only zero at SOLUTION, and L ≤ √6 + 1."""
    return SKEW @ (z - SOLUTION) + (z - SOLUTION).tanh()


def rotation(z):
    return torch.stack([z[1], -z[0]])


@pytest.mark.parametrize("name", [name for name in METHODS if name != "agraal"])
def test_each_method_is_the_papers_formula(name):
    gamma = 0.05
    start = P(np.random.default_rng(1).normal(size=100))
    if name == "fogda_vi":
        expected = algorithm_1(F, P, start, gamma, 100, 40)[1][41]
    else:
        expected = P(other_method(name, F, P, start, gamma, 40))
    result = solve(GAME.operator, start, GAME.constraint, name, gamma, max_iter=40)
    assert np.abs(result.z.numpy() - expected).max() < 1e-12


def test_fogda_is_algorithm_1_without_a_set():
    expected = algorithm_1(F, lambda z: z, Z0, 0.005, 4, 40)[1][41]
    result = solve(GAME.operator, Z0, method="fogda", step_size=0.005, alpha=4, max_iter=40)
    assert np.abs(result.z.numpy() - expected).max() < 1e-12


def test_agraal_is_malitskys_algorithm():
    phi = 1.5
    steps = [0.05]
    theta = 1
    z = [Z0, P(Z0 - 0.05 * F(Z0))]
    average = z[1]
    for _ in range(29):
        ratio = np.sum((z[-1] - z[-2]) ** 2) / np.sum((F(z[-1]) - F(z[-2])) ** 2)
        steps.append(min((1 / phi + 1 / phi**2) * steps[-1], phi * theta / (4 * steps[-1]) * ratio))
        average = ((phi - 1) * z[-1] + average) / phi
        z.append(P(average - steps[-1] * F(z[-1])))
        theta = phi * steps[-1] / steps[-2]
    assert np.abs(on_game("agraal", step_size=0.05, max_iter=30).z.numpy() - z[-1]).max() < 1e-10


@pytest.mark.parametrize("name", METHODS)
def test_calls_projections_and_default_step(name):
    def counted(iterations):
        operator = Mock(wraps=GAME.operator)
        projection = Mock(wraps=GAME.constraint.project)
        result = solve(operator, Z0, projection, name, lipschitz=L, max_iter=iterations, check_every=100)
        assert result.operator_calls == operator.call_count
        assert result.projections == projection.call_count
        return result

    facts = METHODS[name]
    short = counted(10)
    long = counted(20)
    assert long.operator_calls - short.operator_calls == 10 * facts.calls
    assert long.projections - short.projections == 10 * facts.projections
    if facts.bound is not None:
        share = 1 if name == "arg" else 0.99  # only arg's bound is not strict
        assert short.step_size * L == pytest.approx(share * facts.bound)


@pytest.mark.parametrize("name", CONVERGENT)
def test_every_method_converges_on_the_papers_game(name):
    # With the paper's short steps the last digits take millions of iterations; the figure shows those.
    result = on_game(name, lipschitz=L, tol=1e-2, max_iter=20_000, check_every=100)
    assert result.converged
    z = result.z.numpy()
    assert result.residual == pytest.approx(np.linalg.norm(z - P(z - F(z))))
    assert result.residual < result.history[0] / 15


@pytest.mark.parametrize("name", [*CONVERGENT, "fogda"])
@pytest.mark.parametrize("lipschitz", [None, 3.5])
def test_every_method_solves_a_nonlinear_problem(name, lipschitz):
    # The push is absorbed by the bound z₁ ≥ 0, so the solution stays.
    push = torch.tensor([0, 1, 0])
    constraint = NonNegative()
    if name == "fogda":  # which takes no set
        push = 0
        constraint = None
    tol = 5e-3 if name in ("eag", "arg") else 1e-8  # anchoring allows no better than 1/k
    result = solve(lambda z: nonlinear(z) + push, torch.ones(3).double(), constraint, name, None, lipschitz, tol)
    assert result.converged
    assert_close(result.z, SOLUTION, atol=5 * tol, rtol=0)


def test_pgda_fails_and_says_why():
    result = solve(rotation, [0.5, 0.5], Box(-1, 1), "pgda", max_iter=500)
    assert not result.converged
    assert result.residual > 0.5
    assert "pgda" in result.message
    assert not on_game("pgda", lipschitz=L, tol=1e-2, max_iter=3000).converged


@pytest.mark.parametrize(
    ("operator", "start", "constraint", "expected"),
    [
        (lambda z: z**3 + z - 2, [100.0], None, [1]),  # steep at the start, flat at the end
        (lambda z: z.exp() - 1e3, [-30.0], None, [math.log(1e3)]),  # the other way round
        (lambda z: (z - 2).tanh(), [60.0], None, [2]),
        (lambda z: torch.ones_like(z), [0.5], Box(-1, 1), [-1]),
        (lambda z: 1e6 * rotation(z - 3), [0.0, 0.0], None, [3, 3]),
        (lambda z: torch.stack([z[0] + 2 * z[1], z[1]]) - 1, [0.0, 0.0], None, [-1, 1]),
        (lambda z: torch.func.grad(lambda v: (v - 1).cosh().sum())(z), [[4.0, 0.0]], None, [[1, 1]]),
    ],
)
@pytest.mark.parametrize("method", [None, "fogda_vi"])
def test_no_lipschitz_constant_is_needed(operator, start, constraint, expected, method):
    result = solve(operator, start, constraint, method, max_iter=10_000)
    assert result.converged
    assert_close(result.z, torch.tensor(expected).double(), atol=1e-5, rtol=0)


def test_restarts_are_faster():
    plain = solve(rotation, [1.0, 1.0], lipschitz=1, alpha=3, max_iter=2000)
    restarted = solve(rotation, [1.0, 1.0], lipschitz=1, alpha=3, max_iter=2000, restart=True)
    assert restarted.converged
    assert not plain.converged


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float32, 1e-5), (torch.float16, 1e-2), (torch.bfloat16, 5e-2)])
def test_other_dtypes(dtype, tol):
    def operator(z):
        assert z.dtype == dtype
        return nonlinear(z.double()).to(dtype)

    result = solve(operator, torch.ones(3, dtype=dtype), tol=tol)
    assert result.converged
    assert result.z.dtype == dtype


@pytest.mark.parametrize("method", [None, "fogda_vi"])
def test_a_tolerance_below_the_rounding_level_ends_early(method):
    result = solve(lambda z: 1e3 * (z**3 - 2), torch.ones(1), method=method)
    assert not result.converged
    assert "torch.float32" in result.message
    assert result.iterations < 5000


@pytest.mark.parametrize(
    ("operator", "options", "message"),
    [
        (lambda z: -z, {"method": "fogda_vi"}, "diverged.*monotone"),
        (lambda z: -torch.ones_like(z), {"constraint": NonNegative()}, "diverged.*solution"),
        (lambda z: z.sign() + 0.5, {}, "continuous"),
        (rotation, {"step_size": 2}, "diverged.*step_size 2 .*fogda_vi"),
        (lambda z: z * math.nan, {}, "NaN.*z0"),
        (lambda z: z.sqrt() + 5, {"step_size": 0.1}, "NaN.*iteration 10"),
        (lambda z: z.sqrt() + 5, {}, "NaN"),
    ],
)
def test_a_failure_is_named(operator, options, message):
    with pytest.warns(RuntimeWarning, match=message):
        result = solve(operator, [1.0, 1.0], **options)
    assert not result.converged
    assert result.z.isfinite().all()


def test_a_step_above_the_bound_is_named_at_once():
    with pytest.warns(RuntimeWarning, match="eg.* 1/L"):
        solve(rotation, [1.0, 1.0], method="eg", step_size=1, lipschitz=1, max_iter=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"F": lambda z: z[:1]}, r"shape \(2,\), got shape \(1,\)"),
        ({"F": lambda z: z.numpy()}, "got ndarray"),
        ({"z0": torch.tensor([1, 2])}, "floating-point"),
        ({"z0": [math.nan, 0]}, "NaN"),
        ({"method": "ogda"}, "one of fogda_vi"),
        ({"method": "fogda", "constraint": Box(0, 1)}, "unconstrained"),
        ({"method": "eg", "alpha": 5}, "ignored"),
        ({"alpha": 2}, "alpha"),
        ({"step_size": 0}, "step_size"),
        ({"tol": math.nan}, "tol"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        solve(**{"F": rotation, "z0": [1.0, 1.0], **options})


def test_progress_goes_to_standard_error_on_request(capsys):
    solve(rotation, [1.0, 1.0], max_iter=20)
    assert capsys.readouterr() == ("", "")
    solve(rotation, [1.0, 1.0], max_iter=20, progress=True, check_every=2)
    assert "iteration 2 of 20" in capsys.readouterr().err

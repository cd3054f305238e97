"""The default of `solve`, and that no method is ever falsely sure."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from fogda_torch import solve
from fogda_torch.constraints import Box, L2Ball, NonNegative, Product, Simplex
from fogda_torch.vi import _automatic, natural_residual
from scripts.benchmarks.bench_optimizer import peak_scratch
from scripts.benchmarks.vi_problems import HELD_OUT, TUNING, cournot

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
PROBLEMS = TUNING | HELD_OUT


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_default_finds_each_known_answer_and_stays_in_the_set(name):
    problem = PROBLEMS[name]()
    distances = []  # from the set, at each call of F

    def F(z):
        nearest = z if problem.constraint is None else problem.constraint(z)
        distances.append((z - nearest).abs().max().item())
        return problem.F(z)

    result = solve(F, problem.start, problem.constraint, progress=False)
    assert result.converged
    assert result.operator_calls == len(distances)
    assert problem.error(result.z.numpy()) < 1e-4
    assert max(distances) < 1e-12
    assert result.operator_calls < 20_000


@pytest.mark.parametrize(
    ("name", "fallback", "tol"), [("skew system, 100", "fogda", 0.1), ("MDP, 10 states", "extragradient", 1e-3)]
)
def test_where_acceleration_gets_nowhere_the_fallback_method_finishes(name, fallback, tol, monkeypatch):
    def idle(stepper, point):
        while True:
            yield stepper.oracle.at(point.z)

    monkeypatch.setattr(_automatic, "accelerated", idle)
    problem = PROBLEMS[name]()
    result = solve(problem.F, problem.start, problem.constraint, tol=tol, progress=False)
    assert result.converged
    assert result.method == f"anderson+{fallback}"


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_blocks_of_very_different_scales_cost_little_more(scale):
    problem = PROBLEMS["robust logistic, 200"]()
    units = torch.cat([torch.full((10,), scale), torch.ones(200)]).double()
    result = solve(lambda z: units * problem.F(units * z), problem.start, problem.constraint, tol=1e-8)
    assert problem.error((units * result.z).numpy()) < 1e-3
    assert result.operator_calls < 100


def test_history_and_limits_keep_their_meaning():
    problem = PROBLEMS["matrix game, 50"]()
    result = solve(problem.F, problem.start, problem.constraint, max_iter=25, check_every=7)
    first = natural_residual(problem.F, problem.start, problem.constraint)
    last = natural_residual(problem.F, result.z, problem.constraint)
    assert result.checked_at == [0, 7, 14, 21, 25]
    assert result.iterations == 25
    assert not result.converged
    assert result.history[0] == pytest.approx(first)
    assert result.history[-1] == pytest.approx(last)
    assert result.residual == pytest.approx(last)
    assert "max_iter=25" in result.message


@pytest.mark.parametrize("option", [{"step_size": 0.1}, {"lipschitz": 2}, {"alpha": 5}, {"restart": True}])
def test_a_parameter_of_fogda_names_it(option):
    implied = solve(torch.tanh, [1.0], max_iter=30, **option)
    named = solve(torch.tanh, [1.0], method="fogda_vi", max_iter=30, **option)
    assert implied.method == "fogda_vi"
    assert implied.history == named.history


def test_the_memory_is_under_a_hundred_copies_of_z():
    slopes = torch.logspace(-3, 0, 100_000)
    z = torch.ones(100_000)
    assert peak_scratch(lambda: solve(lambda z: slopes * z, z, tol=0, max_iter=110, progress=False)) < 100 * z.nbytes


def test_an_operator_that_is_nan_outside_the_set_is_solved_or_named():
    F = cournot(5).F
    dearer = torch.tensor([30.0, 0, 0, 0, 0])
    assert solve(lambda q: F(q) + dearer, [10.0] * 5, NonNegative()).z[0] == 0
    named = solve(lambda q: F(q) + dearer, [10.0] * 5, NonNegative(), "fogda_vi", max_iter=5000)
    assert "NaN" in named.message
    assert "rounding" not in named.message


@pytest.mark.parametrize("method", [None, "fogda_vi", "agraal"])
@pytest.mark.parametrize("constraint", [NonNegative(), lambda z: z.clamp(min=0)], ids=["box", "function"])
@pytest.mark.parametrize(("dtype", "start"), [(torch.float32, 1e9), (torch.float64, 1e18)])
def test_a_problem_without_a_solution_never_converges(method, constraint, dtype, start):
    result = solve(
        lambda z: -torch.ones_like(z), torch.full((2,), start, dtype=dtype), constraint, method, max_iter=100
    )
    assert not result.converged
    assert result.residual == pytest.approx(2**0.5)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    st.sampled_from([torch.float64, torch.float32, torch.bfloat16]),
    st.integers(-3, 8),
    st.integers(-8, 3),
    st.sampled_from([None, "fogda_vi", "eg"]),
    st.integers(0, 4),
    st.integers(0, 99),
)
def test_converged_means_a_small_residual_in_float64(dtype, size_power, slope_power, method, kind, seed):
    rng = np.random.default_rng(seed)
    size = 10.0**size_power
    sets = [None, Box(0, 2 * size), Simplex(size), L2Ball(size), Product([NonNegative(), L2Ball(size)], [2, 2])]
    constraint = sets[kind]
    S = torch.from_numpy(rng.normal(size=(4, 4)))
    centre = torch.from_numpy(rng.normal(size=4))

    def exact(z):
        return 10.0**slope_power * (S - S.T + torch.eye(4)) @ (z / size - centre)

    start = torch.from_numpy(size * rng.random(4)).to(dtype)
    result = solve(lambda z: exact(z.double()).to(dtype), start, constraint, method, tol=1e-5, max_iter=60)
    z = result.z.double()
    Fz = exact(z)
    shortfall = Fz if constraint is None else z - constraint(z - Fz)
    true = shortfall.norm().item()
    assert abs(result.residual - true) <= torch.finfo(dtype).eps * Fz.norm() + 1e-15 * (size + Fz.norm())
    assert result.converged == (result.residual <= 1e-5)


@pytest.mark.parametrize("start", [np.array([1.0, 2])[::-1], pd.Series([1.0, 2]), scipy.sparse.csr_array([[1.0, 2]])])
def test_starts_and_bounds_in_any_container(start):
    result = solve(lambda z: z + 3, start, Box(pd.Series([0, -1]), None))
    assert result.z.flatten().tolist() == [0, -1]


def test_a_bound_that_is_no_number_is_refused():
    with pytest.raises(ValueError, match=r"^high "):
        Box(0, "one")

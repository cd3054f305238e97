"""`differentiable=True`: the right gradient, or a message that says why there is none."""

import gc

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from fogda_torch import saddle, solve
from fogda_torch.constraints import Affine, Box, HalfSpace, L1Ball, L2Ball, NonNegative, Product, Simplex
from scripts.benchmarks.bench_optimizer import peak_scratch


def exactly(*values):
    return torch.tensor(values, dtype=torch.float64)


def parameter(*values):
    return exactly(*values).requires_grad_()


def solution(F, start, constraint=None, **options):
    return solve(F, start, constraint, differentiable=True, **options).z


def gradient(loss, of):
    return torch.autograd.grad(loss, of)[0]


def onto_ball(z):
    return z / (z.norm() / 2).clamp(min=1)


MATRIX = exactly([1.0, 2, 0, -1], [-2, 1, 1, 0], [0, -1, 2, 3], [1, 0, -3, 1])
WEIGHTS = exactly(1.0, -2, 3, 0.5)
INSIDE = exactly(0.1, 0.2, 0.3, 0.4)  # of every set below
OUTSIDE = exactly(3.0, -2, 0.5, 2)
SETS = {
    "none": None,
    "box": Box(-1, [1, 1, 1, 1.5]),
    "non-negative": NonNegative(),
    "simplex": Simplex(),
    "l1": L1Ball(3),
    "l2": L2Ball(2),
    "half-space": HalfSpace([1, -1, 0, 1], 1),
    "affine": Affine([[1, 1, 1, 1], [2, -1, 0, 0]], [1, 0]),
    "product": Product([L2Ball(), Box(0, 1), None], [2, 1, 1]),
    "stacked": Product([L1Ball(0.6), None, L1Ball(), L1Ball()], [1, 1, 1, 1]),
    "own": onto_ball,
}


def operator(target, strength=1.0):
    """Monotone, with no potential, and zero at `target`."""
    return lambda z: MATRIX @ (z - target) + strength * (z**3 - target**3)


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("target", [INSIDE, OUTSIDE], ids=["inactive", "active"])
def test_gradients_agree_with_finite_differences(name, target):
    def loss(parameters, **options):
        z = solve(operator(parameters[:4], parameters[4]), torch.zeros_like(target), SETS[name], **options).z
        return WEIGHTS @ z + z.square().sum()

    parameters = torch.cat([target, exactly(0.3)]).requires_grad_()
    found = gradient(loss(parameters, differentiable=True), parameters)
    moves = 1e-5 * torch.eye(5, dtype=torch.float64)
    expected = [(loss(parameters + move, tol=1e-13) - loss(parameters - move, tol=1e-13)) / 2e-5 for move in moves]
    assert_close(found, torch.stack(expected), atol=1e-6, rtol=1e-6)
    if SETS[name] is not None:
        assert torch.allclose(SETS[name](target), target) == (target is INSIDE)


@pytest.mark.parametrize(
    ("dtype", "options", "within"),
    [
        (torch.float64, {"tol": 1e-2}, 1e-9),
        (torch.float64, {"method": "eg", "tol": 1e-3}, 1e-9),
        (torch.float32, {"tol": 1e-5}, 1e-4),
    ],
)
def test_the_gradient_is_exact_however_the_solution_was_found_and_changes_no_value(dtype, options, within):
    b = exactly(2.0, 10).to(dtype).requires_grad_()
    start = torch.zeros(2, dtype=dtype)
    z = solution(lambda z: z**3 + z - b, start, **options)
    plain = solve(lambda z: z**3 + z - b, start, **options).z
    assert_close(gradient(z.sum(), b).double(), exactly(1 / 4, 1 / 13), atol=within, rtol=0)
    assert torch.equal(z, plain)
    assert not plain.requires_grad


@pytest.mark.parametrize(("unit", "payoff"), [(1, 1), (1e6, 1e-6), (1e-6, 1)])
def test_saddle_gives_gradients_of_both_players_in_any_units(unit, payoff):
    """The least ‖x‖² with x₁ + x₂ ≥ b has x = (b/2, b/2), and the multiplier b."""
    b = parameter(3.0)

    def f(x, y):
        return payoff * ((x["a"] / unit).square().sum() + y * (b - x["a"].sum() / unit))

    result = saddle(f, {"a": [0.0, 0.0]}, 0.0, None, NonNegative(), differentiable=True)
    assert gradient(result.x["a"][0] / unit + 10 * result.y, b).item() == pytest.approx(10.5)


def test_a_projection_and_a_total_for_each_row_get_gradients():
    capacity = parameter(1.0, 5)
    capped = solution(lambda z: z - 3, [0.0, 0.0], lambda z: z.clamp(max=capacity))
    assert gradient(capped.sum(), capacity).tolist() == pytest.approx([1, 0])
    target = parameter([1.0, 0.5], [9, 0])
    rows = solution(lambda z: z - target, torch.ones_like(target), Simplex([1, 2]))
    assert_close(gradient(rows[:, 0].sum(), target), exactly([0.5, -0.5], [0, 0]))


def test_a_logit_choice_has_the_gradient_of_softmax():
    costs = parameter(0.0, 1, 15)
    shares = solution(lambda z: z.log() + costs, [1.0, 0, 0], Simplex())
    assert_close(gradient(shares[0], costs), gradient((-costs).softmax(0)[0], costs))


def test_layers_in_a_row_keep_the_operators_that_they_were_solved_with():
    first = parameter(1.0)
    z = first
    for slope in (2, 5):
        given = z
        z = solution(lambda z: slope * z - given, [0.0])  # noqa: B023
    assert gradient(z, first).item() == pytest.approx(0.1)


def test_a_loss_of_what_is_unique_has_a_gradient_where_the_solution_is_not():
    half = parameter(1.0)
    total = 2 * half
    total.retain_grad()
    solution(lambda z: (z.sum() - total).expand(2), [0.0, 0.0]).sum().backward()
    assert half.grad.item() == pytest.approx(2)
    assert total.grad.item() == pytest.approx(1)


def test_a_kink_that_is_merely_near_or_that_the_loss_ignores_is_no_obstacle():
    b = parameter(1e-8, -1e-8, 0, 1)
    z = solution(lambda z: z - b, [1.0] * 4, NonNegative())
    assert gradient(z @ exactly(1.0, 1, 0, 1), b).tolist() == pytest.approx([1, 0, 0, 1])


@pytest.mark.parametrize(
    ("F", "b", "constraint", "message"),
    [
        (lambda z, b: z - b, (0.0, 1), NonNegative(), "kink"),
        (lambda z, b: z - b, (1.0, 0), Simplex(), "kink"),
        (lambda z, b: z - b, (0.6, 0.8), L2Ball(), "kink"),
        (lambda z, b: z + z.relu() - b, (0.0, 1), None, "slope of F"),
        (lambda z, b: z**3 - b, (0.0, 0), None, "slope of F"),
        (lambda z, b: b + 0 * z, (1.0, 1), Simplex(), "not unique"),
        (lambda z, b: (z.sum() - b.sum()).expand(2), (1.0, 1), None, "not unique"),
        (lambda z, b: z[0] * exactly(1.0, 0) - b, (1.0, 0), None, "not unique"),
        (lambda z, b: z.log() + b, (0.0, 60), Simplex(), "NaN"),
    ],
)
def test_a_derivative_that_does_not_exist_is_refused(F, b, constraint, message):
    b = parameter(*b)
    z = solution(lambda z: F(z, b), [0.5, 0.5], constraint)
    with pytest.raises(RuntimeError, match=message):
        gradient(z[0] + b.sum(), b)


def test_a_solve_that_did_not_converge_gives_no_gradient():
    b = parameter(1.0)
    result = saddle(lambda x, y: x**4 + b * x - y**2, 9.0, 9.0, max_iter=1, differentiable=True)
    assert not result.converged
    with pytest.raises(RuntimeError, match="max_iter=1"):
        gradient(result.x + b, b)


def by_bisection(z):
    """The right projection on the simplex, whose slope autograd gets wrong."""
    low = z.min() - 1
    high = z.max()
    for _ in range(60):
        middle = (low + high) / 2
        if (z - middle).clamp(min=0).sum() > 1:
            low = middle
        else:
            high = middle
    return (z - low).clamp(min=0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"F": lambda z: z + z.detach() - 1}, "differentiate F,"),
        ({"F": lambda z: torch.from_numpy(np.exp(z.detach().numpy()) - 2)}, "differentiate F,"),
        ({"constraint": by_bisection}, "differentiate the projection"),
        ({"constraint": Box(0, parameter(1.0))}, "detached"),
        ({"constraint": Product([Simplex(parameter(1.0)), None], [2, 1])}, "detached"),
        ({"z0": torch.zeros(3, dtype=torch.bfloat16)}, "float32 or float64"),
    ],
)
def test_what_would_give_a_wrong_gradient_is_refused_at_once(changes, message):
    with pytest.raises(ValueError, match=message):
        solve(**{"F": lambda z: z - exactly(0.1, 0.2, 0.4), "z0": [0.0] * 3, **changes}, differentiable=True)


def test_second_derivatives_are_refused():
    b = parameter(2.0)
    with pytest.raises(RuntimeError, match="create_graph"):
        torch.autograd.grad(solution(lambda z: z**3 - b, [1.0]), b, create_graph=True)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_without_autograd_nothing_is_spent_on_a_gradient(mode):
    with mode():
        asked = solve(torch.sinh, [1.0], differentiable=True)
        plain = solve(torch.sinh, [1.0])
    assert asked.operator_calls == plain.operator_calls


def test_the_memory_is_a_bounded_number_of_copies_of_z_however_long_the_solve():
    """scripts/benchmarks/bench_solver_costs.py measures the whole process."""
    b = torch.randn(100_000, dtype=torch.float64, requires_grad=True)

    def peak_for(step_size):
        def forward_and_backward():
            b.grad = None
            z = solution(lambda z: 2 * z - b, torch.zeros_like(b), Box(-1, 1), method="pgda", step_size=step_size)
            z.sum().backward()

        return peak_scratch(forward_and_backward) / b.nbytes

    short = peak_for(0.3)
    assert peak_for(0.03) <= short + 1
    assert short < 100
    assert_close(b.grad, (b.abs() < 2) / exactly(2.0))


@pytest.mark.parametrize("method", [None, "eg"])
def test_a_solve_leaves_no_tensors_for_the_garbage_collector(method):
    """In a training loop, they would hold the device's memory until it happened to run."""
    b = parameter(1.0, 2)
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        solution(lambda z: z**3 - b, [3.0, 3.0], method=method).sum().backward()
        gc.collect()
        left = [item for item in gc.garbage if type(item) is torch.Tensor]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert left == []

"""`saddle`: players in nested containers, their constraints, and its refusals."""

import itertools
from collections import namedtuple

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from fogda_torch import saddle
from fogda_torch.constraints import Box, NonNegative, Simplex

Pair = namedtuple("Pair", "first second")


def smallest_circle(points):
    """The centre of the smallest circle around the points. It passes through two opposite ones, or through three."""
    centres = [(a + b) / 2 for a, b in itertools.combinations(points, 2)]
    for a, *others in itertools.combinations(points, 3):
        centres.append(np.linalg.solve(2 * (np.array(others) - a), np.square(others).sum(1) - a @ a))
    return min(centres, key=lambda centre: np.linalg.norm(points - centre, axis=1).max())


@pytest.mark.parametrize("scale", [100, 0.01])
@pytest.mark.parametrize("seed", range(3))
def test_the_smallest_circle_with_coordinates_of_very_different_scales(seed, scale):
    points = 3 * np.random.default_rng(seed).normal(size=(20, 2))

    def centre(c):
        return torch.stack([scale * c["east"], c["north"]])

    def f(c, weights):
        return weights @ (centre(c) - torch.from_numpy(points)).square().sum(1)

    result = saddle(f, {"east": 0.0, "north": 0.0}, np.full(20, 0.05), y_constraint=Simplex())
    assert result.converged
    assert result.operator_calls < 2000
    assert centre(result.x).tolist() == pytest.approx(smallest_circle(points), abs=1e-4)
    assert result.value == pytest.approx(np.square(points - smallest_circle(points)).sum(1).max())


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_players_and_constraints_keep_their_form(mode):
    def f(x, y):
        near = (x["w"][0] - 2).square().sum() + (x["w"][1].first + 2).square().sum() + (x["b"] - 3).square()
        return near + (y[0] * x["b"]).sum() - y[0].square().sum() - (y[1] - 1).square().sum()

    x0 = {"w": [torch.zeros(2, 2), Pair(torch.zeros(3), torch.ones(1))], "b": torch.zeros((), requires_grad=True)}
    sets = {"w": [Simplex(), NonNegative()]}
    with mode():
        result = saddle(f, x0, (torch.zeros(1), torch.zeros(2)), sets, Box(0, 0.5), tol=1e-5)
    x = {"w": [torch.full((2, 2), 0.5), Pair(torch.zeros(3), torch.ones(1))], "b": torch.tensor(2.75)}
    assert_close(result.x, x)
    assert_close(result.y, (torch.full((1,), 0.5), torch.full((2,), 0.5)))
    assert type(result.x["w"][1]) is Pair
    assert type(result.y) is tuple
    # The start is left as it was.
    assert x0["b"].grad is None
    assert x0["b"].item() == 0


def test_it_takes_the_options_of_solve():
    result = saddle(lambda x, y: (x - 1) * (y - 2), 0.0, 0.0, method="fogda")
    assert result.method == "fogda"
    assert result.x.item() == pytest.approx(1, abs=1e-5)
    assert result.y.item() == pytest.approx(2, abs=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"f": lambda x, y: x * y}, r"scalar.*shape \(2,\)"),
        ({"f": lambda x, y: (x @ y).item()}, "scalar.*a float"),
        ({"f": lambda x, y: x.sum()}, "depend on y"),
        ({"f": lambda x, y: x.detach() @ y}, "depend on x"),
        ({"x0": {"a": torch.ones(2, dtype=torch.long)}}, r"x0\['a'\].*int64"),
        ({"y0": {}}, "y0 is empty"),
        ({"x_constraint": [Box(), Box()]}, "x_constraint"),
        ({"x0": {"a": 1.0}, "x_constraint": {"b": Box()}}, r"\['b'\].*\['a'\]"),
        ({"x0": [torch.ones(1), torch.ones(1)], "x_constraint": [Box()]}, r"\[0\].*\[0, 1\]"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(ValueError, match=message):
        saddle(**{"f": torch.dot, "x0": torch.ones(2), "y0": torch.ones(2)} | changes)


@pytest.mark.parametrize("differentiable", [False, True])
@pytest.mark.parametrize("solves_inside", [False, True])
def test_f_may_close_over_tensors_that_were_made_under_inference_mode(differentiable, solves_inside):
    """Its gradient is zero where 2x + Ay = b and Aᵀx = 2y."""
    with torch.inference_mode():
        A = torch.tensor([[1.0, 2.0], [0.5, -1.0]], dtype=torch.float64)
        b = torch.tensor([1.0, -2.0], dtype=torch.float64)

    def f(x, y):
        return torch.einsum("i,ij,j", [x, A, y]) + x @ x - y @ y - torch.mul(x, other=b[:2]).sum()

    with torch.inference_mode(solves_inside):
        result = saddle(f, [0.0, 0.0], [0.0, 0.0], differentiable=differentiable)
    x = np.linalg.solve(2 * np.eye(2) + A.numpy() @ A.numpy().T / 2, b.numpy())
    assert result.x.tolist() == pytest.approx(x, abs=1e-5)
    assert result.y.tolist() == pytest.approx(A.numpy().T @ x / 2, abs=1e-5)

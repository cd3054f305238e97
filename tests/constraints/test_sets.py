"""Each set, against its definition and the properties of a projection."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from torch.testing import assert_close

from fogda_torch.constraints import Affine, Box, HalfSpace, L1Ball, L2Ball, NonNegative, Product, Projection, Simplex
from tests.reference import onto_simplex

E = 1e-9  # the rounding that is allowed
NORMAL = np.array([1.0, -2.0, 0.0, 3.0])
EQUATIONS = np.array([[1.0, 1, 0, 0], [0, 1, 1, 1], [1, 2, 1, 1]])  # the third is the sum of the others
# Each set, with its definition.
SETS = {
    "box": (Box(-1, 2), lambda x: (x >= -1).all() and (x <= 2).all()),
    "tensor box": (
        Box([0, -math.inf, 1, 1], [1, 0, 1, 5]),
        lambda x: 0 <= x[0] <= 1 and x[1] <= 0 and x[2] == 1 and 1 <= x[3] <= 5,
    ),
    "non-negative": (NonNegative(), lambda x: (x >= 0).all()),
    "simplex": (Simplex(), lambda x: (x >= 0).all() and abs(x.sum() - 1) < E),
    "scaled simplex": (Simplex(3), lambda x: (x >= 0).all() and abs(x.sum() - 3) < E),
    "l1": (L1Ball(2), lambda x: np.abs(x).sum() <= 2 + E),
    "l1 point": (L1Ball(0), lambda x: not x.any()),
    "l2": (L2Ball(2), lambda x: np.linalg.norm(x) <= 2 + E),
    "half-space": (HalfSpace(NORMAL, 1), lambda x: NORMAL @ x <= 1 + E),
    "affine": (Affine(EQUATIONS, [1, 2, 3]), lambda x: np.allclose(EQUATIONS @ x, [1, 2, 3])),
    "product": (
        Product([Simplex(), Box(0, 1), None], [2, 1, 1]),
        lambda x: abs(x[:2].sum() - 1) < E and (x[:3] >= 0).all() and x[2] <= 1,
    ),
    "own": (Projection(lambda x: x.clamp_(max=1)), lambda x: (x <= 1).all()),
}
each_set = pytest.mark.parametrize("name", SETS)
points = arrays(np.float64, 4, elements=st.floats(-100, 100) | st.sampled_from([0.0, 1.0, 0.5]))


@each_set
@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(x=points, other=points)
def test_projection_is_feasible_idempotent_and_nearest(name, x, other):
    constraint, contains = SETS[name]
    given_x = x
    x = torch.tensor(given_x)
    p = constraint.project(x)
    q = constraint.project(torch.tensor(other))
    assert np.array_equal(x, given_x)
    assert contains(p.numpy())
    assert_close(constraint.project(p), p, atol=E, rtol=0)
    assert (x - p) @ (q - p) <= 1e-7


@each_set
def test_feasible_points_stay(name):
    constraint, contains = SETS[name]
    candidates = torch.tensor([[0.5, 0.5, 0, 0], [0, 0, 0, 0], [0, 1, 1, 0], [0.5, -9, 1, 2], [1, 1, 1, 0]]).double()
    inside = [x for x in candidates if contains(x.numpy())]
    assert inside, "add a point of this set to the candidates"
    for x in inside:
        assert_close(constraint(x), x)


@each_set
def test_batches_are_projected_row_by_row(name):
    constraint, _ = SETS[name]
    x = 3 * torch.randn(2, 3, 4, dtype=torch.float64)
    assert_close(constraint(x).flatten(0, 1), torch.stack([constraint(row) for row in x.flatten(0, 1)]))


@each_set
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
def test_dtype_and_device_are_kept_and_no_value_is_read_on_the_host(name, dtype):
    constraint, _ = SETS[name]
    x = (3 * torch.randn(5, 4)).to(dtype)
    assert_close(constraint(x), constraint(x.double()).to(dtype), atol=8 * torch.finfo(dtype).eps, rtol=1e-2)
    # A meta tensor has no values, so reading one fails.
    assert constraint(x.to("meta")).is_meta


@each_set
def test_tangent_is_the_derivative_of_the_projection(name):
    constraint, _ = SETS[name]
    x = constraint(torch.randn(200, 4, dtype=torch.float64) * torch.logspace(-1, 1, 200)[:, None])
    v = torch.randn_like(x)
    assert_close(constraint.tangent(x, v), (constraint(x + 1e-7 * v) - x) / 1e-7, atol=1e-5, rtol=0)


def test_simplex_matches_another_algorithm_and_survives_a_large_shift():
    v = np.random.default_rng(0).normal(size=300)
    assert_close(Simplex()(torch.tensor(v)).numpy(), onto_simplex(v))
    assert Simplex()(torch.tensor([1e9, 1e9, -1e9])).tolist() == [0.5, 0.5, 0]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Box(1, 0), "empty"),
        (lambda: Box([0, 2], [1, 1]), "empty"),
        (lambda: Box(math.inf, math.inf), "empty"),
        (lambda: Box(math.nan, 1), "low"),
        (lambda: Simplex(-1), "total"),
        (lambda: L1Ball(-1), "radius"),
        (lambda: L2Ball(math.nan), "radius"),
        (lambda: HalfSpace([0, 0], -1), "empty"),
        (lambda: Affine([[1, 1], [2, 2]], [1, 3]), "empty"),
        (lambda: Affine([[1, 1]], [1, 2]), "each row"),
        (lambda: Product([Simplex()], [2, 2]), "Product.*size"),
        (lambda: Product([Simplex], [2]), "instance"),
        (lambda: Product([Simplex()], [2])(torch.ones(3)), "add up"),
        (lambda: Simplex()(torch.ones(0)), "last dimension"),
        (lambda: HalfSpace([1, 1], 0)(torch.ones(3)), "length 2"),
        (lambda: Box(torch.zeros(2, 3), 1)(torch.ones(3)), "broadcast"),
        (lambda: Projection(lambda x: x[:1])(torch.ones(3)), "shape"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    "constraint",
    [
        L2Ball(),
        L2Ball(0),
        L1Ball(),
        L1Ball(0),
        Simplex(),
        Box(0, None),
        HalfSpace(np.ones(3)[::-1], 0),
        Affine([[1, 1, 0]], [0]),
    ],
)
@pytest.mark.parametrize("point", [[0, 0, 0], [1, 0, 0], [1e-30, 0, 0], [5, 5, -5]])
def test_every_projection_has_finite_gradients(constraint, point):
    jacobian = torch.autograd.functional.jacobian(constraint.project, torch.tensor(point, dtype=torch.float32))
    assert jacobian.isfinite().all()


def test_the_gradient_at_a_balls_centre_is_the_identity():
    assert torch.equal(torch.autograd.functional.jacobian(L2Ball().project, torch.zeros(3)), torch.eye(3))

"""Sets with a size for each row, and products that project many sets at once."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from fogda_torch.constraints import Affine, Box, HalfSpace, L1Ball, L2Ball, NonNegative, Product, Simplex
from tests.reference import onto_simplex

KINDS = {
    "box": lambda rng, size: rng.choice([Box(-rng.random(size), 1), NonNegative(), Box(None, 0.5), Box()]),
    "simplex": lambda rng, size: Simplex(rng.choice([0, 1, 5 * rng.random()])),
    "l1": lambda rng, size: L1Ball(rng.choice([0, 1, 30 * rng.random()])),
    "l2": lambda rng, size: L2Ball(rng.choice([0, 1, 9 * rng.random()])),
    "half-space": lambda rng, size: HalfSpace(rng.normal(size=size), rng.normal()),
    "affine": lambda rng, size: Affine(rng.normal(size=(1 + size // 3, size)), rng.normal(size=1 + size // 3)),
}


def many_sets(kinds, count, longest=20):
    """Random sets of these kinds, and their sizes."""
    rng = np.random.default_rng(0)
    sizes = [1 + position % longest for position in range(count)]
    return [KINDS[rng.choice(kinds)](rng, size) for size in sizes], sizes


def one_by_one(function, sets, sizes, *tensors):
    """What a product should give: `function` of each set and its slices, joined."""
    slices = [tensor.split(sizes, -1) for tensor in tensors]
    return torch.cat([function(factor, *parts) for factor, *parts in zip(sets, *slices)], -1)


@pytest.mark.parametrize("kinds", [*([kind] for kind in KINDS), list(KINDS)], ids="+".join)
def test_a_product_acts_as_its_sets_do_one_by_one(kinds):
    sets, sizes = many_sets(kinds, 30 * len(kinds))
    product = Product(sets, sizes)
    x, v = 3 * torch.randn(2, 2, sum(sizes), dtype=torch.float64)
    x.requires_grad_()

    projected = product(x)
    expected = one_by_one(lambda C, part: C(part), sets, sizes, x)
    assert_close(projected, expected)
    assert_close(torch.autograd.grad(projected, x, v), torch.autograd.grad(expected, x, v))
    feasible = expected.detach()
    assert_close(product.tangent(feasible, v), one_by_one(lambda C, *p: C.tangent(*p), sets, sizes, feasible, v))
    assert_close(product._pool(v), one_by_one(lambda C, part: C._pool(part).expand_as(part), sets, sizes, v))


class Operations(TorchDispatchMode):
    """Counts torch's operations."""

    count = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.count += 1
        return operation(*args, **(kwargs or {}))


@pytest.mark.parametrize("kind", KINDS)
def test_the_operations_do_not_grow_with_the_number_of_sets(kind):
    def count_for(count):
        sets, sizes = many_sets([kind], count, longest=2)
        product = Product([Product(sets, sizes), None], [sum(sizes), 1])
        x = torch.randn(sum(sizes) + 1)
        product(x)
        with Operations() as operations:
            product(x)
        return operations.count

    assert count_for(200) == count_for(10)


def test_a_subclass_keeps_its_own_projection():
    class Halved(Simplex):
        def project(self, x):
            return super().project(x) / 2

    assert Product([Halved()] * 4, [2] * 4)(torch.zeros(8)).tolist() == [0.25] * 8


def test_a_set_that_does_not_fit_its_slice_is_named():
    with pytest.raises(ValueError, match=r"HalfSpace.*length 2"):
        Product([HalfSpace([1, 1], 0)] * 4, [2, 2, 2, 3])(torch.zeros(9))


def test_stacked_sets_read_no_value_and_can_be_traced():
    sets, sizes = many_sets(list(KINDS), 40, longest=2)
    product = Product(sets, sizes)
    x = torch.randn(sum(sizes))
    traced = torch.compile(lambda x: product._pool(product.project(x)), backend="eager", fullgraph=True)
    assert_close(traced(x), product._pool(product(x)))
    assert product(x.to("meta")).is_meta


def test_a_set_that_was_first_used_in_inference_mode_can_be_differentiated():
    product = Product([Simplex(), Box([0.0], 1)] * 3, [2, 1] * 3)
    x = torch.full((9,), 0.25, requires_grad=True)
    with torch.inference_mode():
        product(x)
    product(x).sum().backward()
    assert x.grad.tolist() == [0, 0, 1] * 3


def test_a_product_that_a_release_stored_still_projects():
    stored = torch.load(Path(__file__).with_name("released_product.pt"), weights_only=True)
    assert_close(stored["product"](stored["x"]), stored["projected"])


def test_copies_and_saved_products_project_alike(tmp_path):
    sets, sizes = many_sets(list(KINDS), 60)
    product = Product([*sets, Simplex([1.0, 2.0])], [*sizes, 2])
    x = torch.randn(2, sum(sizes) + 2)
    torch.save(product, tmp_path / "set.pt")
    loaded = torch.load(tmp_path / "set.pt", weights_only=True)
    for other in (loaded, copy.deepcopy(product), pickle.loads(pickle.dumps(product))):
        assert torch.equal(other(x), product(x))


@pytest.mark.parametrize("form", [list, np.array, torch.tensor, lambda totals: torch.tensor(totals)[:, None]])
def test_a_simplex_takes_a_total_for_each_row(form):
    totals = [0.5, 2.0, 300.0]
    x = np.random.default_rng(0).normal(size=(3, 3))
    expected = np.array([total * onto_simplex(row / total) for row, total in zip(x, totals)])
    assert_close(Simplex(form(totals))(torch.from_numpy(x)).numpy(), expected)


def test_a_ball_takes_a_radius_for_each_row():
    x = torch.tensor([3.0, 4.0]).expand(2, 3, 2)
    assert_close(L2Ball([0, 1, 9])(x), torch.tensor([[0, 0], [0.6, 0.8], [3, 4]]).expand(2, 3, 2))
    assert_close(L1Ball([0, 3, 9])(x), torch.tensor([[0.0, 0], [1, 2], [3, 4]]).expand(2, 3, 2))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Simplex([1, -1]), "total.*-1"),
        (lambda: L2Ball([1, np.inf]), "finite"),
        (lambda: Simplex([1, 2, 3])(torch.ones(2, 3)), r"totals.*\(3,\).*\(2,\)"),
        (lambda: Simplex([1, 2, 3])(torch.ones(3)), r"totals.*\(3,\)"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()

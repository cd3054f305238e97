"""Constrained learning: loops that project by themselves, Cooper, and the example."""

import cooper
import pytest
import torch
from torch import nn
from torch.optim import SGD
from torch.testing import assert_close

from examples import recall_constraint
from fogda_torch import FOGDAVI, ExtraAdam
from fogda_torch.constraints import Box, L2Ball, NonNegative, Simplex
from tests.optim.table import (
    through_a_file,
)

CENTRE = torch.tensor([2.0, 0.5, -1.0])
# Each set, and a loop's own way to project on it.
LOOPS = {
    "non-negative": (NonNegative(), torch.relu),
    "box": (Box(0.1, 1), lambda x: x.clamp(0.1, 1)),
    "ball": (L2Ball(), lambda x: x[None].renorm(2, 0, 1)[0]),
    "simplex": (Simplex(), lambda x: Simplex()(x.double()).to(x.dtype)),
}


def descend_and_project(x, optimizer, project, steps):
    for _ in range(steps):
        x.grad = x.detach() - CENTRE.to(x.dtype)
        optimizer.step()
        x.data = project(x.data)


@pytest.mark.parametrize(
    ("name", "nearest"),
    [
        ("non-negative", [2, 0.5, 0]),
        ("box", [1, 0.5, 0.1]),
        ("ball", (CENTRE / CENTRE.norm()).tolist()),
        ("simplex", [1, 0, 0]),
    ],
)
def test_z_is_the_solution_though_the_loop_projects_too(name, nearest):
    constraint, project = LOOPS[name]
    x = torch.zeros(3, requires_grad=True)
    optimizer = FOGDAVI(SGD([x], lr=0.2), n=1, constraint=constraint)
    descend_and_project(x, optimizer, project, 100)
    with optimizer.last_iterate():
        assert x.tolist() == pytest.approx(nearest, abs=1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("model_first", [True, False])
@pytest.mark.parametrize("name", LOOPS)
def test_a_loop_that_projects_resumes_bit_for_bit(name, model_first, dtype):
    constraint, project = LOOPS[name]
    x = torch.zeros(3, dtype=dtype, requires_grad=True)
    optimizer = FOGDAVI([x], lr=0.2, n=1, constraint=constraint)
    descend_and_project(x, optimizer, project, 7)

    resumed = (x.detach().clone() if model_first else torch.randn_like(x)).requires_grad_()
    fresh = FOGDAVI([resumed], constraint=constraint)
    fresh.load_state_dict(through_a_file(optimizer.state_dict()))
    resumed.data.copy_(x)
    descend_and_project(x, optimizer, project, 5)
    descend_and_project(resumed, fresh, project, 5)
    assert torch.equal(resumed, x)


class NearestPoint(cooper.ConstrainedMinimizationProblem):
    """Minimise ½‖x − (2, 1)‖² subject to x₁ + x₂ ≤ 1 and x₁ ≤ 5. Then x = (1, 0), and the multipliers are (1, 0)."""

    def __init__(self, multiplier):
        super().__init__()
        self.x = nn.Parameter(torch.zeros(2))
        self.multiplier = multiplier
        self.limits = cooper.Constraint(cooper.ConstraintType.INEQUALITY, multiplier=multiplier)

    def compute_cmp_state(self):
        loss = (self.x - torch.tensor([2.0, 1.0])).square().sum() / 2
        violation = torch.stack([self.x.sum() - 1, self.x[0] - 5])
        indices = torch.arange(2) if self.multiplier.expects_constraint_features else None
        state = cooper.ConstraintState(violation=violation, constraint_features=indices)
        return cooper.CMPState(loss=loss, observed_constraints={self.limits: state})


def in_cooper(problem, kind=cooper.optim.SimultaneousOptimizer):
    primal = FOGDAVI(SGD([problem.x], lr=0.2), n=1)
    dual = FOGDAVI(SGD(problem.multiplier.parameters(), lr=0.2, maximize=True), n=1, constraint=NonNegative())
    return kind(problem, primal_optimizers=primal, dual_optimizers=dual)


def roll(optimizer, times):
    for _ in range(times):
        optimizer.roll()


@pytest.mark.parametrize(
    ("multiplier", "kind"),
    [
        (cooper.multipliers.DenseMultiplier, cooper.optim.SimultaneousOptimizer),
        (cooper.multipliers.IndexedMultiplier, cooper.optim.SimultaneousOptimizer),
        (cooper.multipliers.DenseMultiplier, cooper.optim.AlternatingDualPrimalOptimizer),
    ],
)
def test_cooper_finds_the_solution_and_its_multipliers(multiplier, kind):
    problem = NearestPoint(multiplier(num_constraints=2))
    optimizer = in_cooper(problem, kind)
    roll(optimizer, 150)
    with optimizer.primal_optimizers[0].last_iterate(), optimizer.dual_optimizers[0].last_iterate():
        assert problem.x.tolist() == pytest.approx([1, 0], abs=1e-3)
        assert problem.multiplier.weight.flatten().tolist() == pytest.approx([1, 0], abs=1e-3)


def test_coopers_checkpoint_resumes_bit_for_bit():
    problem = NearestPoint(cooper.multipliers.DenseMultiplier(num_constraints=2))
    optimizer = in_cooper(problem)
    roll(optimizer, 5)
    twin = NearestPoint(cooper.multipliers.DenseMultiplier(num_constraints=2))
    twin.x.data.copy_(problem.x)
    twin.load_state_dict(through_a_file(problem.state_dict()))
    resumed = in_cooper(twin)
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    roll(optimizer, 5)
    roll(resumed, 5)
    assert torch.equal(twin.x, problem.x)
    assert torch.equal(twin.multiplier.weight, problem.multiplier.weight)


@pytest.mark.parametrize(
    ("make", "kind"),
    [(FOGDAVI, cooper.optim.SimultaneousOptimizer), (ExtraAdam, cooper.optim.ExtrapolationConstrainedOptimizer)],
)
def test_adams_advice_on_coopers_sparse_multipliers_can_be_followed(make, kind):
    def built(multiplier):
        problem = NearestPoint(multiplier(num_constraints=2))
        dual = make(problem.multiplier.parameters(), lr=0.1, maximize=True)
        return problem, kind(problem, primal_optimizers=make([problem.x], lr=0.1), dual_optimizers=dual)

    _, optimizer = built(cooper.multipliers.IndexedMultiplier)
    with pytest.raises(RuntimeError, match="register_step_pre_hook"):
        optimizer.roll()

    sparse, optimizer = built(cooper.multipliers.IndexedMultiplier)

    def make_dense(*_):
        sparse.multiplier.weight.grad = sparse.multiplier.weight.grad.to_dense()

    optimizer.dual_optimizers[0].register_step_pre_hook(make_dense)
    roll(optimizer, 20)
    dense, optimizer = built(cooper.multipliers.DenseMultiplier)
    roll(optimizer, 20)
    assert_close(sparse.multiplier.weight.flatten(), dense.multiplier.weight)


def test_the_example_reaches_the_recall_that_unconstrained_training_misses(monkeypatch, capsys):
    training, test = recall_constraint.load()
    monkeypatch.setattr(recall_constraint, "REPORTED_SEEDS", [2])
    recall_constraint.compare(["fogda-sgd"], "linear", training, test)
    *_, row = capsys.readouterr().out.splitlines()
    _, recall, _, _, false_positive_rate = (float(cell) for cell in row.split("|")[2:-1])
    assert recall == pytest.approx(0.95, abs=0.02)
    assert false_positive_rate < 0.15

    without_multiplier = recall_constraint.TUNED["linear"]["sgd"]._replace(multiplier=0)
    history, _ = recall_constraint.train("sgd", "linear", without_multiplier, training, test, seed=2)
    assert history[-1].recall < 0.8

"""FOGDAVI around other libraries' optimizers, whose options and state are their own business."""

import math
import warnings

import pytest
import torch
from pytorch_optimizer import SCION, SOAP, Muon
from schedulefree import AdamWScheduleFree, SGDScheduleFree
from torch import nn
from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict
from torch.testing import assert_close
from torchao.optim import Adam4bit, Adam8bit

from fogda_torch import FOGDAVI, FogdaWarning
from fogda_torch.constraints import Box, Constraint
from tests.optim.table import BETAS, SHORT, assert_same, loss_of, run, through_a_file

pytestmark = pytest.mark.filterwarnings("error::fogda_torch.FogdaWarning")


@pytest.fixture(autouse=True)
def _eager():
    """torchao would compile its step for each shape, which takes a minute."""
    with torch.compiler.set_stance("force_eager"):
        yield


def muon_with_adam(params):
    matrices = {"params": [param for param in params if param.ndim == 2], "use_muon": True}
    vectors = {"params": [param for param in params if param.ndim < 2], "use_muon": False}
    return Muon([matrices, vectors], momentum=0.5, adamw_betas=BETAS)


BASES = {
    "schedule-free AdamW": lambda p: AdamWScheduleFree(p, lr=0.01, betas=BETAS),
    "schedule-free SGD": lambda p: SGDScheduleFree(p, lr=0.01, momentum=0.5),
    "SOAP": lambda p: SOAP(p, betas=BETAS, precondition_frequency=2),
    "Muon with Adam": muon_with_adam,
    "SCION": lambda p: SCION(p, constraint=True, norm_type=1),
    "8-bit Adam": lambda p: Adam8bit(p, betas=BETAS),
    "4-bit Adam": lambda p: Adam4bit(p, betas=BETAS),
}
each_base = pytest.mark.parametrize("base", BASES.values(), ids=BASES)
each_schedule_free = pytest.mark.parametrize("base", [BASES["schedule-free AdamW"], BASES["schedule-free SGD"]])


def network():
    """torchao quantizes the state of tensors with at least 4,096 entries."""
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(3, 64), nn.Tanh(), nn.Linear(64, 64))


def trained(base, steps, **options):
    model = network()
    optimizer = FOGDAVI(base(list(model.parameters())), **SHORT | options)
    optimizer.train()
    return run(model, optimizer, steps), optimizer


@each_base
def test_it_is_the_optimistic_method_on_the_base_optimizers_steps(base):
    model = network()
    bare = base(list(model.parameters()))
    getattr(bare, "train", lambda: None)()
    previous = None
    for _ in range(4):
        w = [param.detach().clone() for param in model.parameters()]
        run(model, bare, 1)
        u = [before - param.detach() for before, param in zip(w, model.parameters())]
        for param, before, now, earlier in zip(model.parameters(), w, u, previous or u):
            param.data.copy_(before - (2 * now - earlier))
        previous = u
    ours, _ = trained(base, 4, alpha=math.inf)
    # Quantization and bfloat16 inside these optimizers turn a rounding error into a visible one in a few entries.
    moved = (model[2].weight - network()[2].weight).norm()
    assert (ours[2].weight - model[2].weight).norm() < 0.05 * moved


@each_base
@pytest.mark.parametrize("constraint", [None, Box(-0.3, 0.3)])
def test_a_resumed_run_is_bit_identical_and_shares_no_state(base, constraint):
    model, optimizer = trained(base, 3, constraint=constraint)
    saved = optimizer.state_dict()
    resumed = []
    for state in (through_a_file(saved), saved):
        twin, fresh = trained(base, 0, constraint=constraint)
        twin.load_state_dict(model.state_dict())
        fresh.load_state_dict(state)
        resumed.append(run(twin, fresh, 3))
    run(model, optimizer, 3)
    for twin in resumed:
        assert_same(twin, model)


@each_base
def test_the_bare_optimizers_state_loads(base):
    model = network()
    bare = base(list(model.parameters()))
    getattr(bare, "train", lambda: None)()
    run(model, bare, 3)
    twin, optimizer = trained(base, 0, alpha=math.inf)
    twin.load_state_dict(model.state_dict())
    optimizer.load_state_dict(through_a_file(bare.state_dict()))
    # With α = ∞ the first step is the base optimizer's own.
    assert_close(run(twin, optimizer, 1).state_dict(), run(model, bare, 1).state_dict(), atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", ["SOAP", "8-bit Adam"])
def test_a_step_that_raises_is_undone(name):
    failures = []

    class Clamp(Constraint):
        separable = True

        def project(self, x):
            if failures:
                raise failures.pop()
            return x.clamp(-0.3, 0.3)

    expected, _ = trained(BASES[name], 5, constraint=Clamp())
    model, optimizer = trained(BASES[name], 2, constraint=Clamp())
    # The hook fires after the base optimizer has stepped, so it is the update's own projection that raises.
    hook = optimizer._shared.base.register_step_post_hook(lambda *_: failures.append(ZeroDivisionError))
    with pytest.raises(ZeroDivisionError):
        run(model, optimizer, 1)
    hook.remove()
    assert_same(run(model, optimizer, 3), expected)


@each_base
def test_the_dummy_step_of_distributed_checkpointing_changes_nothing(base):
    model, optimizer = trained(base, 0)
    get_optimizer_state_dict(model, optimizer)
    assert_same(run(model, optimizer, 3), trained(base, 3)[0])


class OwnOptions(torch.optim.Optimizer):
    """Its options are in its groups alone, and have our names or values that Adam would refuse."""

    def __init__(self, params):
        super().__init__([{"params": params, "lr": 0.1, "alpha": 0.5, "constraint": True, "betas": (None, 1.0)}], {})

    @torch.no_grad()
    def step(self):
        (group,) = self.param_groups
        assert group["constraint"] is True
        for param in group["params"]:
            param -= group["lr"] * group["alpha"] * param.grad


def test_options_with_our_names_stay_the_base_optimizers():
    model, optimizer = trained(OwnOptions, 5, constraint=Box(-0.1, 0.1))
    expected, _ = trained(lambda p: torch.optim.SGD(p, lr=0.05), 5, constraint=Box(-0.1, 0.1))
    assert_close(model.state_dict(), expected.state_dict())
    group = optimizer.state_dict()["param_groups"][0]
    assert (group["alpha"], group["constraint"], group["fogda_alpha"], group["fogda_constraint"]) == (
        0.5,
        True,
        5,
        "Box",
    )


@each_schedule_free
def test_eval_shows_the_schedule_free_average_and_train_brings_w_back(base):
    model, optimizer = trained(base, 4)
    weight = model[0].weight
    state = optimizer.state[weight]
    # The parameters hold y = (1 − β)·z + β·x in that library's letters, and β is ½.
    expected = 2 * weight.detach() - state["z"] + state["fogda_offset"]
    with optimizer.last_iterate():
        assert_close(weight.detach(), expected)
    optimizer.eval()
    assert not optimizer.param_groups[0]["train_mode"]
    assert_close(weight.detach(), expected)
    optimizer.train()
    assert_same(run(model, optimizer, 3), trained(base, 7)[0])


@each_schedule_free
@pytest.mark.parametrize("model_first", [True, False])
def test_a_schedule_free_run_that_was_saved_after_eval_resumes_exactly(base, model_first):
    model, optimizer = trained(base, 4)
    optimizer.eval()
    weights, state = through_a_file((model.state_dict(), optimizer.state_dict()))
    model, optimizer = trained(base, 0)
    loads = [lambda: model.load_state_dict(weights), lambda: optimizer.load_state_dict(state)]
    for load in loads if model_first else reversed(loads):
        load()
    optimizer.train()
    assert_same(run(model, optimizer, 3), trained(base, 7)[0])


class MasterSGD(torch.optim.Optimizer):
    """It steps float32 copies, which are not in its state, and writes them out."""

    def __init__(self, params):
        super().__init__(params, {"lr": 0.05})
        self.masters = [param.detach().float().clone() for param in params]

    @torch.no_grad()
    def step(self):
        for param, master in zip(self.param_groups[0]["params"], self.masters):
            param.copy_(master.sub_(param.grad, alpha=self.param_groups[0]["lr"]))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_an_optimizer_with_master_weights_gets_one_warning(dtype):
    model = network().to(dtype)
    optimizer = FOGDAVI(MasterSGD(list(model.parameters())))
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        run(model, optimizer, 40)
    assert [warning.category for warning in seen] == [FogdaWarning]
    assert "MasterSGD" in str(seen[0].message)


class InPlaceSGD(torch.optim.SGD):
    """Being no class of torch's own, it is watched."""


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize("lr", [0.01, 0.3])
@pytest.mark.parametrize("constraint", [None, Box(0.5, 1)])
def test_an_optimizer_that_works_in_place_gets_no_warning(constraint, lr, noise):
    """One weight is the likeliest to look suspicious by chance, and at a bound the optimizer keeps going back."""
    torch.manual_seed(0)
    x = torch.ones((), requires_grad=True)
    optimizer = FOGDAVI(InPlaceSGD([x], lr), constraint=constraint)
    for _ in range(100):
        x.grad = x.detach() + noise * torch.randn(())
        optimizer.step()
    assert x.abs() < 5


@each_base
def test_these_optimizers_lower_the_loss_with_no_warning(base):
    model, _ = trained(base, 20, alpha=100)
    assert loss_of(model) < loss_of(network())

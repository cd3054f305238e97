"""`state` and `param_groups` are all that a step remembers, and whatever they hold can be saved and loaded."""

import copy
import gc
import math
import weakref

import pytest
import torch
from torch import nn, optim
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close

from fogda_torch import FOGDAVI, ExtraAdam, LookaheadMinmax
from fogda_torch.constraints import Box
from tests.optim.table import (
    BETAS,
    FOGDAS,
    assert_same,
    each_mover,
    each_optimizer,
    model_after,
    network,
    run,
    state_values,
    through_a_file,
    trained,
)

pytestmark = pytest.mark.filterwarnings("error")


@each_optimizer
def test_state_that_is_offloaded_is_freed_at_once(make):
    _, optimizer = trained(make, 2)
    old = [weakref.ref(value) for value in state_values(optimizer)]
    for state in optimizer.state.values():
        state.update({key: value.clone() for key, value in state.items()})
    gc.collect(0)
    assert [reference for reference in old if reference() is not None] == []


@each_optimizer
def test_entries_that_belong_to_no_parameter_are_kept(make):
    model, optimizer = trained(make, 0)
    optimizer.state["epoch"] = 3
    optimizer.state["best"] = {"loss": torch.tensor(0.5)}
    run(model, optimizer, 2)
    fresh = make(model.parameters())
    fresh.load_state_dict(through_a_file(optimizer.state_dict()))
    assert fresh.state["epoch"] == 3
    assert fresh.state["best"] == {"loss": 0.5}
    assert_same(run(model, fresh, 3), model_after(make, 5))


@each_optimizer
def test_settings_that_a_run_has_reached_are_loaded_and_not_judged(make):
    model, optimizer = trained(make, 2)
    reached = {"lr": -1e-9, "k": 4, "outer_k": 6, "n": 2.5, "note": "ours"}
    for option, value in reached.items():
        optimizer.param_groups[0][option] = value
    fresh = make(model.parameters())
    fresh.load_state_dict(through_a_file(optimizer.state_dict()))
    assert {option: fresh.param_groups[0][option] for option in reached} == reached


def test_an_adam_whose_schedule_has_ended_below_zero_can_be_wrapped():
    adam = optim.Adam(network().parameters())
    adam.param_groups[0].update(lr=-1e-9, initial_lr=1e-3)
    assert FOGDAVI(adam).param_groups[0]["lr"] == -1e-9


@pytest.mark.parametrize("order", ["load, wrap", "wrap, load"])
def test_a_state_saved_at_z_resumes_through_a_bare_adam(order):
    model, optimizer = trained(FOGDAS["adam"], 4)
    optimizer.eval()
    twin = copy.deepcopy(model)
    adam = optim.Adam(twin.parameters())
    saved = through_a_file(optimizer.state_dict())
    if order == "load, wrap":
        adam.load_state_dict(saved)
        moved = FOGDAVI(adam, constraint=Box(-0.4, 0.4))
    else:
        moved = FOGDAVI(adam, constraint=Box(-0.4, 0.4))
        adam.load_state_dict(saved)
    assert_same(run(twin, moved, 3), model_after(FOGDAS["adam"], 7))


@each_optimizer
def test_the_manuals_line_prunes_the_state(make):
    def stepped(points, optimizer, steps):
        for _ in range(steps):
            points.grad = points.detach().roll(1, -1)
            points.data -= 0.01
            optimizer.step()
        return points.detach()

    start = torch.rand(5, 3)
    keep = torch.tensor([0, 2, 3])
    old = nn.Parameter(start.clone())
    optimizer = make([old])
    new = nn.Parameter(stepped(old, optimizer, 3)[keep])
    state = optimizer.state.pop(old)
    optimizer.state[new] = {key: value[keep] if value.ndim else value for key, value in state.items()}
    optimizer.param_groups[0]["params"] = [new]

    never_pruned = nn.Parameter(start[keep])
    assert_close(stepped(new, optimizer, 4), stepped(never_pruned, make([never_pruned]), 7))


@each_mover
def test_a_slice_of_a_tensor_may_have_state_that_is_a_slice_too(make):
    model, optimizer = trained(make, 2)
    bias = model[0].bias
    if not optimizer.defaults.get("fused"):  # torch's own fused kernel would misread the parameter
        for tensor in (bias, *optimizer.state[bias].values()):
            tensor.data = torch.stack([tensor.data, -tensor.data], -1)[..., 0]
    assert_close(run(model, optimizer, 3).state_dict(), model_after(make, 5).state_dict())


@each_optimizer
def test_fake_tensors_get_the_state_that_real_ones_get(make):
    def shapes_of_state():
        param = torch.zeros(2, 3, requires_grad=True)
        param.grad = torch.ones(2, 3)
        optimizer = make([param])
        for _ in range(3):
            optimizer.step()
        return {key: value.shape for key, value in optimizer.state_dict()["state"][0].items()}

    with FakeTensorMode():
        fake = shapes_of_state()
    assert fake == shapes_of_state()


@each_optimizer
def test_a_lazy_module_trains_as_if_it_had_had_its_shape(make):
    def train(model, optimizers):
        for _ in range(4):
            model.zero_grad()
            model(torch.ones(3)).square().sum().backward()
            for optimizer in optimizers:
                optimizer.step()
        return model

    def optimizers_for(model):
        optimizer = make(model.parameters())
        is_lookahead = isinstance(optimizer, LookaheadMinmax)
        return [optim.SGD(model.parameters(), 0.1), optimizer] if is_lookahead else [optimizer]

    lazy = nn.LazyLinear(2)
    optimizers = optimizers_for(lazy)
    optimizers[-1].load_state_dict(optimizers[-1].state_dict())
    lazy(torch.ones(3))
    plain = copy.deepcopy(lazy)
    assert_same(train(lazy, optimizers), train(plain, optimizers_for(plain)))


MASKED = {
    "decay": lambda params: FOGDAVI(params, lr=0.1, weight_decay=0.1, decoupled_weight_decay=True),
    "compiled decay": lambda params: FOGDAVI(params, 0.1, weight_decay=0.1, decoupled_weight_decay=True, compile=True),
    "adamw": lambda params: FOGDAVI(optim.AdamW(params, 0.1, BETAS)),
    "half-open box": lambda params: FOGDAVI(params, lr=0.1, constraint=Box(high=0.4)),
    "extra": lambda params: ExtraAdam(params, lr=0.1),
    "capturable extra": lambda params: ExtraAdam(params, lr=0.1, capturable=True),
    "lookahead": lambda params: LookaheadMinmax(params, k=2, alpha=1),
    "nested": lambda params: LookaheadMinmax(params, k=2, outer_k=4, capturable=True),
}


@pytest.mark.usefixtures("_without_the_compiler")
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("make", MASKED.values(), ids=MASKED)
def test_an_infinite_weight_stays_a_mask_and_disturbs_nothing(make, dtype):
    def trained_logits(values):
        logits = torch.tensor(values, dtype=dtype, requires_grad=True)
        optimizer = make([logits])
        for _ in range(5):
            logits.grad = logits.detach().exp()
            logits.data -= 0.1 * logits.grad
            optimizer.step()
        if isinstance(optimizer, FOGDAVI):
            optimizer.eval()
            optimizer.train()
        assert all(value.isfinite().all() for key, value in optimizer.state[logits].items() if key.endswith("offset"))
        return logits.tolist()

    assert trained_logits([0.5, 0.1, -math.inf]) == pytest.approx([*trained_logits([0.5, 0.1]), -math.inf])

"""A step that raises changes nothing, and loss scaling is right or explained."""

import copy
import math
import warnings

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins import MixedPrecision
from torch import optim
from torch.testing import assert_close

from fogda_torch import FOGDAVI, ExtraAdam, FogdaWarning, LookaheadMinmax
from fogda_torch.optim import _torch_private
from tests.optim.table import (
    OPTIMIZERS,
    SHORT,
    assert_same,
    loss_of,
    model_after,
    network,
    run,
    trained,
)


class Failing:
    """A projection that raises once, at the call that it is told."""

    def __init__(self):
        self.calls_left = math.inf

    def __call__(self, x):
        self.calls_left -= 1
        if self.calls_left == 0:
            raise KeyboardInterrupt
        return x.clamp(-0.4, 0.4)


@pytest.mark.usefixtures("_without_the_compiler")
@pytest.mark.parametrize("steps_before", [0, 3])
@pytest.mark.parametrize(
    "wrap",
    [
        lambda groups: FOGDAVI(groups, lr=0.01, **SHORT),
        lambda groups: FOGDAVI(groups, lr=0.01, compile=True, **SHORT),
        lambda groups: FOGDAVI(optim.SGD(groups, lr=0.01, momentum=0.5, dampening=0.5), **SHORT),
    ],
    ids=["default", "compiled", "wrapped"],
)
def test_a_projection_that_raises_at_any_call_changes_nothing(wrap, steps_before):
    def make(params, projection):
        first, second, *others = params
        return wrap([{"params": [first, second]}, {"params": others, "constraint": projection}])

    projection = Failing()
    expected, _ = trained(lambda params: make(params, projection), steps_before + 2)
    model, optimizer = trained(lambda params: make(params, projection), steps_before)
    failures = 0
    while True:
        projection.calls_left = failures + 1
        try:
            run(model, optimizer, 1)
        except KeyboardInterrupt:
            failures += 1
        else:
            break
    projection.calls_left = math.inf
    assert failures > 0
    assert_same(run(model, optimizer, 1), expected)


def test_a_wrapped_optimizer_that_raises_leaves_weights_and_gradients_as_they_were():
    model = network(torch.bfloat16)
    adam = optim.Adam(model.parameters(), betas=(0.5, 0.9), weight_decay=0.1)
    optimizer = FOGDAVI(adam)
    run(model, optimizer, 2)
    weights = [param.detach().clone() for param in model.parameters()]
    grads = [param.grad.clone() for param in model.parameters()]
    adam.register_step_post_hook(lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        optimizer.step()
    assert_close(list(model.parameters()), weights, atol=0, rtol=0)
    assert_close([param.grad for param in model.parameters()], grads, atol=0, rtol=0)


@pytest.mark.parametrize(
    ("name", "option", "value"),
    [
        ("default", "n", 0),
        ("default", "alpha", None),
        ("default", "betas", (1.0, 0.9)),
        ("default", "lr", math.nan),
        ("default", "constraint", "simplex"),
        ("sgd", "n", 0),
        ("extra", "eps", "1e-8"),
        ("lookahead", "k", 0),
    ],
)
def test_a_bad_setting_in_a_later_group_is_refused_before_anything_moves(name, option, value):
    model = network()
    optimizer = OPTIMIZERS[name]([{"params": model[0].parameters()}, {"params": model[2].parameters()}])
    run(model, optimizer, 5)
    weights = copy.deepcopy(model)
    state = copy.deepcopy(optimizer.state_dict()["state"])
    optimizer.param_groups[1][option] = value
    with pytest.raises(ValueError, match=option):
        optimizer.step()
    assert_same(model, weights)
    assert_close(optimizer.state_dict()["state"], state, atol=0, rtol=0)


def play_under_a_scaler(x, y, optimizers, calls):
    """min_x max_y xy, where y's gradient overflows once."""
    scaler = torch.amp.GradScaler("cpu")
    for call in range(calls):
        x.grad = None
        y.grad = None
        scaler.scale(x * y).backward()
        if call == 3:
            y.grad.fill_(math.inf)
        for optimizer in optimizers:
            scaler.step(optimizer)
        scaler.update()


def test_two_extra_adams_under_a_scaler_are_told_what_to_do_and_that_works():
    x = torch.ones((), requires_grad=True)
    y = torch.ones((), requires_grad=True)
    with pytest.warns(FogdaWarning, match="GradScaler") as seen:
        play_under_a_scaler(x, y, [ExtraAdam([x]), ExtraAdam([y], maximize=True)], calls=3)
    assert len(seen) == 1

    joint = ExtraAdam([{"params": [x]}, {"params": [y], "maximize": True}], lr=0.1, betas=(0, 0.999))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        play_under_a_scaler(x, y, [joint], calls=801)
    assert math.hypot(x.item(), y.item()) < 1e-3


def test_a_scaler_does_not_unscale_the_gradients_again_for_lookahead():
    x = torch.ones((), requires_grad=True)
    scaler = torch.amp.GradScaler("cpu")
    scaler.scale(3 * x).backward()
    for optimizer in (optim.SGD([x], lr=1), LookaheadMinmax([x], k=1)):
        scaler.step(optimizer)
    assert x.grad.item() == 3
    assert x.item() == -0.5


@pytest.mark.filterwarnings("ignore")
def test_lookahead_under_lightnings_loss_scaling_says_what_to_do_and_that_works():
    class Module(pl.LightningModule):
        def __init__(self, step_slow):
            super().__init__()
            self.model = network()
            self.automatic_optimization = False
            self.step_slow = step_slow

        def configure_optimizers(self):
            return [optim.SGD(self.parameters(), lr=0.1), LookaheadMinmax(self.parameters(), k=3)]

        def training_step(self, _):
            fast, slow = self.optimizers()
            self.manual_backward(loss_of(self.model))
            fast.step()
            fast.zero_grad()
            self.step_slow(slow)

    def fit(step_slow):
        module = Module(step_slow)
        precision = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=16.0))
        pl.Trainer(accelerator="cpu", max_epochs=1, barebones=True, plugins=precision).fit(module, range(6))
        return module.model

    with pytest.raises(RuntimeError, match=r"lookahead\.optimizer\.step\(\)"):
        fit(lambda slow: slow.step())
    model = fit(lambda slow: slow.optimizer.step())
    assert_close(model.state_dict(), model_after(OPTIMIZERS["lookahead"], 6).state_dict(), atol=2e-3, rtol=0)


@pytest.mark.parametrize("event", ["state_dict_pre", "state_dict_post", "load_state_dict_pre", "load_state_dict_post"])
def test_torch_still_keeps_its_hooks_where_we_look(event):
    optimizer = optim.SGD(network().parameters())
    getattr(optimizer, f"register_{event}_hook")(print)
    assert _torch_private.hooks(optimizer, event) == [print]

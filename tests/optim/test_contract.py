"""What torch.optim promises: the table of optimizers, crossed with what programs and tools do with Adam."""

import copy
import inspect
import math
import warnings

import pytest
import torch
from torch import nn, optim
from torch.optim import lr_scheduler
from torch.optim.optimizer import register_optimizer_step_post_hook
from torch.testing import assert_close

from fogda_torch import FOGDAVI, LookaheadMinmax
from tests.optim.table import (
    FOGDAS,
    allow_high_momentum,
    assert_same,
    each_fogda,
    each_mover,
    each_optimizer,
    loss_of,
    model_after,
    network,
    run,
    state_values,
    trained,
)

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.usefixtures("_on_device")]


def wraps_another(optimizer):
    return isinstance(optimizer, FOGDAVI) and optimizer._stepper.wraps


@each_optimizer
def test_a_hook_fires_once_a_step(make):
    model, optimizer = trained(make, 0)
    seen = []
    optimizer.register_step_pre_hook(lambda *_: seen.append("pre"))
    optimizer.register_step_post_hook(lambda *_: seen.append("post"))

    def after_any_step(stepped, *_):
        if stepped is optimizer:
            seen.append("global")

    with register_optimizer_step_post_hook(after_any_step):
        run(model, optimizer, 2)
    assert seen == ["pre", "post", "global"] * 2


@each_optimizer
def test_the_closure_runs_once_first_and_with_gradients(make):
    model, optimizer = trained(make, 2)
    expected = loss_of(model).item()
    losses = []

    def closure():
        losses.append(loss_of(model))
        losses[-1].backward()
        return losses[-1]

    with torch.no_grad():
        assert optimizer.step(closure) is losses[0]
    assert [loss.item() for loss in losses] == [expected]


@each_optimizer
def test_storage_and_gradients_are_untouched(make):
    model, optimizer = trained(make, 2)
    addresses = [param.data_ptr() for param in model.parameters()]
    grads = [param.grad.clone() for param in model.parameters()]
    optimizer.step()
    assert [param.data_ptr() for param in model.parameters()] == addresses
    assert_close([param.grad for param in model.parameters()], grads, atol=0, rtol=0)


@each_optimizer
def test_frozen_parameters_do_not_drift(make):
    model, optimizer = trained(make, 6)
    frozen = copy.deepcopy(model[0].requires_grad_(False))
    assert_same(run(model, optimizer, 7)[0], frozen)


@each_optimizer
def test_late_parameters_start_cleanly(make):
    model = network()
    optimizer = make(model[0].parameters())
    model[2].requires_grad_(False)
    run(model, optimizer, 6)
    model.zero_grad()
    model[0].requires_grad_(False)
    model[2].requires_grad_(True)
    twin = copy.deepcopy(model)
    optimizer.add_param_group({"params": model[2].parameters()})
    assert_same(run(model, optimizer, 7), run(twin, make(twin[2].parameters()), 7))


@each_fogda
def test_schedulers_work_before_and_after_a_load(make):
    model, optimizer = trained(make, 0)
    scheduler = lr_scheduler.LambdaLR(optimizer, lambda epoch: [1, 0.5, 0][epoch])
    run(model, optimizer, 1)
    scheduler.step()
    optimizer.load_state_dict(optimizer.state_dict())
    run(model, optimizer, 1)
    assert optimizer.state[model[0].weight]["fogda_direction"].any()
    scheduler.step()
    run(model, optimizer, 1)
    assert not optimizer.state[model[0].weight]["fogda_direction"].any()


@pytest.mark.parametrize(
    "schedule",
    [
        lambda o: lr_scheduler.OneCycleLR(o, 0.1, total_steps=10),
        lambda o: lr_scheduler.CosineAnnealingLR(o, 10),
        lambda o: lr_scheduler.LambdaLR(o, lambda step: step / 5),
    ],
)
def test_stock_schedulers_set_what_they_set_for_adam(schedule):
    allow_high_momentum()

    def reached(make):
        model = network()
        optimizer = make(model.parameters(), 0.01, (0.5, 0.9))
        scheduler = schedule(optimizer)
        for _ in range(5):
            run(model, optimizer, 1)
            scheduler.step()
        group = optimizer.param_groups[0]
        return {"lr": group["lr"], "betas": group["betas"], "step": optimizer.state[model[0].bias]["step"].item()}

    assert reached(FOGDAVI) == reached(optim.Adam)


@each_mover
def test_grad_scaler_unscales_once_and_a_skipped_step_changes_nothing(make):
    model, optimizer = trained(make, 0)
    scaler = torch.amp.GradScaler(model[0].weight.device.type, init_scale=1024)
    for factor in (math.inf, 1, 1, math.inf, 1, 1):
        optimizer.zero_grad()
        scaler.scale(loss_of(model) * factor).backward()
        scaler.step(optimizer)
        scaler.update()
    assert_same(model, model_after(make, 4))


@pytest.mark.parametrize("name", ["Adadelta", "Adafactor", "Adagrad", "Adamax", "ASGD", "NAdam", "RAdam", "Rprop"])
def test_any_stock_optimizer_can_be_wrapped(name):
    allow_high_momentum()
    kind = getattr(optim, name)
    # With α = ∞ the first step is the wrapped optimizer's own.
    model, optimizer = trained(lambda p: FOGDAVI(kind(p), alpha=math.inf), 1)
    assert_close(model.state_dict(), model_after(kind, 1).state_dict())
    assert loss_of(run(model, optimizer, 10)) < loss_of(network())


@each_optimizer
def test_tools_can_read_groups_defaults_and_the_signature(make):
    _, optimizer = trained(make, 1)
    assert all("lr" in group and group["lr"] > 0 for group in optimizer.param_groups)
    assert "fogda_format" not in optimizer.defaults
    assert type(optimizer).__name__ in repr(optimizer)
    arguments = inspect.signature(type(optimizer)).parameters
    if not isinstance(optimizer, LookaheadMinmax):
        assert inspect.signature(optim.Adam).parameters.keys() <= arguments.keys()
    if not wraps_another(optimizer):
        again = model_after(lambda params: type(optimizer)(params, **copy.deepcopy(optimizer).defaults), 4)
        assert_same(again, model_after(make, 4))


@each_optimizer
@pytest.mark.parametrize("default", [torch.bfloat16, torch.float64])
def test_nothing_depends_on_the_default_dtype_or_device(make, default):
    model = network()
    expected = model_after(make, 4)
    loss_of(model).backward()
    torch.set_default_dtype(default)
    try:
        # torch 2.7's own optimizers follow the default device.
        with torch.device("cpu" if make is FOGDAS["adam"] else "meta"):
            optimizer = make(model.parameters())
            run(model, optimizer, 4)
    finally:
        torch.set_default_dtype(torch.float32)
    assert_same(model, expected)
    if not wraps_another(optimizer):
        assert {value.dtype for value in state_values(optimizer)} == {torch.float32}


@each_optimizer
@pytest.mark.parametrize("how", ["load", "resize", "edit"])
def test_state_of_another_shape_is_refused_before_anything_moves(make, how):
    model, optimizer = trained(make, 2)
    bias = model[2].bias
    if how == "edit":
        state = optimizer.state[bias]
        shaped = [value for value in state.values() if value.ndim > 0]
        shaped[0].data = bias.new_zeros(1)
    else:
        bias.data = bias.new_zeros(50_000, 2)
        bias.grad = torch.ones_like(bias)
    before = copy.deepcopy(model)
    other = make(model.parameters())
    refusal = pytest.raises(ValueError, match="shape")
    if how == "load":
        with refusal:
            other.load_state_dict(optimizer.state_dict())
    else:
        with refusal:
            optimizer.step()
    assert_same(model, before)


@each_optimizer
@pytest.mark.parametrize(
    "change", [torch.Tensor.double, lambda x: x.t().contiguous().t(), lambda x: x.reshape(x.shape or 1)]
)
def test_state_of_another_dtype_or_layout_is_made_to_fit(make, change):
    model, optimizer = trained(make, 2)
    for state in optimizer.state.values():
        state.update({key: change(value) for key, value in state.items()})
    assert_close(run(model, optimizer, 3).state_dict(), model_after(make, 5).state_dict())


@each_optimizer
def test_parameters_that_are_slices_or_change_their_dtype(make):
    model = network()
    wide = torch.zeros(4, 6, device=model[0].weight.device)
    model[0].weight = nn.Parameter(wide[:, ::2].copy_(model[0].weight.detach()))
    optimizer = make(model.parameters())
    if not optimizer.defaults.get("fused"):  # torch's own fused kernel would misread the parameter
        assert_close(run(model, optimizer, 4).state_dict(), model_after(make, 4).state_dict())
        assert not wide[:, 1::2].any()
    model, optimizer = trained(make, 2)
    assert_close(run(model.double(), optimizer, 2).float().state_dict(), model_after(make, 4).state_dict())


@each_optimizer
def test_a_tensor_that_is_listed_twice_is_stepped_once_or_refused(make):
    warnings.filterwarnings("ignore", "optimizer contains a parameter group with duplicate")

    def with_the_first_twice(params):
        first, *others = params
        return make([first, *others, first])

    try:
        model = model_after(with_the_first_twice, 6)
    except ValueError as error:
        assert "listed twice" in str(error)  # noqa: PT017
    else:
        assert_same(model, model_after(make, 6))


@each_mover
def test_a_learning_rate_of_zero_moves_nothing(make):
    model, optimizer = trained(make, 6)
    lr = copy.copy(optimizer.param_groups[0]["lr"])
    frozen = copy.deepcopy(model)
    optimizer.param_groups[0]["lr"] = 0 * lr
    assert_same(run(model, optimizer, 4), frozen)
    optimizer.param_groups[0]["lr"] = lr
    assert not torch.equal(run(model, optimizer, 2)[0].weight, frozen[0].weight)


@each_optimizer
def test_a_backward_pass_through_weights_that_have_moved_is_refused(make):
    model, optimizer = trained(make, 5)
    stale = loss_of(model)
    optimizer.step()
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        stale.backward()


def test_a_sparse_gradient_is_refused_before_anything_moves():
    dense = nn.Parameter(torch.ones(2))
    table = nn.Embedding(3, 2, sparse=True)
    (table(torch.tensor([1])) * dense).sum().backward()
    with pytest.raises(RuntimeError, match="sparse"):
        FOGDAVI([dense, table.weight]).step()
    assert dense.tolist() == [1, 1]

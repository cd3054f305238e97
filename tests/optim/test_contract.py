"""What torch.optim promises: the table of optimizers, crossed with what programs and tools do with Adam."""

import copy
import inspect
import math
import pickle
import warnings

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn, optim
from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict, set_optimizer_state_dict
from torch.optim import lr_scheduler
from torch.optim.optimizer import register_optimizer_step_post_hook
from torch.testing import assert_close

from fogda_torch import FOGDAVI, ExtraAdam, LookaheadMinmax, OptimisticAdam
from fogda_torch.constraints import Box, Simplex
from tests.optim.table import FOGDAS, assert_same, both, fogda, loss_of, movers, network, run, through_a_file, trained

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.usefixtures("_on_device")]


@both
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_resumed_run_is_bit_identical(make, dtype):
    model, optimizer = trained(make, 2, dtype)
    resumed = copy.deepcopy(model)
    fresh = make(resumed.parameters())
    fresh.load_state_dict(through_a_file(optimizer.state_dict()))
    assert_same(run(resumed, fresh, 9), run(model, optimizer, 9))


@both
def test_loaded_state_is_independent_and_counts_exactly(make):
    source = trained(make, 4)[1].state_dict()
    before = copy.deepcopy(source)
    model, optimizer = trained(make, 0)
    optimizer.load_state_dict(source)
    run(model, optimizer, 3)
    assert_close(source["state"], before["state"], atol=0, rtol=0)
    assert source["param_groups"] == before["param_groups"]
    counts = [value for state in optimizer.state.values() for key, value in state.items() if key.endswith("_calls")]
    assert [count.item() for count in counts] == [7] * (0 if isinstance(optimizer, ExtraAdam) else 4)
    assert all(torch.is_tensor(value) for state in optimizer.state.values() for value in state.values())


@both
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda pair: pickle.loads(pickle.dumps(pair))])
def test_copies_carry_on_alike(make, clone):
    model, optimizer = trained(make, 2)
    twin, twins_optimizer = clone((model, optimizer))
    assert_same(run(twin, twins_optimizer, 5), run(model, optimizer, 5))


@both
def test_a_hook_fires_once_a_step(make):
    model, optimizer = trained(make, 0)
    seen = []
    optimizer.register_step_pre_hook(lambda *_: seen.append("pre"))
    optimizer.register_step_post_hook(lambda *_: seen.append("post"))
    with register_optimizer_step_post_hook(lambda stepped, *_: seen.extend(["global"] * (stepped is optimizer))):
        run(model, optimizer, 2)
    assert seen == ["pre", "post", "global"] * 2


@both
def test_the_closure_runs_once_first_and_with_gradients(make):
    model, optimizer = trained(make, 2)
    expected, losses = loss_of(model).item(), []

    def closure():
        losses.append(loss_of(model))
        losses[-1].backward()
        return losses[-1]

    with torch.no_grad():
        assert optimizer.step(closure) is losses[0]
    assert [loss.item() for loss in losses] == [expected]


@both
def test_storage_and_gradients_are_untouched(make):
    model, optimizer = trained(make, 2)
    before = [(param.data_ptr(), param.grad.clone()) for param in model.parameters()]
    optimizer.step()
    assert_close([(param.data_ptr(), param.grad) for param in model.parameters()], before, atol=0, rtol=0)


@both
def test_frozen_parameters_do_not_drift(make):
    model, optimizer = trained(make, 6)
    frozen = copy.deepcopy(model[0].requires_grad_(False))
    assert_same(run(model, optimizer, 7)[0], frozen)


@both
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


@both
def test_a_checkpointers_dummy_step_changes_nothing(make):
    model, optimizer = trained(make, 0)
    assert len(get_optimizer_state_dict(model, optimizer)["state"]) == 4
    assert_same(run(model, optimizer, 8), trained(make, 8)[0])

    resumed = copy.deepcopy(model)
    resumed.zero_grad()
    fresh = make(resumed.parameters())
    set_optimizer_state_dict(resumed, fresh, get_optimizer_state_dict(model, optimizer))
    assert_same(run(resumed, fresh, 4), trained(make, 12)[0])


@both
def test_state_from_a_later_format_or_other_shapes_is_refused(make):
    state = trained(make, 1)[1].state_dict()
    with pytest.raises(ValueError, match="same order"):
        make(list(network().parameters())[::-1]).load_state_dict(state)
    assert state["param_groups"][0]["fogda_format"] == 2
    state["param_groups"][0]["fogda_format"] = 3
    with pytest.raises(ValueError, match="upgrade"):
        trained(make, 0)[1].load_state_dict(state)


@fogda
def test_schedulers_work_before_and_after_a_load(make):
    model, optimizer = trained(make, 0)
    scheduler = lr_scheduler.LambdaLR(optimizer, lambda epoch: [1, 0.5, 0][epoch])
    run(model, optimizer, 1)
    scheduler.step()
    optimizer.load_state_dict(optimizer.state_dict())
    for expected_to_move in (True, False):
        run(model, optimizer, 1)
        assert optimizer.state[model[0].weight]["fogda_direction"].any() == expected_to_move
        if expected_to_move:
            scheduler.step()


@pytest.mark.parametrize(
    "schedule",
    [
        lambda o: lr_scheduler.OneCycleLR(o, 0.1, total_steps=10),
        lambda o: lr_scheduler.CosineAnnealingLR(o, 10),
        lambda o: lr_scheduler.LambdaLR(o, lambda step: step / 5),
    ],
)
def test_stock_schedulers_set_what_they_set_for_adam(schedule):
    seen = []
    for make in (FOGDAVI, optim.Adam):
        model = network()
        optimizer = make(model.parameters(), 0.01, (0.5, 0.9))
        scheduler = schedule(optimizer)
        for _ in range(5):
            run(model, optimizer, 1)
            scheduler.step()
        group = optimizer.param_groups[0]
        seen.append((group["lr"], group["betas"], optimizer.state[model[0].bias]["step"].item()))
    assert seen[0] == seen[1]


@movers
def test_grad_scaler_unscales_once_and_a_skipped_step_changes_nothing(make):
    model, optimizer = trained(make, 0)
    scaler = torch.amp.GradScaler(model[0].weight.device.type, init_scale=1024)
    for factor in (math.inf, 1, 1, math.inf, 1, 1):
        optimizer.zero_grad()
        scaler.scale(loss_of(model) * factor).backward()
        scaler.step(optimizer)
        scaler.update()
    assert_same(model, trained(make, 4)[0])


@pytest.mark.parametrize("name", ["Adadelta", "Adafactor", "Adagrad", "Adamax", "ASGD", "NAdam", "RAdam", "Rprop"])
def test_any_stock_optimizer_can_be_wrapped(name):
    kind = getattr(optim, name)
    # With α = ∞ the first step is the wrapped optimizer's own.
    model, optimizer = trained(lambda p: FOGDAVI(kind(p), alpha=math.inf), 1)
    assert_close(model.state_dict(), trained(kind, 1)[0].state_dict())
    assert loss_of(run(model, optimizer, 10)) < loss_of(network())


@both
def test_tools_can_read_groups_defaults_and_the_signature(make):
    _, optimizer = trained(make, 1)
    assert all("lr" in group and group["lr"] > 0 for group in optimizer.param_groups)
    assert "fogda_format" not in optimizer.defaults
    assert type(optimizer).__name__ in repr(optimizer)
    arguments = inspect.signature(type(optimizer)).parameters
    if not isinstance(optimizer, LookaheadMinmax):
        assert inspect.signature(optim.Adam).parameters.keys() <= arguments.keys()
    if not getattr(getattr(optimizer, "_stepper", None), "wraps", False):
        again = trained(lambda params: type(optimizer)(params, **copy.deepcopy(optimizer).defaults), 4)
        assert_same(again[0], trained(make, 4)[0])


@both
@pytest.mark.parametrize("default", [torch.bfloat16, torch.float64])
def test_nothing_depends_on_the_default_dtype_or_device(make, default):
    model, expected = network(), trained(make, 4)[0]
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
    if not isinstance(optimizer, FOGDAVI) or not optimizer._stepper.wraps:
        assert {value.dtype for state in optimizer.state.values() for value in state.values()} == {torch.float32}


@both
@pytest.mark.parametrize("how", ["load", "resize", "edit"])
def test_state_of_another_shape_is_refused_before_anything_moves(make, how):
    model, optimizer = trained(make, 2)
    bias = model[2].bias
    if how == "edit":
        state = optimizer.state[bias]
        state[next(key for key in state if state[key].ndim)].data = bias.new_zeros(1)
    else:
        bias.data = bias.new_zeros(50_000, 2)
        bias.grad = torch.ones_like(bias)
    before, other = copy.deepcopy(model), make(model.parameters())
    with pytest.raises(ValueError, match="but its parameter has shape"):
        other.load_state_dict(optimizer.state_dict()) if how == "load" else optimizer.step()
    assert_same(model, before)


@both
@pytest.mark.parametrize(
    "change", [torch.Tensor.double, lambda x: x.t().contiguous().t(), lambda x: x.reshape(x.shape or 1)]
)
def test_state_of_another_dtype_or_layout_is_made_to_fit(make, change):
    model, optimizer = trained(make, 2)
    for state in optimizer.state.values():
        state.update({key: change(value) for key, value in state.items()})
    assert_close(run(model, optimizer, 3).state_dict(), trained(make, 5)[0].state_dict())


@both
def test_parameters_that_are_slices_or_change_their_dtype(make):
    model = network()
    wide = torch.zeros(4, 6, device=model[0].weight.device)
    model[0].weight = nn.Parameter(wide[:, ::2].copy_(model[0].weight.detach()))
    if not (optimizer := make(model.parameters())).defaults.get("fused") or not isinstance(optimizer, FOGDAVI):
        assert_close(run(model, optimizer, 4).state_dict(), trained(make, 4)[0].state_dict())
        assert not wide[:, 1::2].any()
    model, optimizer = trained(make, 2)
    assert_close(run(model.double(), optimizer, 2).float().state_dict(), trained(make, 4)[0].state_dict())


@both
def test_a_tensor_that_is_listed_twice_is_stepped_once_or_refused(make):
    warnings.filterwarnings("ignore", "optimizer contains a parameter group with duplicate")
    try:
        model = trained(lambda params: make([*(params := list(params)), params[0]]), 6)[0]
    except ValueError as error:
        assert "listed twice" in str(error)  # noqa: PT017
    else:
        assert_same(model, trained(make, 6)[0])


@movers
def test_a_rate_of_zero_moves_nothing(make):
    model, optimizer = trained(make, 6)
    rate, frozen = copy.copy(optimizer.param_groups[0]["lr"]), copy.deepcopy(model)
    optimizer.param_groups[0]["lr"] = 0 * rate
    assert_same(run(model, optimizer, 4), frozen)
    optimizer.param_groups[0]["lr"] = rate
    assert not torch.equal(run(model, optimizer, 2)[0].weight, frozen[0].weight)


@both
def test_hooks_on_saving_and_loading_run_once_and_before_the_checks(make):
    model, seen = network(), []
    run(model, small := make(model[0].parameters()), 2)
    small.register_state_dict_pre_hook(lambda _: seen.append("pre"))
    small.register_state_dict_post_hook(lambda _, saved: saved | {"note": 1})
    grown = make(model.parameters())
    grown.register_load_state_dict_pre_hook(
        lambda _, s: s | {"param_groups": [s["param_groups"][0] | {"params": [0, 1, 2, 3]}]}
    )
    grown.register_load_state_dict_post_hook(lambda loaded: seen.append(loaded))
    grown.load_state_dict(saved := small.state_dict())
    assert (seen, saved["note"]) == (["pre", grown], 1)
    assert_close(grown.state[model[0].bias], small.state[model[0].bias], check_device=False)
    assert run(model, grown, 2)[2].weight.isfinite().all()


@both
def test_a_backward_pass_through_weights_that_have_moved_is_refused(make):
    model, optimizer = trained(make, 5)
    stale = loss_of(model)
    optimizer.step()
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        stale.backward()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("order", ["load, wrap", "wrap, load", "through adam"])
def test_state_moves_whole_between_adam_and_fogda(order, dtype):
    # From torch 2.16, a bare Adam says that it casts our counter to bfloat16. Its own count then makes that good.
    warnings.filterwarnings("ignore", "Optimizer.load_state_dict currently casts", FutureWarning)

    def wrapped(adam):
        return FOGDAVI(adam, alpha=5, n=1, constraint=Box(-0.4, 0.4))

    model, optimizer = trained(lambda params: wrapped(optim.Adam(params)), 259, dtype)
    twin = copy.deepcopy(model)
    adam, saved = optim.Adam(twin.parameters()), through_a_file(optimizer.state_dict())
    moved = wrapped(adam) if order == "wrap, load" else None
    adam.load_state_dict(saved)
    if order == "through adam":
        (moved := wrapped(optim.Adam(twin.parameters()))).load_state_dict(adam.state_dict())
    assert_same(run(twin, moved := moved or wrapped(adam), 3), run(model, optimizer, 3))
    assert moved.k == optimizer.k


@pytest.mark.parametrize("make", [FOGDAVI, ExtraAdam, OptimisticAdam, lambda params: FOGDAVI(optim.Adam(params))])
def test_adams_distributed_checkpoint_keeps_its_moments(make, tmp_path):
    warnings.simplefilter("ignore")
    model, adam = trained(optim.Adam, 10)
    model.zero_grad()
    dcp.save(get_optimizer_state_dict(model, adam), checkpoint_id=tmp_path)
    saved = get_optimizer_state_dict(model, optimizer := make(model.parameters()))
    dcp.load(saved, checkpoint_id=tmp_path, planner=dcp.DefaultLoadPlanner(allow_partial_load=True))
    set_optimizer_state_dict(model, optimizer, saved)
    reference = copy.deepcopy((model, adam))
    assert_close(run(model, optimizer, 1).state_dict(), run(*reference, 1).state_dict())
    assert optimizer.state[model[0].bias]["step"] == 11


class Slowing(optim.SGD):
    """Like timm's Lookahead, it saves more than torch's state, and drops entries that it does not know."""

    count = 0

    def step(self):
        self.count += 1
        self.param_groups[0]["lr"] = 0.1 / self.count
        super().step()

    def state_dict(self):
        return super().state_dict() | {"count": self.count, "state": {}}

    def load_state_dict(self, saved):
        self.count = saved["count"]
        super().load_state_dict(saved)


def test_a_wrapped_optimizers_own_saving_is_used():
    test_a_resumed_run_is_bit_identical(lambda params: FOGDAVI(Slowing(params), n=1), torch.float32)


@pytest.mark.parametrize(("total", "n"), [(500_000, 1000), (20_000, 40), (100, 1)])
def test_total_steps_keeps_the_papers_proportion(total, n):
    assert FOGDAVI(network().parameters(), total_steps=total).param_groups[0]["n"] == n


def test_groups_have_their_own_settings():
    settings = [{"lr": 0.1, "alpha": 3, "n": 1, "maximize": True}, {"lr": 0.01, "n": 2, "constraint": Simplex()}]
    together, apart = network(), network()
    joint = FOGDAVI([{"params": together[i].parameters(), **own} for i, own in zip((0, 2), settings)])
    separate = [FOGDAVI(apart[i].parameters(), **own) for i, own in zip((0, 2), settings)]
    for _ in range(5):
        run(together, joint, 1)
        apart.zero_grad()
        loss_of(apart).backward()
        for optimizer in separate:
            optimizer.step()
    assert_same(together, apart)


def test_rmsprop_keeps_its_own_alpha():
    group = FOGDAVI(optim.RMSprop(network().parameters(), alpha=0.9), alpha=7).param_groups[0]
    assert (group["alpha"], group["fogda_alpha"]) == (0.9, 7)


def test_adams_own_state_loads_and_a_lost_constraint_is_named():
    model, adam = trained(lambda p: optim.Adam(p, lr=0.01), 3)
    optimizer = FOGDAVI(model.parameters(), alpha=7)
    optimizer.load_state_dict(adam.state_dict())
    run(model, optimizer, 2)
    state = optimizer.state[model[0].bias]
    assert (state["step"], state["fogda_calls"], optimizer.param_groups[0]["alpha"]) == (5, 2, 7)
    with pytest.raises(ValueError, match="constraint Simplex"):
        optimizer.load_state_dict(trained(FOGDAS["simplex"], 1)[1].state_dict())


@pytest.mark.parametrize(("constraint", "extra"), [(None, 2), (Simplex(), 3)])
def test_the_state_adds_two_tensors_or_three(constraint, extra):
    def tensors(make):
        return sum(value.ndim > 0 for value in trained(make, 2)[1].state_dict()["state"][0].values())

    assert tensors(lambda p: FOGDAVI(p, constraint=constraint)) == tensors(optim.Adam) + extra


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda p: FOGDAVI(p, alpha=2), "alpha must be a number above 2"),
        (lambda p: FOGDAVI(p, alpha=math.nan), "alpha"),
        (lambda p: FOGDAVI(p, n=0), "n must"),
        (lambda p: FOGDAVI(p, n=1.5), "n must"),
        (lambda p: FOGDAVI(p, lr=math.nan), "learning rate"),
        (lambda p: FOGDAVI([{"params": p, "lr": math.nan}]), "lr must"),
        (lambda p: FOGDAVI([{"params": p, "alpha": 1}]), "alpha"),
        (lambda p: FOGDAVI([{"params": p, "momentum": 0.9}]), "ignored"),
        (lambda p: FOGDAVI(p[:1]).add_param_group({"params": p[1:], "n": -1}), "n must"),
        (lambda p: FOGDAVI(optim.SGD(p), lr=0.1), "lr would be ignored"),
        (lambda p: FOGDAVI(optim.SGD(p), maximize=True), "maximize would be ignored"),
        (lambda p: FOGDAVI(optim.SGD(p), compile=True), "compile"),
        (lambda p: FOGDAVI(p, compile=True, fused=True), "ignored"),
        (lambda p: FOGDAVI(p, differentiable=True), "outside autograd"),
        (lambda p: FOGDAVI(p, n=3, total_steps=100), "one of the two"),
        (lambda p: FOGDAVI(p, total_steps=0), "total_steps must"),
        (lambda p: (FOGDAVI(base := optim.SGD(p)), FOGDAVI(base)), "already"),
        (lambda p: FOGDAVI(p).load_state_dict(optim.RMSprop(p).state_dict()), "another kind"),
        (lambda p: ExtraAdam([{"params": p, "constraint": Box()}]), "ignore the constraint"),
        (lambda p: LookaheadMinmax(p, k=2, outer_k=5), "multiple of k"),
        (lambda p: LookaheadMinmax(p, alpha=0), "alpha"),
        (lambda p: FOGDAVI(optim.LBFGS(p)), "several times"),
        (lambda p: FOGDAVI(optim.SparseAdam(p)), "sparse"),
        (lambda p: FOGDAVI(FOGDAVI(p)), "already"),
        (lambda p: FOGDAVI(optim.RMSprop([{"params": p, "alpha": 50}])), "fogda_alpha"),
        (lambda p: FOGDAVI(optim.Adagrad(p), constraint=Simplex()), "wrong point"),
        (lambda p: FOGDAVI(optim.RMSprop(p, momentum=0.9), constraint=Simplex()), "with momentum"),
        (lambda p: FOGDAVI(p, constraint="simplex"), "constraint must"),
        (lambda p: FOGDAVI(p, constraint=Box(torch.zeros(7), 1)), "broadcast"),
        (lambda p: LookaheadMinmax(p, k=0), "k must"),
        (lambda p: LookaheadMinmax(p, alpha=math.nan), "alpha"),
        (lambda p: LookaheadMinmax([{"params": p, "lr": 0.1}]), "ignore lr"),
        (lambda p: LookaheadMinmax(optim.Adam(p)), "not an optimizer"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build(list(network().parameters()))


def test_a_sparse_gradient_is_refused_before_anything_moves():
    dense, table = nn.Parameter(torch.ones(2)), nn.Embedding(3, 2, sparse=True)
    (table(torch.tensor([1])) * dense).sum().backward()
    with pytest.raises(RuntimeError, match="sparse"):
        FOGDAVI([dense, table.weight]).step()
    assert dense.tolist() == [1, 1]

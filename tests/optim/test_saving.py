"""Saving, loading and copying: an optimizer goes on exactly, and refuses a state that is not its own."""

import copy
import pickle
import warnings

import numpy as np
import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import optim
from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict, set_optimizer_state_dict
from torch.testing import assert_close

from fogda_torch import FOGDAVI, ExtraAdam, LookaheadMinmax, OptimisticAdam
from fogda_torch.constraints import Box, Simplex
from tests.optim.table import (
    FOGDAS,
    allow_high_momentum,
    assert_same,
    each_optimizer,
    model_after,
    network,
    run,
    state_after,
    state_values,
    through_a_file,
    trained,
)

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.usefixtures("_on_device")]


@each_optimizer
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_resumed_run_is_bit_identical(make, dtype):
    model, optimizer = trained(make, 2, dtype)
    resumed = copy.deepcopy(model)
    fresh = make(resumed.parameters())
    fresh.load_state_dict(through_a_file(optimizer.state_dict()))
    assert_same(run(resumed, fresh, 9), run(model, optimizer, 9))


@each_optimizer
def test_loaded_state_is_independent_and_counts_exactly(make):
    source = state_after(make, 4)
    before = copy.deepcopy(source)
    model, optimizer = trained(make, 0)
    optimizer.load_state_dict(source)
    run(model, optimizer, 3)
    assert_close(source["state"], before["state"], atol=0, rtol=0)
    assert source["param_groups"] == before["param_groups"]
    expected_counts = [] if isinstance(optimizer, ExtraAdam) else [7]
    for param in model.parameters():
        counts = [value.item() for key, value in optimizer.state[param].items() if key.endswith("_calls")]
        assert counts == expected_counts
    assert all(torch.is_tensor(value) for value in state_values(optimizer))


@each_optimizer
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda pair: pickle.loads(pickle.dumps(pair))])
def test_copies_carry_on_alike(make, clone):
    model, optimizer = trained(make, 2)
    twin, twins_optimizer = clone((model, optimizer))
    assert_same(run(twin, twins_optimizer, 5), run(model, optimizer, 5))


@each_optimizer
def test_the_dummy_step_of_distributed_checkpointing_changes_nothing(make):
    model, optimizer = trained(make, 0)
    assert len(get_optimizer_state_dict(model, optimizer)["state"]) == 4
    assert_same(run(model, optimizer, 8), model_after(make, 8))

    resumed = copy.deepcopy(model)
    resumed.zero_grad()
    fresh = make(resumed.parameters())
    set_optimizer_state_dict(resumed, fresh, get_optimizer_state_dict(model, optimizer))
    assert_same(run(resumed, fresh, 4), model_after(make, 12))


@each_optimizer
def test_state_from_a_later_format_or_other_shapes_is_refused(make):
    state = state_after(make, 1)
    with pytest.raises(ValueError, match="shape"):
        make(list(network().parameters())[::-1]).load_state_dict(state)
    assert state["param_groups"][0]["fogda_format"] == 2
    state["param_groups"][0]["fogda_format"] = 3
    with pytest.raises(ValueError, match="format 3"):
        make(network().parameters()).load_state_dict(state)


@each_optimizer
def test_hooks_on_saving_and_loading_run_once_and_before_the_checks(make):
    def add_the_other_layer(_, saved):
        (group,) = saved["param_groups"]
        return saved | {"param_groups": [group | {"params": [0, 1, 2, 3]}]}

    seen = []
    model = network()
    small = make(model[0].parameters())
    run(model, small, 2)
    small.register_state_dict_pre_hook(lambda _: seen.append("pre"))
    small.register_state_dict_post_hook(lambda _, saved: saved | {"note": 1})
    grown = make(model.parameters())
    grown.register_load_state_dict_pre_hook(add_the_other_layer)
    grown.register_load_state_dict_post_hook(seen.append)

    saved = small.state_dict()
    grown.load_state_dict(saved)
    assert seen == ["pre", grown]
    assert saved["note"] == 1
    assert_close(grown.state[model[0].bias], small.state[model[0].bias], check_device=False)
    assert run(model, grown, 2)[2].weight.isfinite().all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("order", ["load, wrap", "wrap, load", "through adam"])
def test_state_moves_whole_between_adam_and_fogda(order, dtype):
    # From torch 2.16, a bare Adam says that it casts our counter to bfloat16. Its own count then makes that good.
    warnings.filterwarnings("ignore", "Optimizer.load_state_dict currently casts", FutureWarning)

    allow_high_momentum()

    def wrapped(adam):
        return FOGDAVI(adam, alpha=5, n=1, constraint=Box(-0.4, 0.4))

    model, optimizer = trained(lambda params: wrapped(optim.Adam(params)), 259, dtype)
    twin = copy.deepcopy(model)
    adam = optim.Adam(twin.parameters())
    saved = through_a_file(optimizer.state_dict())
    if order == "load, wrap":
        adam.load_state_dict(saved)
        moved = wrapped(adam)
    elif order == "wrap, load":
        moved = wrapped(adam)
        adam.load_state_dict(saved)
    else:
        adam.load_state_dict(saved)
        moved = wrapped(optim.Adam(twin.parameters()))
        moved.load_state_dict(adam.state_dict())
    assert_same(run(twin, moved, 3), run(model, optimizer, 3))
    assert moved.k == optimizer.k


@pytest.mark.parametrize("make", [FOGDAVI, ExtraAdam, OptimisticAdam, lambda params: FOGDAVI(optim.Adam(params))])
def test_adams_distributed_checkpoint_keeps_its_moments(make, tmp_path):
    warnings.simplefilter("ignore")
    model, adam = trained(optim.Adam, 10)
    model.zero_grad()
    dcp.save(get_optimizer_state_dict(model, adam), checkpoint_id=tmp_path)
    optimizer = make(model.parameters())
    saved = get_optimizer_state_dict(model, optimizer)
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


def test_adams_own_state_loads_and_a_lost_constraint_is_named():
    allow_high_momentum()
    model, adam = trained(lambda p: optim.Adam(p, lr=0.01), 3)
    optimizer = FOGDAVI(model.parameters(), alpha=7)
    optimizer.load_state_dict(adam.state_dict())
    run(model, optimizer, 2)
    state = optimizer.state[model[0].bias]
    assert state["step"] == 5
    assert state["fogda_calls"] == 2
    assert optimizer.param_groups[0]["alpha"] == 7
    with pytest.raises(ValueError, match="Simplex"):
        optimizer.load_state_dict(state_after(FOGDAS["simplex"], 1))


@pytest.mark.parametrize(("constraint", "extra"), [(None, 2), (Simplex(), 3)])
def test_the_state_adds_two_tensors_or_three(constraint, extra):
    def tensors(make):
        return sum(value.ndim > 0 for value in state_after(make, 2)["state"][0].values())

    assert tensors(lambda p: FOGDAVI(p, constraint=constraint)) == tensors(optim.Adam) + extra


def test_lookaheads_periods_are_saved_as_plain_numbers(tmp_path):
    optimizer = LookaheadMinmax([torch.zeros(1, requires_grad=True)], k=np.int64(2), outer_k=np.int64(4))
    torch.save(optimizer.state_dict(), tmp_path / "state.pt")
    (group,) = torch.load(tmp_path / "state.pt", weights_only=True)["param_groups"]
    assert (group["k"], group["outer_k"]) == (2, 4)

"""Started by test_ecosystem.py. Each rank trains on half of a batch, and compares with one process on all of it."""

import re
import sys
import warnings
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import compile as trace
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_state_dict,
    set_model_state_dict,
    set_optimizer_state_dict,
    set_state_dict,
)
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

from fogda_torch import FOGDAVI, FogdaWarning, LookaheadMinmax
from fogda_torch.constraints import Box, Simplex
from tests.optim.table import MOVERS, network, through_a_file
from tests.processes import ROOT
from tests.ranks import run_on_two_ranks

BATCH = torch.linspace(-1, 1, 24, dtype=torch.float64).view(8, 3)


def boxed(params):
    first, *others = params
    bounds = torch.linspace(0.1, 0.5, 12).view(4, 3)
    return FOGDAVI([{"params": [first], "constraint": Box(-bounds, bounds)}, {"params": others}], lr=0.01, n=2)


def build(make, wrap):
    model = wrap(network(torch.float64))
    return model, [make(model.parameters()), LookaheadMinmax(model.parameters(), k=3)]


def whole(param):
    return param.full_tensor() if hasattr(param, "full_tensor") else param


def train(model, optimizers, batch, steps):
    """Take these steps, and return a copy of the parameters: of z, where the optimizer has one."""
    for _ in range(steps):
        model.zero_grad()
        (model(batch) - 1).square().mean().backward()
        for optimizer in optimizers:
            optimizer.step()
    model.zero_grad()
    with getattr(optimizers[0], "last_iterate", nullcontext)():
        return [whole(param).detach().clone() for param in model.parameters()]


def state_of(model, optimizers):
    fast, slow = optimizers
    weights, fast_state = get_state_dict(model, fast)
    _, slow_state = get_state_dict(model, slow)
    return {"model": weights, "0": fast_state, "1": slow_state}


def in_half_precision(sharded):
    """Both ranks take the whole batch, so that their mean gradient has no rounding of its own."""

    def make(params):
        return FOGDAVI(params, lr=0.01, weight_decay=0.1, decoupled_weight_decay=True, constraint=Box(-0.4, 0.4))

    batch = BATCH.bfloat16()
    expected = train(*build(make, lambda model: model.bfloat16()), batch, 3)
    assert_close(train(*build(make, lambda model: sharded(model.bfloat16())), batch, 3), expected)


def saved_at_z(sharded, mine):
    model, optimizers = build(boxed, sharded)
    train(model, optimizers, mine, 2)
    w = [param.full_tensor().clone() for param in model.parameters()]
    for loads in (False, True):
        optimizers[0].eval()
        if loads:
            optimizers[0].load_state_dict(optimizers[0].state_dict())
        optimizers[0].train()
        assert_close([param.full_tensor() for param in model.parameters()], w, atol=0, rtol=0)


def with_zero(mine):
    def make(params):
        return ZeroRedundancyOptimizer(list(params), FOGDAVI, lr=0.01, n=2, constraint=Box(-0.4, 0.4))

    model, optimizers = build(make, DistributedDataParallel)
    train(model, optimizers, mine, 3)
    for rank in (0, 1):
        optimizers[0].consolidate_state_dict(rank)
        if rank == dist.get_rank():
            saved = through_a_file(optimizers[0].state_dict())
    optimizers[0] = make(model.parameters())
    optimizers[0].load_state_dict(saved)
    plain, others = build(lambda params: FOGDAVI(params, lr=0.01, n=2, constraint=Box(-0.4, 0.4)), lambda model: model)
    train(plain, others, BATCH, 6)
    assert_close(train(model, optimizers, mine, 3), list(plain.parameters()))
    with pytest.raises(ValueError, match="optimizer_class=FOGDAVI"):
        FOGDAVI(optimizers[0])


def from_the_manual(name):
    """A function that "Switching from Adam" defines."""
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/own-loop.md").read_text(), re.DOTALL)
    (block,) = [block for block in blocks if f"def {name}(" in block]
    names = {}
    exec(block, names)
    return names[name]


def outputs_at_z(make, steps):
    """What one process gets, and its model at w."""
    model, optimizers = build(make, lambda model: model)
    train(model, optimizers[:1], BATCH, steps)
    with optimizers[0].last_iterate():
        return model(BATCH).detach(), model


def z_under_zero(mine):
    model = DistributedDataParallel(network(torch.float64))
    zero = ZeroRedundancyOptimizer(list(model.parameters()), FOGDAVI, lr=0.05, total_steps=1000, compile=False)
    train(model, [zero], mine, 3)
    assert zero.optim.param_groups[0]["n"] == 2
    expected, at_w = outputs_at_z(lambda params: FOGDAVI(params, lr=0.05, n=2), 3)

    outputs = from_the_manual("outputs_under_zero")(model.module, zero, BATCH)
    if dist.get_rank() == 0:
        assert_close(outputs, expected)
    assert_close(list(model.parameters()), list(at_w.parameters()))
    with pytest.warns(FogdaWarning, match="consolidate_state_dict"):
        zero.optim.eval()
    zero.optim.train()  # a second warning would be an error


def z_under_fsdp(sharded, mine):
    def make(params):
        return FOGDAVI(params, lr=0.05, n=2)

    def by_layers(model):
        sharded(model[0])
        return sharded(model)

    expected, at_w = outputs_at_z(make, 3)
    model, (optimizer, _) = build(make, by_layers)
    train(model, [optimizer], mine, 3)
    with torch.no_grad():
        model(BATCH)  # the root keeps its all-gathered weights
        assert_close(from_the_manual("outputs_under_fsdp")(model, optimizer, BATCH), expected)
        assert_close(model(BATCH), at_w(BATCH))

    def at_the_start_of_a_block(model, optimizer):
        model(BATCH)
        at_the_end_of_a_block(model, optimizer)

    def at_the_end_of_a_block(model, optimizer):
        with optimizer.last_iterate():
            model(BATCH)

    def at_train(model, optimizer):
        optimizer.eval()
        model(BATCH)
        optimizer.train()

    for leave_a_stale_copy in (at_the_start_of_a_block, at_the_end_of_a_block, at_train):
        model, (optimizer, _) = build(make, by_layers)
        with torch.no_grad(), pytest.warns(FogdaWarning, match=r"reshard\(\)") as seen:
            leave_a_stale_copy(model, optimizer)
        assert [warning.category for warning in seen].count(FogdaWarning) == 1


def broadcast_from_rank_0(sharded, mine):
    model, (optimizer, _) = build(boxed, sharded)
    train(model, [optimizer], mine, 2)
    weights, state = get_state_dict(model, optimizer, options=StateDictOptions(full_state_dict=True, cpu_offload=True))
    weights, state = through_a_file((weights, state))
    expected = train(model, [optimizer], mine, 2)
    model, (optimizer, _) = build(boxed, sharded)
    options = StateDictOptions(full_state_dict=True, broadcast_from_rank0=True)
    # `set_state_dict` would skip the model on rank 1, whose dicts are empty, and hang.
    set_model_state_dict(model, weights, options=options)
    set_optimizer_state_dict(model, optimizer, state, options=options)
    assert_close(train(model, [optimizer], mine, 2), expected, atol=0, rtol=0)


def main(folder):
    warnings.simplefilter("error", FogdaWarning)
    mesh = init_device_mesh("cpu", (2,))
    mine = BATCH.chunk(2)[dist.get_rank()]

    def sharded(model):
        return fully_shard(model, mesh=mesh)

    for name, make in {"boxed": boxed, **MOVERS}.items():
        expected = train(*build(make, lambda model: model), BATCH, 8)
        assert_close(train(*build(make, DistributedDataParallel), mine, 8), expected, atol=1e-10, rtol=0)
        if name == "simplex":
            continue
        model, optimizers = build(make, sharded)
        train(model, optimizers, mine, 4)
        dcp.save(state_of(model, optimizers), checkpoint_id=folder / name)
        model, optimizers = build(make, sharded)
        state = state_of(model, optimizers)
        dcp.load(state, checkpoint_id=folder / name)
        for index, optimizer in enumerate(optimizers):
            set_state_dict(model, optimizer, model_state_dict=state["model"], optim_state_dict=state[str(index)])
        assert_close(train(model, optimizers, mine, 4), expected, atol=1e-10, rtol=0)

    # Sharding matters to the tracing, and not to the C++ compiler, which would take half a minute on each rank.
    with mock.patch.object(torch, "compile", lambda function, **_: trace(function, backend="aot_eager")):
        compiled = train(*build(lambda p: FOGDAVI(p, lr=0.01, compile=True), sharded), mine, 4)
    assert_close(compiled, train(*build(lambda p: FOGDAVI(p, lr=0.01), lambda model: model), BATCH, 4))
    with pytest.raises(ValueError, match="DTensor"):
        FOGDAVI(sharded(network()).parameters(), constraint=Simplex())
    in_half_precision(sharded)
    saved_at_z(sharded, mine)
    with_zero(mine)
    z_under_zero(mine)
    z_under_fsdp(sharded, mine)
    broadcast_from_rank_0(sharded, mine)
    print("all matched", flush=True)


if __name__ == "__main__":
    run_on_two_ranks(main, Path(sys.argv[1]))

"""A step that never asks the host: traces, CUDA graphs and torch.compile."""

import copy

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from fogda_torch import FOGDAVI, ExtraAdam, LookaheadMinmax, OptimisticAdam
from fogda_torch.constraints import Box, Simplex
from fogda_torch.optim import _adam, _stepping
from scripts.benchmarks.bench_optimizer import peak_scratch
from tests.optim.table import (
    SHORT,
    assert_same,
    each_optimizer,
    loss_of,
    model_after,
    network,
    run,
    trained,
)

pytestmark = pytest.mark.usefixtures("_on_device")

CAPTURABLE = {
    "plain": lambda p, **o: FOGDAVI(p, **SHORT, **o),
    "box, decay": lambda p, **o: FOGDAVI(p, constraint=Box(-0.3, 0.3), weight_decay=0.1, amsgrad=True, **SHORT, **o),
    "simplex": lambda p, **o: FOGDAVI(p, constraint=Simplex(), **SHORT, **o),
    "adamw": lambda p, **o: FOGDAVI(p, weight_decay=0.1, decoupled_weight_decay=True, **SHORT, **o),
    "optimistic": OptimisticAdam,
    "extra": lambda p, **o: ExtraAdam(p, weight_decay=0.1, decoupled_weight_decay=True, **o),
    "lookahead": lambda p, lr, **o: LookaheadMinmax(p, k=2, outer_k=4, **o),
}


def recorded(step, device):
    """A function that replays the step, and how many steps the recording has taken.

    It is a CUDA graph where there is a GPU. Elsewhere it is a trace, which also replays operations and no Python.
    """
    if device.type == "cpu":
        return make_fx(lambda: step())(), 1
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        step()
    return graph.replay, 0


def take_gradients_in_place(model, also_descend):
    """A recorded step reads the tensors that it was recorded with."""
    gradients = torch.autograd.grad(loss_of(model), model.parameters())
    for param, gradient in zip(model.parameters(), gradients):
        param.grad.copy_(gradient)
        if also_descend:
            param.data -= 0.1 * gradient


@pytest.mark.parametrize("make", CAPTURABLE.values(), ids=CAPTURABLE)
def test_one_recorded_step_replays_while_k_grows_and_lr_changes(make, device):
    lr = torch.tensor(2.0**-6, device=device)
    model, optimizer = trained(lambda p: make(p, lr=lr, capturable=True), 2, torch.float64)
    twin, eager = trained(lambda p: make(p, lr=2.0**-6), 2, torch.float64)
    replay, taken = recorded(optimizer.step, device)
    for _ in range(taken):
        eager.step()
    is_lookahead = isinstance(eager, LookaheadMinmax)
    for t in range(20):
        value = 0.0 if t == 7 else 2.0 ** -(4 + t % 5)
        lr.fill_(value)
        if not is_lookahead:
            eager.param_groups[0]["lr"] = value
        take_gradients_in_place(model, also_descend=is_lookahead)
        take_gradients_in_place(twin, also_descend=is_lookahead)
        with torch.no_grad():
            replay()
            eager.step()
        assert_close(model.state_dict(), twin.state_dict(), atol=1e-9, rtol=0)


@each_optimizer
def test_a_compiled_step_follows_the_eager_one_with_few_graphs(make):
    torch.compiler.reset()
    model, optimizer = trained(make, 0, torch.float64)
    twin, eager = trained(make, 0, torch.float64)
    graphs = []

    def counting_backend(graph, _):
        graphs.append(graph)
        return graph.forward

    step = torch.compile(optimizer.step, backend=counting_backend)
    for t in range(40):
        for stepped in (optimizer, eager):
            stepped.param_groups[0]["alpha" if isinstance(eager, LookaheadMinmax) else "lr"] = 0.01 / (1 + t % 3)
        assert_close(run(model, optimizer, 1, step).state_dict(), run(twin, eager, 1).state_dict(), atol=1e-8, rtol=0)
    assert len(graphs) <= 3
    assert_close(run(model, optimizer, 2).state_dict(), run(twin, eager, 2).state_dict(), atol=1e-8, rtol=0)


@pytest.mark.parametrize("capturable", [False, True])
def test_gradients_that_come_and_go_cause_few_compilations(monkeypatch, capturable, device):
    built = []

    def counting_compile(function, **_):
        built.append(function)
        return function

    monkeypatch.setattr(torch, "compile", counting_compile)
    _stepping._kernel.cache_clear()
    ours = [torch.zeros(size, dtype=torch.float64, device=device, requires_grad=True) for size in range(2, 9)]
    plain = copy.deepcopy(ours)
    optimizers = (
        FOGDAVI(ours, compile=True, capturable=capturable, **SHORT),
        FOGDAVI(plain, **SHORT),
    )
    for _ in range(40):
        for param, twin in zip(ours, plain):
            is_missing = torch.rand(()) < 0.1
            param.grad = None if is_missing else torch.randn_like(param)
            twin.grad = param.grad
        for optimizer in optimizers:
            optimizer.step()
    _stepping._kernel.cache_clear()
    assert 0 < len(built) <= _stepping.MAX_PATTERNS
    assert_close(ours, plain, atol=1e-12, rtol=0)


class Launches(TorchDispatchMode):
    """The operations that would launch a kernel on an accelerator, for which the meta device stands in."""

    def __init__(self):
        super().__init__()
        self.kernels = []
        self.uploads = []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        devices = {value.device.type for value in tree_leaves((args, kwargs, result)) if torch.is_tensor(value)}
        if "meta" in devices and not operation.is_view and "empty" not in operation.name():
            self.kernels.append(operation.name())
        if devices == {"meta", "cpu"}:
            self.uploads.append(operation.name())
        return result


def steady(options, device):
    """An optimizer of 60 tensors that has made its state."""
    params = [torch.zeros(20_000, device=device, requires_grad=True) for _ in range(60)]
    for param in params:
        param.grad = torch.ones_like(param)
    optimizer = FOGDAVI(params, **options)
    optimizer.step()
    return optimizer


@pytest.mark.parametrize(
    "options", [{}, {"weight_decay": 0.1, "decoupled_weight_decay": True}, {"lr": torch.tensor(0.1)}]
)
def test_a_step_launches_few_kernels_however_many_tensors_and_uploads_nothing(options, monkeypatch):
    monkeypatch.setattr(_adam, "_FUSED_DEVICES", ("meta",))
    optimizer = steady(options, "meta")
    with Launches() as seen:
        optimizer.step()
    assert 0 < len(seen.kernels) <= 25
    assert seen.uploads == []


def test_a_step_needs_less_than_half_a_copy_of_scratch_memory():
    optimizer = steady({}, "cpu")
    size = sum(param.nbytes for param in optimizer.param_groups[0]["params"])
    assert peak_scratch(optimizer.step) < size / 2


@each_optimizer
def test_a_capture_that_would_freeze_the_counters_is_refused(make, monkeypatch):
    model, optimizer = trained(make, 2)
    before = copy.deepcopy(model)
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    if optimizer.param_groups[0].get("capturable"):
        assert_same(run(model, optimizer, 1), model_after(make, 3))
    else:
        with pytest.raises(RuntimeError, match="capturable=True"):
            optimizer.step()
        assert_same(model, before)


def test_a_capture_that_would_freeze_an_lr_on_the_host_is_refused(monkeypatch):
    param = torch.zeros(2, device="meta", requires_grad=True)
    optimizer = FOGDAVI([param], lr=torch.tensor(0.1), capturable=True)
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    with pytest.raises(RuntimeError, match="lr"):
        optimizer.step()


@pytest.mark.usefixtures("_without_the_compiler")
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("options", [{}, {"amsgrad": True, "maximize": True, "weight_decay": 0.1}])
def test_a_compiled_step_leaves_the_eager_state(options, dtype):
    optimizers = []
    for compile in (False, True):
        param = torch.ones(3, dtype=dtype, requires_grad=True)
        optimizers.append(FOGDAVI([param], lr=0.1, compile=compile, **SHORT, **options))
        for step in range(4):
            param.grad = (param.detach() * step).cos()
            optimizers[-1].step()
    eager, compiled = optimizers
    assert_close(compiled.state_dict()["state"], eager.state_dict()["state"], atol=1e-12, rtol=0)


@pytest.mark.parametrize("compile", [False, True])
def test_an_edited_counter_is_noticed(compile, monkeypatch):
    monkeypatch.setattr(_stepping, "_kernel", lambda function, _: function)
    model, optimizer = trained(lambda p: FOGDAVI(p, lr=0.01, n=1, compile=compile), 3)
    addresses = set()
    for state in optimizer.state_dict()["state"].values():
        addresses.update(value.untyped_storage().data_ptr() for value in state.values())
    assert len(addresses) == 4 * 6  # no two of the parameters' entries share their memory

    twin = network()
    for state in optimizer.state.values():
        state["fogda_calls"].fill_(500)
    twin.load_state_dict(model.state_dict())
    fresh = FOGDAVI(twin.parameters(), compile=compile)
    fresh.load_state_dict(optimizer.state_dict())
    assert_close(run(model, optimizer, 2).state_dict(), run(twin, fresh, 2).state_dict(), atol=0, rtol=0)


def test_a_capture_that_would_freeze_tensor_betas_is_refused(monkeypatch):
    optimizer = FOGDAVI(network().parameters(), betas=(torch.tensor(0.0), 0.9), capturable=True)
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    with pytest.raises(RuntimeError, match="betas"):
        optimizer.step()

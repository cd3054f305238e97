"""The checks of each optimizer on the device, against its formulas in float64 on the CPU."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor
from torch.optim import Optimizer

from fogda_torch._common.seeding import CPU, seeded_generator
from fogda_torch.check import _formulas
from fogda_torch.check._formulas import BETAS, LOOKAHEAD_K, LR, STEPS, made_up_gradient
from fogda_torch.check._results import Check, Finding, within
from fogda_torch.check._trials import as_one_vector
from fogda_torch.optim import FOGDAVI, ExtraAdam, LookaheadMinmax, OptimisticAdam

_ALPHA = 5
_STEPS_BEFORE_CAPTURE = 3
_SHAPES = [(7,), (33, 5), (4, 3, 3, 3)]  # of the parameters
_LIMIT = 1e-3  # on the largest error, relative to the largest update

_FORMULA_OF: dict[str, Callable[[Tensor], Tensor]] = {
    "FOGDAVI": partial(_formulas.fogda, alpha=_ALPHA),
    "OptimisticAdam": partial(_formulas.fogda, alpha=math.inf),
    "ExtraAdam": _formulas.extragradient,
    "LookaheadMinmax": _formulas.lookahead,
}


def optimizer_checks(device: torch.device) -> Iterator[Check]:
    """Two checks for each optimizer: of its usual step, and of the one that a CUDA graph can capture."""
    for name in _FORMULA_OF:
        yield Check(name, partial(_compare, name, device, capturable=False))
        yield Check(f"{name}, captured", partial(_compare, name, device, capturable=True))


def _compare(name: str, device: torch.device, capturable: bool) -> Finding:
    if capturable and device.type == "mps":
        return Finding("torch cannot capture a step on this device", "skipped")
    starts = [torch.randn(shape, generator=seeded_generator(0, "check"), device=CPU) for shape in _SHAPES]
    params = [start.to(device, copy=True).requires_grad_() for start in starts]
    optimizers = _optimizers(name, params, capturable)

    def step() -> None:
        for param in params:
            param.grad = made_up_gradient(param.detach())
        for optimizer in optimizers:
            optimizer.step()

    has_graph = capturable and device.type == "cuda"
    if has_graph:
        _replay_in_a_graph(step, device)
    else:
        for _ in range(STEPS):
            step()

    start = as_one_vector(starts)
    expected = _FORMULA_OF[name](start)
    largest_error = (as_one_vector(params) - expected).abs().max()
    largest_move = (expected - start).abs().max()
    what = f"{STEPS} steps"
    if capturable and not has_graph:
        what += " of the capturable form, without a graph,"
    return within((largest_error / largest_move).item(), _LIMIT, f"{what} differ from the formulas")


def _optimizers(name: str, params: list[Tensor], capturable: bool) -> list[Optimizer]:
    """The optimizer of that name, after any that must step before it."""
    if name == "LookaheadMinmax":
        # Only the fused kernel is capturable on every device.
        fast = torch.optim.Adam(params, lr=LR, betas=BETAS, capturable=capturable, fused=capturable or None)
        return [fast, LookaheadMinmax(params, k=LOOKAHEAD_K, capturable=capturable)]
    builders: dict[str, Callable[..., Optimizer]] = {
        "FOGDAVI": partial(FOGDAVI, alpha=_ALPHA, n=1),
        "OptimisticAdam": OptimisticAdam,
        "ExtraAdam": ExtraAdam,
    }
    return [builders[name](params, lr=LR, betas=BETAS, capturable=capturable)]


def _replay_in_a_graph(step: Callable[[], None], device: torch.device) -> None:
    """Take all the steps, the later ones by replaying a CUDA graph."""
    with torch.cuda.device(device):
        # As torch's manual asks, the first steps run on a side stream.
        side = torch.cuda.Stream()
        side.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(side):
            for _ in range(_STEPS_BEFORE_CAPTURE):
                step()
        torch.cuda.current_stream().wait_stream(side)
        graph = torch.cuda.CUDAGraph()
        with torch.cuda.graph(graph):
            step()
        for _ in range(STEPS - _STEPS_BEFORE_CAPTURE):
            graph.replay()

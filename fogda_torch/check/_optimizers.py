"""Each optimizer on the device, against its formulas in float64 on the CPU."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor
from torch.optim import Optimizer

from fogda_torch._common.seeding import CPU, seeded
from fogda_torch.check._results import Finding, within
from fogda_torch.optim import FOGDAVI, ExtraAdam, LookaheadMinmax, OptimisticAdam

_RATE = 0.01
_BETAS = (0.5, 0.9)
_ALPHA = 5
_STEPS = 8
_STEPS_BEFORE_CAPTURE = 3
_SHAPES = [(7,), (33, 5), (4, 3, 3, 3)]
_LIMIT = 1e-3


def _gradient(w: Tensor) -> Tensor:
    """Of a made-up loss. It stays away from 0, where Adam would magnify a rounding."""
    return 2 + (5 * w).sin()


def _adam() -> Callable[[Tensor], Tensor]:
    """A function from each gradient in turn to the step that Adam would subtract."""
    gradients: list[Tensor] = []

    def corrected_mean(values: list[Tensor], beta: float) -> Tensor:
        weights = [beta**age for age in reversed(range(len(values)))]
        return torch.stack([weight * value for weight, value in zip(weights, values)]).sum(0) / sum(weights)

    def step(gradient: Tensor) -> Tensor:
        gradients.append(gradient)
        squares = [value**2 for value in gradients]
        return _RATE * corrected_mean(gradients, _BETAS[0]) / (corrected_mean(squares, _BETAS[1]).sqrt() + 1e-8)

    return step


def _plain_fogda(w: Tensor, alpha: float) -> Tensor:
    """Algorithm 1 without a constraint, from z₀ = z₁ = w₀. With α = ∞ it is optimistic Adam."""
    adam = _adam()
    z = w
    earlier_z = w
    earlier_u = adam(_gradient(w))
    for k in range(1, _STEPS + 1):
        theta = 1 / (1 + k / alpha)
        w = z + (1 - theta) * (z - earlier_z) - theta * earlier_u
        u = adam(_gradient(w))
        earlier_z = z
        z = w - (2 - theta) * (u - earlier_u)
        earlier_u = u
    return w


def _plain_extragradient(w: Tensor) -> Tensor:
    adam = _adam()
    for _ in range(_STEPS // 2):
        trial = w - adam(_gradient(w))
        w = w - adam(_gradient(trial))
    return w


def _plain_lookahead(w: Tensor) -> Tensor:
    adam = _adam()
    for _ in range(_STEPS // 2):
        slow = w
        for _ in range(2):
            w = w - adam(_gradient(w))
        w = slow + (w - slow) / 2
    return w


def _ours(name: str, params: list[Tensor], capturable: bool) -> list[Optimizer]:
    adam = {"lr": _RATE, "betas": _BETAS, "capturable": capturable}
    if name == "LookaheadMinmax":
        # Only the fused kernel is capturable on every device.
        fast = torch.optim.Adam(params, **adam, fused=capturable or None)  # type: ignore[arg-type]
        return [fast, LookaheadMinmax(params, k=2, capturable=capturable)]
    kinds: dict[str, Callable[..., Optimizer]] = {
        "FOGDAVI": partial(FOGDAVI, alpha=_ALPHA, n=1),
        "OptimisticAdam": OptimisticAdam,
        "ExtraAdam": ExtraAdam,
    }
    return [kinds[name](params, **adam)]


_PLAIN: dict[str, Callable[[Tensor], Tensor]] = {
    "FOGDAVI": partial(_plain_fogda, alpha=_ALPHA),
    "OptimisticAdam": partial(_plain_fogda, alpha=math.inf),
    "ExtraAdam": _plain_extragradient,
    "LookaheadMinmax": _plain_lookahead,
}


def optimizer_checks(device: torch.device) -> Iterator[tuple[str, Callable[[], Finding]]]:
    for name in _PLAIN:
        yield name, partial(_compare, name, device, capturable=False)
        yield f"{name}, captured", partial(_compare, name, device, capturable=True)


def _compare(name: str, device: torch.device, capturable: bool) -> Finding:
    if capturable and device.type == "mps":
        return Finding("torch cannot capture a step on this device", "skipped")
    starts = [torch.randn(shape, generator=seeded(0, "check"), device=CPU) for shape in _SHAPES]
    params = [start.to(device, copy=True).requires_grad_() for start in starts]
    optimizers = _ours(name, params, capturable)

    def step() -> None:
        for param in params:
            param.grad = _gradient(param.detach())
        for optimizer in optimizers:
            optimizer.step()

    has_graph = capturable and device.type == "cuda"
    if has_graph:
        _replay_in_a_graph(step, device)
    else:
        for _ in range(_STEPS):
            step()

    start = torch.cat([tensor.flatten() for tensor in starts]).double()
    expected = _PLAIN[name](start)
    found = torch.cat([param.detach().flatten() for param in params]).cpu().double()
    error = ((found - expected).abs().max() / (expected - start).abs().max()).item()
    how = " of the capturable form, without a graph," if capturable and not has_graph else ""
    return within(error, _LIMIT, f"{_STEPS} steps{how} differ from the formulas")


def _replay_in_a_graph(step: Callable[[], None], device: torch.device) -> None:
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
        for _ in range(_STEPS - _STEPS_BEFORE_CAPTURE):
            graph.replay()

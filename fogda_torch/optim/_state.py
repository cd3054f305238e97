"""A parameter's state, made fit for the kernels, and the counters in it.

Loads, resizes and frameworks leave state in any shape, dtype or layout. The fused kernel checks none of that,
and would walk off the end of a tensor.
"""

from collections.abc import Iterable, Iterator, Sequence
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from fogda_torch._checks import InputError

State = dict[str, Any]
Group = dict[str, Any]

CPU = torch.device("cpu")
# Counters are float32, as Adam's is, whatever the default dtype. From here on, adding 1 changes nothing.
LAST_COUNT = 2**24
SPARSE = "every coordinate moves at every step, so sparse gradients cannot be used"
MOMENTS = ("exp_avg", "exp_avg_sq", "max_exp_avg_sq", "momentum_buffer", "square_avg", "sum")
_VERSION = attrgetter("_version")
# As a Python number it would be wrapped in a new tensor for each counter.
_ONE = torch.ones((), device=CPU, dtype=torch.float32)


def distinct(group: Group) -> Iterable[Tensor]:
    """A tensor that is listed twice, as tied weights may be, is stepped once."""
    return {id(param): param for param in group["params"]}.values()


def with_gradients(group: Group) -> Iterator[Tensor]:
    for param in distinct(group):
        if (grad := param.grad) is not None:
            if grad.is_sparse:
                raise RuntimeError(f"the optimizer got a sparse gradient: {SPARSE}. Use sparse=False.")
            if grad.shape != param.shape:
                raise RuntimeError(f"a parameter of shape {tuple(param.shape)} has a gradient of {tuple(grad.shape)}")
            yield param


def fit(param: Tensor, state: State, keys: Sequence[str]) -> None:
    """Give `state` a tensor under each key with the parameter's shape, dtype and device, all laid out alike."""
    shape, dtype, device, stride = param.shape, param.dtype, param.device, param.stride()
    for key in keys:
        value = state.get(key)
        try:
            if value.shape == shape and value.dtype is dtype and value.stride() == stride and value.device == device:  # type: ignore[union-attr]
                continue
        except (AttributeError, RuntimeError):
            pass
        if value is not None:
            check_shape(param, key, value, "the parameter was resized; delete its entry from optimizer.state")
        # A slice has strides that no new tensor has; the stride of a new one is then the same each time.
        state[key] = torch.zeros_like(param, memory_format=torch.preserve_format, requires_grad=False)
        if value is not None:
            state[key].copy_(value.to_dense() if value.is_sparse else value)


def plain_moments(optimizer: torch.optim.Optimizer, state: State) -> list[str]:
    """The keys that must have the parameter's shape. Another library may keep its moments factored or quantised."""
    is_stock = type(optimizer).__module__.startswith("torch.optim")
    return [key for key in MOMENTS if is_stock and state.get(key) is not None]


def check_shape(param: Tensor, key: str, value: Any, fix: str) -> None:
    if not isinstance(value, Tensor) or value.shape != param.shape:
        found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else f"a {type(value).__name__}"
        raise InputError(f"the state's {key} is {found}, but its parameter has shape {tuple(param.shape)}; {fix}")


def fit_counter(state: State, key: str, device: torch.device) -> Tensor:
    value = state.get(key, 0)
    if not (type(value) is Tensor and value.dtype is torch.float32 and value.ndim == 0 and value.device == device):
        value = torch.as_tensor(value, device=getattr(value, "device", CPU))
        if value.numel() != 1:
            raise InputError(f"the state's {key} must be one number, and has shape {tuple(value.shape)}")
        value = state[key] = value.detach().reshape(()).to(device, torch.float32, copy=True)
    return value


def laid_out(tensor: Tensor, like: Tensor) -> Tensor:
    """The fused kernel walks raw memory, so it would pair the wrong entries of two different layouts."""
    alike = tensor.stride() == like.stride() and tensor.dtype is like.dtype and tensor.device == like.device
    return tensor if alike else torch.empty_like(like).copy_(tensor)


def increment(counters: list[Tensor]) -> None:
    if counters[0].is_cpu and not torch.compiler.is_compiling():
        torch._foreach_add_(counters, _ONE, alpha=1)
    else:
        torch._foreach_add_(counters, 1)


class Counts:
    """The values of counters on the host, remembered so that a steady step reads none of them."""

    def __init__(self) -> None:
        self._known: dict[tuple[int, str], tuple[Tensor, object, int]] = {}

    def read(self, state: State, key: str) -> int:
        known, tensor = self._known.get((id(state), key)), state.get(key)
        # Any edit in place, such as a load, raises a tensor's version.
        if known and known[0] is tensor and known[1] == versions([known[0]]):
            return known[2]
        return int(fit_counter(state, key, CPU))

    def increment(self, states: list[State], key: str, values: Sequence[int]) -> None:
        increment(counters := [state[key] for state in states])
        if len(self._known) > 2**16:
            self._known.clear()
        for state, tensor, value in zip(states, counters, values):
            self._known[id(state), key] = tensor, versions([tensor]), min(value + 1, LAST_COUNT)

    def set(self, state: State, key: str, value: int) -> None:
        state[key] = value
        tensor = fit_counter(state, key, CPU)
        self._known[id(state), key] = tensor, versions([tensor]), value

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Counts, ()


def versions(tensors: list[Tensor]) -> list[object]:
    """A tensor that was made under inference mode has none, and so never counts as unchanged."""
    try:
        return list(map(_VERSION, tensors))
    except RuntimeError:
        return [object() for _ in tensors]

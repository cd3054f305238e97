"""A parameter's state, made fit for the kernels, and the counters in it.

Loads, resizes and frameworks leave state in any shape, dtype or layout. Adam's fused kernel checks none of that,
and would walk off the end of a tensor.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer

from fogda_torch._common.checks import InputError
from fogda_torch.optim._lists import shard

State = dict[str, Any]  # of one parameter
States = dict[Tensor, State]  # of all; it may have entries that belong to no parameter, too
Group = dict[str, Any]

CPU = torch.device("cpu")
# Counters are float32, as Adam's is, whatever the default dtype. From here on, adding 1 changes nothing.
LAST_COUNT = 2**24
_MOMENTS = ("exp_avg", "exp_avg_sq", "max_exp_avg_sq", "momentum_buffer", "square_avg", "sum")


def params_of(*groups: Group) -> list[Tensor]:
    """Each parameter once, though tied weights may be listed twice. A lazy one counts once it has a shape."""
    by_id = {}
    for group in groups:
        for param in group["params"]:
            by_id[id(param)] = param
    return [param for param in by_id.values() if not is_lazy(param)]


def with_gradients(group: Group, takes_sparse: bool = False) -> list[Tensor]:
    """The parameters that a step moves."""
    found = []
    for param in params_of(group):
        grad = param.grad
        if grad is None:
            continue
        if grad.is_sparse and not takes_sparse:
            raise RuntimeError(
                "the optimizer got a sparse gradient, which Adam and most others cannot take. Use "
                "FOGDAVI(torch.optim.SGD(...)), or set param.grad = param.grad.to_dense() before each step: in a "
                "loop that is not yours, from a hook given to optimizer.register_step_pre_hook"
            )
        if grad.shape != param.shape:
            raise RuntimeError(f"a parameter of shape {tuple(param.shape)} has a gradient of {tuple(grad.shape)}")
        found.append(param)
    return found


def fit(param: Tensor, state: State, keys: Iterable[str]) -> None:
    """Give `state` a tensor under each key, with the parameter's shape, dtype, device and layout. New ones are 0."""
    # A parameter that is a slice has gaps in its memory, which its state must not have.
    wanted = _description(param if param.is_contiguous() else torch.empty_like(param))
    for key in keys:
        value = state.get(key)
        if value is None:
            state[key] = torch.zeros_like(param)
        elif _description(value) != wanted:
            check_shape(param, key, value, "the parameter was resized; delete its entry from optimizer.state")
            state[key] = torch.empty_like(param).copy_(value.detach().to_dense())


def _description(value: Tensor) -> tuple[object, ...] | None:
    """All in which two tensors must agree for a kernel; `None` for what is no dense tensor."""
    try:
        return value.shape, value.dtype, value.device, value.stride()
    except (AttributeError, RuntimeError):
        return None


def laid_out(tensor: Tensor, like: Tensor) -> Tensor:
    """`tensor` or a copy of it. The fused kernel walks raw memory, and would pair the wrong entries of two layouts."""
    if _description(tensor) == _description(like):
        return tensor
    return torch.empty_like(like).copy_(tensor)


def check_shape(param: Tensor, key: str, value: object, fix: str) -> None:
    """Refuse an entry of the state that lacks its parameter's shape. `fix` tells the user what to do."""
    if isinstance(value, Tensor) and value.shape == param.shape:
        return
    found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else f"a {type(value).__name__}"
    raise InputError(f"the state's {key} is {found}, but its parameter has shape {tuple(param.shape)}; {fix}")


def plain_moments(optimizer: Optimizer, state: State) -> list[str]:
    """The keys that must have the parameter's shape. Another library may keep its moments factored or quantised."""
    if not type(optimizer).__module__.startswith("torch.optim"):
        return []
    return [key for key in _MOMENTS if state.get(key) is not None]


def fit_counter(state: State, key: str, device: torch.device) -> None:
    """Make `state[key]` one float32 number on `device`. A new one is 0."""
    value = state.get(key, 0)
    if not isinstance(value, Tensor):
        state[key] = torch.tensor(value, dtype=torch.float32, device=device)
    elif value.dtype is not torch.float32 or value.ndim != 0 or value.device != device:
        if value.numel() != 1:
            raise InputError(f"the state's {key} must be one number, and has shape {tuple(value.shape)}")
        state[key] = value.detach().reshape(()).to(device, torch.float32, copy=True)


def has_values(tensor: Tensor) -> bool:
    """False on the meta device, and for the fake tensors that memory estimators use."""
    return tensor.is_sparse or shard(tensor).untyped_storage().device.type != "meta"

"""Where a step's numbers live: on the host, or on the parameters' device. Neither way waits for the device."""

import torch
from torch import Tensor

from fogda_torch.optim._half import wide_dtype
from fogda_torch.optim._lists import Factor
from fogda_torch.optim._state import CPU, Group


def counts_on_device(group: Group) -> bool:
    """Whether the host must not read this group's counters or its rate."""
    lr = group.get("lr")
    return bool(group.get("capturable")) or (isinstance(lr, Tensor) and not lr.is_cpu)


def counter_device(param: Tensor, group: Group) -> torch.device:
    return param.device if counts_on_device(group) else CPU


def rate(group: Group, param: Tensor) -> Factor:
    """The learning rate. A tensor on the CPU is read there, unless the step itself is recorded on the CPU."""
    lr = group.get("lr")
    if lr is None:  # a wrapped optimizer that finds its own
        return 1.0
    if isinstance(lr, Tensor) and counts_on_device(group) and (param.is_cpu or not lr.is_cpu):
        return lr.reshape(()).to(param.device, wide_dtype(param))
    return float(lr)


def has_no_rate(group: Group) -> bool:
    """Whether the host knows the rate to be 0."""
    lr = group.get("lr")
    if isinstance(lr, Tensor) and not lr.is_cpu:
        return False
    return bool(lr == 0)


def refuse_unsafe_capture(groups: list[Group]) -> None:
    """A CUDA graph replays kernels and no Python, so whatever the host works out would be frozen in it."""
    if not _is_capturing():
        return
    for group in groups:
        if not counts_on_device(group):
            raise RuntimeError(
                "step() is being captured in a graph, which would freeze its counters. Build the optimizer with "
                "capturable=True; around a wrapped optimizer, set it in each parameter group."
            )
        lr = group.get("lr")
        if isinstance(lr, Tensor) and lr.is_cpu and not all(param.is_cpu for param in group["params"]):
            raise RuntimeError(
                "step() is being captured in a graph, which would freeze an lr that is a tensor on the CPU. "
                "Put it on the parameters' device."
            )


def _is_capturing() -> bool:
    for backend in (torch.cuda, torch.xpu):
        is_capturing = getattr(backend, "is_current_stream_capturing", None)
        if is_capturing is not None and backend.is_initialized() and is_capturing():
            return True
    return False

"""A group's parameters, in lists that one kernel can serve. They are made anew at each step."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from fogda_torch.optim._device import counts_on_device
from fogda_torch.optim._half import wide_dtype
from fogda_torch.optim._lists import Factor
from fogda_torch.optim._state import CPU, Group, States

# The elements in a bucket, which bound a step's scratch memory. On a CPU, a bucket should stay in the cache.
_CPU_ELEMENTS = 2**18
_DEVICE_ELEMENTS = 2**25


class Bucket(NamedTuple):
    """Parameters of one group, type, device and dtype. Where the host counts, their counters are equal too."""

    group: Group
    params: list[Tensor]
    grads: list[Tensor]
    state: dict[str, list[Tensor]]  # for each key, the entries of all these parameters

    def counter(self, key: str) -> Factor:
        """A counter: a number if the host counts, and otherwise a vector with an entry for each parameter."""
        if counts_on_device(self.group):
            return torch.stack(self.state[key]).to(wide_dtype(self.params[0]))
        return int(self.state[key][0])

    def increment(self, key: str) -> None:
        """Add 1 to a counter of each parameter."""
        if counts_on_device(self.group):
            torch._foreach_add_(self.state[key], 1)
        else:
            # A Python number would be wrapped in a new tensor for each counter.
            torch._foreach_add_(self.state[key], torch.tensor(1.0, dtype=torch.float32, device=CPU), alpha=1)


def split(
    group: Group, params: list[Tensor], states: States, counters: Sequence[str], bounded: bool
) -> list[list[Tensor]]:
    """Sort parameters into the members of each bucket.

    Args:
        group: the group that they belong to.
        params: those of its parameters that are to be sorted.
        states: the optimizer's state.
        counters: the keys that `Bucket.counter` will be asked for.
        bounded: whether to limit a bucket's size, and so the step's scratch memory.
    """
    read_by_host = () if counts_on_device(group) else counters
    by_kind = defaultdict(list)
    for param in params:
        counts = [states[param][key].item() for key in read_by_host]
        by_kind[type(param), param.device, param.dtype, tuple(counts)].append(param)
    if not bounded:
        return list(by_kind.values())
    portions = []
    for alike in by_kind.values():
        portions += _in_portions(alike)
    return portions


def _in_portions(params: list[Tensor]) -> list[list[Tensor]]:
    """Cut the list into portions that fit a bucket. A larger tensor is a portion by itself."""
    capacity = _CPU_ELEMENTS if params[0].is_cpu else _DEVICE_ELEMENTS
    portions: list[list[Tensor]] = [[]]
    elements = 0
    # By size, so that small tensors between large ones do not each end up alone.
    for param in sorted(params, key=Tensor.numel):
        if portions[-1] and elements + param.numel() > capacity:
            portions.append([])
            elements = 0
        portions[-1].append(param)
        elements += param.numel()
    return portions


def gather(group: Group, members: list[Tensor], states: States, keys: Sequence[str]) -> Bucket:
    """The bucket of these members, with the entries of their state under `keys`.

    Complex tensors become views of real pairs here, so that no arithmetic has to know of them.
    """
    grads = [param.grad for param in members if param.grad is not None]
    their_states = [states[param] for param in members]
    columns = {key: [state[key] for state in their_states] for key in keys}
    if not members[0].is_complex():
        return Bucket(group, members, grads, columns)
    return Bucket(
        group,
        params=[as_real(param) for param in members],
        grads=[as_real(grad.resolve_conj()) for grad in grads],
        state={key: [as_real(value) for value in column] for key, column in columns.items()},
    )


def as_real(tensor: Tensor) -> Tensor:
    """A view of a complex tensor as pairs of real numbers. A real tensor is returned itself."""
    return torch.view_as_real(tensor.detach()) if tensor.is_complex() else tensor

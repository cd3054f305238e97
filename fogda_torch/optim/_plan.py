"""A group's parameters in buckets that one kernel can serve. While nothing changes, a plan is used again."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, product, repeat
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from fogda_torch.optim import _adam
from fogda_torch.optim._directions import HALF
from fogda_torch.optim._state import (
    CPU,
    LAST_COUNT,
    MOMENTS,
    Group,
    State,
    fit,
    fit_counter,
    increment,
    versions,
    with_gradients,
)
from fogda_torch.optim._update import CALLS, DIRECTION, NORMAL, OFFSET

# Elements handled together where a step needs scratch memory. On a CPU that should stay in cache.
_CPU_BUCKET, _DEVICE_BUCKET = 2**18, 2**25
_SWITCHES = ("capturable", "amsgrad", "fused", "foreach", "decoupled_weight_decay", "maximize")
_LAYOUT, _GRAD, _DTYPE = attrgetter("shape", "dtype", "device", "layout"), attrgetter("grad"), attrgetter("dtype")


@dataclass
class Bucket:
    """Parameters of one group, type, device and dtype, with their states."""

    group: Group
    call: int | None  # the steps that all of them have taken; `None` if only the device knows
    room: float  # elements that may still be added
    params: list[Tensor] = field(default_factory=list)
    states: list[State] = field(default_factory=list)
    alike: bool = True  # whether parameters, gradients and states are all laid out alike
    counters: Tensor | None = None
    memo: dict[str, Any] = field(default_factory=dict)  # what has been worked out for this bucket

    def column(self, key: str) -> list[Tensor]:
        if key not in self.memo:
            self.memo[key] = [state[key] for state in self.states]
        return self.memo[key]

    def join_counters(self, keys: Sequence[str]) -> None:
        """Make the host's counters views of one tensor, so that one operation counts for all."""
        if self.call is not None:
            self.counters = torch.stack([state[key] for key in keys for state in self.states])
            for (key, state), view in zip(product(keys, self.states), self.counters):
                state[key] = view

    def count(self) -> None:
        if self.call is None or self.counters is None:
            increment(self.column(CALLS))
        else:
            self.counters.add_(1)
        if self.call is not None:
            self.call = min(self.call + 1, LAST_COUNT)


class Plan:
    """Making one checks every state, and makes it fit.

    Args:
        kernel: `wrapped`, `eager`, `compiled`, or `traced` under the user's `torch.compile`.
    """

    def __init__(self, group: Group, states: dict[Tensor, State], kernel: str) -> None:
        self.buckets: list[Bucket] = []
        self._params = list(with_gradients(group))
        on_device = kernel == "traced" or group.get("capturable") or isinstance(group.get("lr"), Tensor)
        one_pass, keys = kernel in ("compiled", "traced"), our_keys(group)
        filling: dict[tuple[Any, ...], Bucket] = {}
        for param in self._params:
            state = states[param]
            if kernel == "wrapped":
                fit(param, state, keys)
            else:
                home = (param.device if on_device else CPU) if one_pass else _adam.step_device(param, group)
                _adam.fit_state(param, state, group, home, keys)
            is_new, counter = CALLS not in state, fit_counter(state, CALLS, param.device if on_device else CPU)
            call = None if on_device else 0 if is_new else int(counter)
            bucket = filling.get(key := (call, type(param), param.device, param.dtype))
            if bucket is None or bucket.room <= 0:
                bounded = not one_pass and _needs_scratch(param, group)
                room = (_CPU_BUCKET if param.is_cpu else _DEVICE_BUCKET) if bounded else math.inf
                self.buckets.append(bucket := Bucket(group, call, room))
                filling[key] = bucket
            bucket.params.append(param)
            bucket.states.append(state)
            bucket.room -= param.numel()
            bucket.alike &= (
                _LAYOUT(param) == _LAYOUT(param.grad)
                and param.stride() == _GRAD(param).stride() == state[OFFSET].stride()
            )
        for bucket in self.buckets if kernel == "compiled" else ():
            bucket.join_counters((CALLS, "step"))
        self._states = [states[param] for param in self._params]
        # They are kept, so that no other object can get their ids.
        self._values = [value for state in self._states for value in state.values()]
        entries = [(key, value) for state in self._states for key, value in state.items() if isinstance(value, Tensor)]
        self._counters = [value for key, value in entries if key in (CALLS, "step")]
        if kernel == "compiled" and not on_device:
            self._counters = [bucket.counters for bucket in self.buckets if bucket.counters is not None]
        # A compiled kernel checks its tensors itself.
        watched = () if kernel == "compiled" else (*keys, *MOMENTS, "step")
        self._tensors = [*self._params, *(value for key, value in entries if key in watched)]
        self._are_plain = all(type(tensor) in (Tensor, torch.nn.Parameter) for tensor in self._tensors)
        self._facts = self._observed(group, states, kernel)
        self.note_step()

    def note_step(self) -> None:
        self._versions = versions(self._counters)

    def holds(self, group: Group, states: Mapping[Tensor, State], kernel: str) -> bool:
        try:
            facts = self._observed(group, states, kernel)
        except RuntimeError:  # a sparse tensor has no strides
            return False
        # Any edit of a counter in place, such as a load, raises its version.
        return self._facts == facts and self._versions == versions(self._counters)

    def _observed(self, group: Group, states: Mapping[Tensor, State], kernel: str) -> list[Any]:
        """It runs at every step, so its loops are those of `map`."""
        grads = list(map(_GRAD, group["params"]))
        facts: list[Any] = [
            (kernel, id(group), id(group["constraint"]), type(group.get("lr")), not group.get("weight_decay")),
            list(map(group.get, _SWITCHES)),
            list(map(id, group["params"])),
            list(map(getattr, grads, repeat("is_sparse"), repeat(None))),
            list(map(id, map(states.get, self._params))),
            list(map(id, chain.from_iterable(map(dict.values, self._states)))),
            # A tensor that is moved, cast or given other data has another address.
            list(map(Tensor.data_ptr if self._are_plain else _LAYOUT, self._tensors)),
        ]
        if kernel != "compiled":
            grads = [grad for grad in grads if grad is not None]
            tensors = [*self._tensors, *grads]
            facts += [list(map(Tensor.numel, tensors)), list(map(Tensor.stride, tensors)), list(map(_DTYPE, grads))]
        return facts


def our_keys(group: Group) -> tuple[str, ...]:
    return (OFFSET, DIRECTION) if group["constraint"] is None else (OFFSET, DIRECTION, NORMAL)


def _needs_scratch(param: Tensor, group: Group) -> bool:
    coupled_decay = group.get("weight_decay") and not group.get("decoupled_weight_decay")
    return bool(coupled_decay) or group["constraint"] is not None or param.dtype in HALF

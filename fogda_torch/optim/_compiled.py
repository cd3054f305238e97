"""`advance` under `torch.compile`, which fuses Adam and the update into one pass over memory."""

import functools
import types
from collections import defaultdict
from collections.abc import Callable

import torch
from torch import Tensor

from fogda_torch.optim import _adam
from fogda_torch.optim._advance import Task, advance
from fogda_torch.optim._half import wide_dtype
from fogda_torch.optim._lists import Factor
from fogda_torch.optim._update import Coefficients

Advance = Callable[[Task], None]
Pattern = tuple[object, ...]

# The patterns that one group may compile. Where gradients come and go, any further one is stepped eagerly.
MOST_PATTERNS = 4


def with_tensors(task: Task) -> Task:
    """The task with its numbers on the device. As Python numbers they would be compiled in, and each step anew."""
    like = task.bucket.params[0]
    dtype = wide_dtype(like)

    def as_tensor(number: Factor) -> Tensor:
        if isinstance(number, Tensor):
            return number.to(dtype)
        # Filling, unlike a copy from the host, does not wait and can be captured.
        return torch.full((), number, dtype=dtype, device=like.device)

    coefficients = Coefficients._make(as_tensor(number) for number in task.coefficients)
    task = task._replace(coefficients=coefficients)
    if task.dither is not None:
        task = task._replace(dither=as_tensor(task.dither))
    if task.adam is not None:
        adam = _adam.Numbers._make(None if number is None else as_tensor(number) for number in task.adam)
        task = task._replace(adam=adam)
    return task


class Kernels:
    """The limit on what `compile=True` builds for one optimizer. It changes how fast a step is, not its result."""

    def __init__(self) -> None:
        self._patterns: defaultdict[int, set[Pattern]] = defaultdict(set)

    def find(self, task: Task, position: int) -> Advance | None:
        """The compiled `advance` for a task of the group at `position`, or None if that group has had its share."""
        pattern = _pattern(task)
        known = self._patterns[position]
        if pattern not in known and len(known) >= MOST_PATTERNS:
            return None
        known.add(pattern)
        return _kernel(advance, pattern)


def _pattern(task: Task) -> Pattern:
    """What a compiled step is made for."""
    group = task.bucket.group
    params = task.bucket.params
    switches = [group[option] for option in ("amsgrad", "maximize", "decoupled_weight_decay", "capturable")]
    shapes = [param.shape for param in params]
    return type(group["constraint"]), bool(group["weight_decay"]), *switches, params[0].dtype, *shapes


@functools.cache
def _kernel(function: Advance, pattern: Pattern) -> Advance:
    """One compiled function for each pattern.

    torch.compile keeps few variants of one code object and then falls back to eager execution, which several
    optimizers or groups would soon bring about. So each pattern gets its own copy of the code.
    """
    own_copy = types.FunctionType(function.__code__.replace(), function.__globals__)
    # Inductor's checks of the sizes are off, since the guards have just made the same ones.
    return torch.compile(own_copy, dynamic=False, options={"size_asserts": False})

"""The step of one bucket. Eager, captured and compiled steps all run this, with our Adam or a wrapped optimizer."""

from typing import NamedTuple

from torch import Tensor

from fogda_torch.optim import _adam, _half
from fogda_torch.optim._buckets import Bucket
from fogda_torch.optim._lists import Factor, copy
from fogda_torch.optim._update import DIRECTION, NORMAL, OFFSET, Coefficients, algorithm_1


class Task(NamedTuple):
    """All that the step of one bucket reads."""

    bucket: Bucket
    coefficients: Coefficients
    dither: Factor | None  # for parameters in half precision
    adam: _adam.Numbers | None  # if u is to come from Adam's formula
    u: list[Tensor] | None  # if a wrapped optimizer has given it


def advance(task: Task) -> None:
    """Find u, and take the parameters and their state one step on. The counters are left to the caller."""
    bucket = task.bucket
    constraint = bucket.group["constraint"]

    if task.u is not None:
        u = task.u
    elif task.adam is not None:
        u = _adam.direction_by_formula(bucket, task.adam)
    else:
        u = _adam.direction_by_kernel(bucket)

    offset = _half.widened(bucket.state[OFFSET])
    previous = _half.widened(bucket.state[DIRECTION])
    zeta = [] if constraint is None else _half.widened(bucket.state[NORMAL])

    algorithm_1(bucket.params, offset, previous, zeta, _half.widened(u), constraint, task.coefficients)

    # In half precision, that has worked on copies of the state.
    if task.dither is not None:
        _half.round_to(bucket.params[0].dtype, offset, task.dither)
        copy(bucket.state[OFFSET], offset)
        copy(bucket.state[DIRECTION], previous)
        if constraint is not None:
            copy(bucket.state[NORMAL], zeta)

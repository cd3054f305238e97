"""Parameters in float16 or bfloat16. Their state has their dtype, as Adam's has, and a step computes in float32."""

import torch
from torch import Tensor

from fogda_torch.optim._lists import Factor, shard, shift
from fogda_torch.optim._state import LAST_COUNT

HALF = (torch.float16, torch.bfloat16)
# Two Fibonacci numbers: multiples of their ratio cover the interval from 0 to 1 evenly, however few one takes.
_STRIDE = 1597
_PERIOD = 2584


def wide_dtype(tensor: Tensor) -> torch.dtype:
    """The dtype that a step computes in for this tensor: at least float32."""
    return torch.promote_types(tensor.dtype, torch.float32)


def widened(tensors: list[Tensor]) -> list[Tensor]:
    """Copies in float32 of tensors in half precision. Others are returned themselves."""
    if tensors and tensors[0].dtype in HALF:
        return [tensor.float() for tensor in tensors]
    return tensors


def dither(calls: Factor) -> Factor:
    """A number from 0 to 1 that is new at each step, for `round_to`.

    The momentum fades by a share θ in each step. Once that is less than a rounding, rounding to the nearest value
    would undo it every time. With this, a value is rounded up as often as makes it right on average. It depends
    on the count alone, so a resumed run rounds alike, and it is ½ where the count stops.
    """
    position = (LAST_COUNT - calls) % _PERIOD * _STRIDE % _PERIOD
    return (position / _PERIOD + 0.5) % 1


def round_to(dtype: torch.dtype, tensors: list[Tensor], dither: Factor = 0.5) -> None:
    """Make each entry a value that `dtype` has: add `dither` times the gap between two of them, and round down."""
    info = torch.finfo(dtype)
    shards = [shard(tensor) for tensor in tensors]

    # The gap is eps times the power of two below the entry. We keep it within float32's normal range.
    exponents = torch._foreach_abs(shards)
    torch._foreach_clamp_min_(exponents, max(info.tiny, torch.finfo(torch.float32).tiny / info.eps))
    torch._foreach_log2_(exponents)
    torch._foreach_floor_(exponents)
    gaps = torch._foreach_pow(2.0, exponents)
    torch._foreach_mul_(gaps, info.eps)

    torch._foreach_div_(shards, gaps)
    shift(shards, dither)
    torch._foreach_floor_(shards)
    torch._foreach_mul_(shards, gaps)

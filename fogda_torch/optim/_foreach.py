"""In-place arithmetic on lists of tensors, through torch's `_foreach` operations. On a GPU one kernel serves a list.

These helpers let the update rules read as formulas, whether a factor is a Python number or a tensor on the device,
and whether or not the tensors are sharded.
"""

import torch
from torch import Tensor

# A number on the host; or, on the device, a tensor with one entry, or with one for each tensor of the list.
Factor = float | Tensor


def add(targets: list[Tensor], sources: list[Tensor], factor: Factor = 1.0) -> None:
    """targets += factor · sources"""
    if isinstance(factor, Tensor):
        torch._foreach_addcmul_(_shards(targets), _shards(sources), _for_each(factor, targets))
    else:
        torch._foreach_add_(targets, sources, alpha=factor)


def subtract(targets: list[Tensor], sources: list[Tensor], factor: Factor = 1.0) -> None:
    """targets −= factor · sources"""
    add(targets, sources, -factor)


def shift(targets: list[Tensor], amount: Factor) -> None:
    """targets += amount"""
    if isinstance(amount, Tensor):
        torch._foreach_add_(_shards(targets), _for_each(amount, targets))
    else:
        torch._foreach_add_(targets, amount)


def scale(targets: list[Tensor], factor: Factor) -> None:
    """targets *= factor"""
    if isinstance(factor, Tensor):
        torch._foreach_mul_(_shards(targets), _for_each(factor, targets))
    else:
        torch._foreach_mul_(targets, factor)


def lerp(targets: list[Tensor], ends: list[Tensor], weight: Factor) -> None:
    """targets += weight · (ends − targets)"""
    if isinstance(weight, Tensor):
        # torch's own would branch on `weight` at every element of a compiled loop.
        add(targets, list(torch._foreach_sub(ends, targets)), weight)
    else:
        torch._foreach_lerp_(_shards(targets), _shards(ends), weight)


def copy(targets: list[Tensor], sources: list[Tensor]) -> None:
    """targets = sources"""
    if is_sharded(targets[0]):
        for target, source in zip(targets, sources):
            target.copy_(source)
    else:
        torch._foreach_copy_(targets, sources)


def copy_where(condition: bool | Tensor, targets: list[Tensor], sources: list[Tensor]) -> None:
    """targets = sources, if `condition` holds. One that only the device knows is not read."""
    if isinstance(condition, Tensor):
        for holds, target, source in zip(_for_each(condition, targets), _shards(targets), _shards(sources)):
            target.copy_(torch.where(holds, source, target))
    elif condition:
        copy(targets, sources)


def indicator(condition: bool | Tensor, like: Factor) -> Factor:
    """1 where `condition` holds and 0 elsewhere, as a factor of the same kind as `like`."""
    if isinstance(condition, Tensor) and isinstance(like, Tensor):
        return condition.to(like.dtype)
    return float(condition)


def clones(tensors: list[Tensor]) -> list[Tensor]:
    copies = [torch.empty_like(tensor) for tensor in tensors]
    copy(copies, tensors)
    return copies


def zeros_like(tensors: list[Tensor]) -> list[Tensor]:
    zeros = [torch.empty_like(tensor) for tensor in tensors]
    torch._foreach_zero_(zeros)
    return zeros


def without_infinities(tensors: list[Tensor]) -> list[Tensor]:
    """Copies in which ±∞ is 0: `nan_to_num`, which has no form for lists."""
    shards = _shards(tensors)
    largest = torch.finfo(shards[0].dtype).max
    finite = clones(tensors)
    torch._foreach_clamp_max_(_shards(finite), largest)
    torch._foreach_clamp_min_(_shards(finite), -largest)
    # +1 or −1 where an entry was infinite, and so is now ±largest; 0 elsewhere.
    signs = list(torch._foreach_sub(shards, _shards(finite)))
    torch._foreach_sign_(signs)
    subtract(_shards(finite), signs, largest)
    return finite


def masked_difference(first: list[Tensor], second: list[Tensor]) -> list[Tensor]:
    """first − second, as new tensors. An infinite weight is a mask, and must not turn that into NaN."""
    difference = without_infinities(first)
    subtract(difference, without_infinities(second))
    return difference


def norms(tensors: list[Tensor], dtype: torch.dtype) -> Tensor:
    """A vector with the Euclidean norm of each tensor, or of this rank's shard of it."""
    return torch.stack(torch._foreach_norm(_shards(tensors), 2, dtype=dtype))


def is_sharded(tensor: Tensor) -> bool:
    """Whether it is a DTensor. Asking in this way does not import torch.distributed."""
    return hasattr(tensor, "device_mesh")


def shard(tensor: Tensor) -> Tensor:
    """This rank's part. DTensor lacks some operations, and all tensors of a parameter are sharded alike."""
    return tensor.to_local() if is_sharded(tensor) else tensor  # type: ignore[attr-defined]


def _shards(tensors: list[Tensor]) -> list[Tensor]:
    return [shard(tensor) for tensor in tensors] if is_sharded(tensors[0]) else tensors


def _for_each(factor: Tensor, tensors: list[Tensor]) -> list[Tensor]:
    return list(factor.expand(len(tensors)).unbind())


# Parameters in float16 or bfloat16. Their state has their dtype, as Adam's has, and a step computes in float32.

HALF = (torch.float16, torch.bfloat16)
# Counters are float32, as Adam's is, whatever the default dtype. From here on, adding 1 changes nothing.
LAST_COUNT = 2**24
# Two Fibonacci numbers: multiples of their ratio cover the interval from 0 to 1 evenly, however few one takes.
_STRIDE = 1597
_PERIOD = 2584


def wide_dtype(tensor: Tensor) -> torch.dtype:
    """The dtype that a step computes in for this tensor: at least float32."""
    return torch.promote_types(tensor.dtype, torch.float32)


def upcast(tensors: list[Tensor]) -> list[Tensor]:
    """Copies in float32 of tensors in half precision. Others are returned themselves."""
    if tensors and tensors[0].dtype in HALF:
        return [tensor.float() for tensor in tensors]
    return tensors


def dither(calls: Factor) -> Factor:
    """A number from 0 to 1 that is new at each step, for `round_to`.

    This is stochastic rounding, with a low-discrepancy sequence in place of random numbers. The momentum decays by a
    fraction θ in each step. Once that is less than the rounding error, rounding to the nearest value would undo it
    every time. The number depends on the step count alone, so a resumed run rounds alike. It ends at ½.
    """
    position = (LAST_COUNT - calls) % _PERIOD * _STRIDE % _PERIOD
    return (position / _PERIOD + 0.5) % 1


def round_to(dtype: torch.dtype, tensors: list[Tensor], dither: Factor = 0.5) -> None:
    """Round to the values that `dtype` has: add `dither` times the gap between two of them, and round down."""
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

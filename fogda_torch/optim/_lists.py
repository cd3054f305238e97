"""Arithmetic on lists of tensors, in place. On an accelerator, one kernel serves a whole list."""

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


def divide(targets: list[Tensor], divisor: Factor) -> None:
    """targets /= divisor"""
    scale(targets, 1 / divisor)


def lerp(targets: list[Tensor], ends: list[Tensor], share: Factor) -> None:
    """targets += share · (ends − targets)"""
    if isinstance(share, Tensor):
        # torch's own would branch on `share` at every element of a compiled loop.
        add(targets, list(torch._foreach_sub(ends, targets)), share)
    else:
        torch._foreach_lerp_(_shards(targets), _shards(ends), share)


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

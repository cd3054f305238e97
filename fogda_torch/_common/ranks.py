"""Agreement between the processes of one run."""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


class Ranks:
    """Collectives for `count` processes. The default stands for a single one.

    Those on CPU tensors go through a gloo group, so asking whether to stop never waits for a GPU.
    """

    def __init__(self, count: int = 1) -> None:
        self.count, self.index = count, dist.get_rank() if count > 1 else 0

    def sum(self, tensor: Tensor) -> Tensor:
        if self.count > 1:
            dist.all_reduce(tensor, group=_host_group(dist.group.WORLD))
        return tensor

    def max(self, value: int) -> int:
        if self.count == 1:
            return value
        tensor = torch.tensor(value, device="cpu")
        dist.all_reduce(tensor, dist.ReduceOp.MAX, group=_host_group(dist.group.WORLD))
        return int(tensor)

    def gather(self, value: Any) -> list[Any]:
        """Each rank's value. Tensors in it must be on the CPU."""
        values = [value] * self.count
        if self.count > 1:
            dist.all_gather_object(values, value, group=_host_group(dist.group.WORLD))
        return values

    def agree(self, value: Any) -> bool:
        return all(other == value for other in self.gather(value))

    def average_gradients(self, params: list[Tensor]) -> None:
        """On the device, in one message. As with one large batch, a parameter that no rank used gets no gradient."""
        if self.count == 1:
            return
        users = self.sum(torch.tensor([int(param.grad is not None) for param in params], device="cpu"))
        for param, count in zip(params, users.tolist()):
            if count and param.grad is None:
                param.grad = torch.zeros_like(param)
        grads = (param.grad for param in params if param.grad is not None)
        _joined(grads, lambda flat: dist.all_reduce(flat.div_(self.count)))

    def copy_from_first(self, tensors: Iterable[Tensor]) -> None:
        if self.count > 1:
            _joined(tensors, lambda flat: dist.broadcast(flat, src=0))


@functools.lru_cache(maxsize=1)
def _host_group(world: Any) -> Any:
    return world if dist.get_backend() == "gloo" else dist.new_group(backend="gloo")


@torch.no_grad()
def _joined(tensors: Iterable[Tensor], collective: Callable[[Tensor], object]) -> None:
    by_dtype = defaultdict(list)
    for tensor in tensors:
        by_dtype[tensor.dtype].append(tensor)
    for group in by_dtype.values():
        collective(flat := torch.cat([tensor.reshape(-1) for tensor in group]))
        parts = flat.split([tensor.numel() for tensor in group])
        torch._foreach_copy_(group, [part.view(tensor.shape) for part, tensor in zip(parts, group)])

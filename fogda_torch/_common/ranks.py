"""Collective operations between the ranks of one run."""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


class Ranks:
    """The `count` processes of a run. Each method is a collective, so all ranks must call it, in the same order.

    Values and CPU tensors go through a gloo group, so asking whether to stop never waits for a GPU.

    Attributes:
        count: how many processes there are. With one, no method does any work.
        index: this process's place among them, counted from 0.
    """

    def __init__(self, count: int = 1) -> None:
        self.count = count
        self.index = dist.get_rank() if count > 1 else 0

    def sum(self, tensor: Tensor) -> Tensor:
        """Replace a CPU tensor by its sum over the ranks, and return it."""
        if self.count > 1:
            dist.all_reduce(tensor, group=_host_group(dist.group.WORLD))
        return tensor

    def max(self, value: int) -> int:
        """The greatest of the ranks' values."""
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
        """Whether all ranks have this value."""
        return all(other == value for other in self.gather(value))

    def average_gradients(self, params: list[Tensor]) -> None:
        """Replace each gradient by its mean over the ranks, on the device, with one all-reduce for each dtype.

        As with one large batch, a parameter that no rank used gets no gradient.
        """
        if self.count == 1:
            return
        has_gradient = torch.tensor([int(param.grad is not None) for param in params], device="cpu")
        ranks_with_gradient = self.sum(has_gradient).tolist()
        for param, count in zip(params, ranks_with_gradient):
            if count > 0 and param.grad is None:
                param.grad = torch.zeros_like(param)
        grads = [param.grad for param in params if param.grad is not None]
        _apply_flattened(lambda flat: dist.all_reduce(flat.div_(self.count)), grads)

    def broadcast(self, tensors: Iterable[Tensor]) -> None:
        """Give these tensors the values that they have on rank 0."""
        if self.count > 1:
            _apply_flattened(lambda flat: dist.broadcast(flat, src=0), tensors)


@functools.lru_cache(maxsize=1)
def _host_group(world: Any) -> Any:
    """A gloo group of all ranks. It is made once for each `world`."""
    if dist.get_backend() == "gloo":
        return world
    return dist.new_group(backend="gloo")


@torch.no_grad()
def _apply_flattened(collective: Callable[[Tensor], object], tensors: Iterable[Tensor]) -> None:
    """Flatten the tensors of each dtype into one vector, let `collective` change it, and copy the result back."""
    by_dtype = defaultdict(list)
    for tensor in tensors:
        by_dtype[tensor.dtype].append(tensor)
    for group in by_dtype.values():
        flat = torch.cat([tensor.reshape(-1) for tensor in group])
        collective(flat)
        parts = flat.split([tensor.numel() for tensor in group])
        results = [part.view(tensor.shape) for part, tensor in zip(parts, group)]
        torch._foreach_copy_(group, results)

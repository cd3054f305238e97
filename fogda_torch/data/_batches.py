"""From a uint8 set to batches, as a function of the seed and the batch's number alone."""

import warnings
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from fogda_torch._random import CPU, seeded

# Larger sets stay on the disk or in its cache, and leave the GPU to the networks.
_DEVICE_LIMIT = 2 * 2**30


def as_tensor(pixels: np.ndarray) -> Tensor:
    """(N, size, size, 3) → (N, 3, size, size), without a copy. Nothing may write to it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="The given NumPy array is not writable")
        return torch.from_numpy(pixels).permute(0, 3, 1, 2)


class Batches:
    """One rank's share of the global batches with these `numbers`, which do not depend on the count of ranks.

    Each is a list of images (share, 3, size, size) in [−1, 1] and perhaps their labels, on the device. An epoch
    drops its remainder.
    """

    def __init__(
        self,
        images: Tensor,
        labels: Tensor | None,
        batch_size: int,
        seed: int,
        numbers: range,
        device: torch.device = CPU,
        rank: int = 0,
        ranks: int = 1,
    ) -> None:
        self._columns = [images] if labels is None else [images, labels]
        self._size, self._seed, self._numbers, self._device = batch_size, seed, numbers, device
        self._mine = slice(rank * batch_size // ranks, (rank + 1) * batch_size // ranks)

    def __len__(self) -> int:
        return len(self._numbers)

    def __iter__(self) -> Iterator[list[Tensor]]:
        home = self._device if self._columns[0].nbytes <= _DEVICE_LIMIT else CPU
        columns, count, shuffled = [column.to(home) for column in self._columns], len(self._columns[0]), -1
        for number in self._numbers:
            epoch, position = divmod(number, count // self._size)
            if epoch != shuffled:
                shuffled = epoch
                order = torch.randperm(count, generator=seeded(self._seed, "order", epoch, home), device=home)
            chosen = order[position * self._size : (position + 1) * self._size][self._mine]
            images, *labels = (self._moved(column[chosen]) for column in columns)
            yield [images.float() / 127.5 - 1, *labels]

    def _moved(self, batch: Tensor) -> Tensor:
        # Only CUDA keeps a pinned temporary alive until its copy is done.
        if batch.is_cpu and self._device.type == "cuda":
            return batch.pin_memory().to(self._device, non_blocking=True)
        return batch.to(self._device)

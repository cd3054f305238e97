"""From a uint8 set to batches, as a function of the seed and the batch's number alone."""

import warnings
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from fogda_torch._common.seeding import CPU, seeded
from fogda_torch._common.tensors import uploaded

# Larger sets stay on the disk or in its cache, and leave the GPU to the networks.
_DEVICE_LIMIT = 2 * 2**30


def as_tensor(pixels: np.ndarray) -> Tensor:
    """(N, size, size, 3) → (N, 3, size, size), without a copy. Nothing may write to it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="The given NumPy array is not writable")
        return torch.from_numpy(pixels).permute(0, 3, 1, 2)


class Batches:
    """One rank's share of the global batches with these `numbers`, which do not depend on the count of ranks.

    A share comes in `parts` pieces. Each is a list of images (N, 3, size, size) in `sample_range` and perhaps their
    labels, on the device. An epoch drops its remainder, and its order is the same on every device.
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
        parts: int = 1,
        sample_range: tuple[float, float] = (-1, 1),
    ) -> None:
        self._columns = [images] if labels is None else [images, labels]
        self._batch_size = batch_size
        self._seed = seed
        self._numbers = numbers
        self._device = device
        self._rank = rank
        self._ranks = ranks
        self._parts = parts
        self._sample_range = sample_range

    def __len__(self) -> int:
        return len(self._numbers) * self._parts

    def __iter__(self) -> Iterator[list[Tensor]]:
        home = self._device if self._columns[0].nbytes <= _DEVICE_LIMIT else CPU
        columns = [column.to(home) for column in self._columns]
        black, white = self._sample_range
        for chosen in self._indices(home):
            images, *labels = (uploaded(column[chosen], self._device) for column in columns)
            yield [images.float() / (255 / (white - black)) + black, *labels]

    def _indices(self, device: torch.device) -> Iterator[Tensor]:
        count = len(self._columns[0])
        shuffled_epoch = None
        for number in self._numbers:
            epoch, position = divmod(number, count // self._batch_size)
            if epoch != shuffled_epoch:
                order = torch.randperm(count, generator=seeded(self._seed, "order", epoch), device=CPU)
                order = uploaded(order, device)
                shuffled_epoch = epoch
            batch = order[position * self._batch_size : (position + 1) * self._batch_size]
            yield from batch.chunk(self._parts * self._ranks)[self._rank :: self._ranks]

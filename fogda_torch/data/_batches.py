"""From a uint8 set to batches, as a function of the seed and the batch's number alone."""

import warnings
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from fogda_torch._common.seeding import CPU, seeded_generator
from fogda_torch._common.tensors import to_device

# Larger sets stay on the disk or in its cache, and leave the GPU to the networks.
_MAX_BYTES_ON_DEVICE = 2 * 2**30


def channels_first(pixels: np.ndarray) -> Tensor:
    """A set's pixels (N, size, size, 3) as a tensor (N, 3, size, size). It is a view, so nothing may write to it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="The given NumPy array is not writable")
        return torch.from_numpy(pixels).permute(0, 3, 1, 2)


class Batches:
    """One rank's share of a run's batches. The batches themselves do not depend on the count of ranks.

    Each item is a list on the device: images (N, 3, size, size) as floats, and then their labels if there are any.
    An epoch drops its last incomplete batch, and its order is the same on every device.

    Args:
        images: the whole set, (N, 3, size, size) uint8.
        labels: one for each image, if the batches are to have them.
        batch_size: that of a global batch, which all ranks share.
        seed: decides the order of each epoch.
        numbers: which batches to give, counted from the start of the run.
        device: where they are needed.
        rank: this process's index among the ranks.
        ranks: how many there are.
        parts: in how many items this rank's share of one batch comes.
        sample_range: the floats that stand for black and white.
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
        self._images = images
        self._labels = labels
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
        home = self._device if self._images.nbytes <= _MAX_BYTES_ON_DEVICE else CPU
        images = self._images.to(home)
        labels = None if self._labels is None else self._labels.to(home)
        black, white = self._sample_range
        levels_per_unit = 255 / (white - black)

        for indices in self._indices(home):
            pixels = to_device(images[indices], self._device)
            item = [pixels.float() / levels_per_unit + black]
            if labels is not None:
                item.append(to_device(labels[indices], self._device))
            yield item

    def _indices(self, device: torch.device) -> Iterator[Tensor]:
        """Which images each item holds."""
        count = len(self._images)
        shuffled_epoch = None
        for number in self._numbers:
            epoch, position = divmod(number, count // self._batch_size)
            if epoch != shuffled_epoch:
                order = torch.randperm(count, generator=seeded_generator(self._seed, "order", epoch), device=CPU)
                order = to_device(order, device)
                shuffled_epoch = epoch
            start = position * self._batch_size
            batch = order[start : start + self._batch_size]
            # The ranks take the pieces round-robin.
            pieces = batch.chunk(self._parts * self._ranks)
            yield from pieces[self._rank :: self._ranks]

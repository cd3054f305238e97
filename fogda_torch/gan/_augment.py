"""Augmentations of images (N, C, H, W) in [−1, 1], drawn for each sample from torch's global generator.

All but `flip` are DiffAugment (Zhao et al., 2020): differentiable, and applied to all that D sees.
"""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

Augmentation = Callable[[Tensor], Tensor]


def flip(x: Tensor) -> Tensor:
    return torch.where(_uniform(x) < 0.5, x.flip(3), x)


def color(x: Tensor) -> Tensor:
    """Brightness + U(−½, ½), saturation × U(0, 2), contrast × U(½, 1½)."""
    x = x + (_uniform(x) - 0.5)
    grey = x.mean(1, keepdim=True)
    x = grey + (x - grey) * (2 * _uniform(x))
    mean = x.mean((1, 2, 3), keepdim=True)
    return mean + (x - mean) * (_uniform(x) + 0.5)


def translation(x: Tensor) -> Tensor:
    """A shift of up to ⅛ of each side, with zeros moving in."""
    x = F.pad(x, (1, 1, 1, 1))
    for axis in (2, 3):
        side = x.shape[axis] - 2
        most = (side + 4) // 8
        source = (_positions(x, axis, side) + _whole(x, -most, most) + 1).clamp(0, side + 1)
        x = x.gather(axis, source.expand(*x.shape[:axis], side, *x.shape[axis + 1 :]))
    return x


def cutout(x: Tensor) -> Tensor:
    """Zeros in a rectangle of half the sides, whose centre is anywhere in the image."""
    inside = []
    for axis in (2, 3):
        side = x.shape[axis]
        length = (side + 1) // 2
        offset = _positions(x, axis, side) - (_whole(x, 0, side - length % 2) - length // 2)
        inside.append((offset >= 0) & (offset < length))
    return x.masked_fill(inside[0] & inside[1], 0)


AUGMENTATIONS: dict[str, Augmentation] = {change.__name__: change for change in (flip, color, translation, cutout)}
# These enlarge the data, so the generator is meant to learn them.
REAL_ONLY = (flip,)


def _uniform(x: Tensor) -> Tensor:
    return torch.rand(len(x), 1, 1, 1, device=x.device, dtype=x.dtype)


def _whole(x: Tensor, least: int, most: int) -> Tensor:
    return torch.randint(least, most + 1, (len(x), 1, 1, 1), device=x.device)


def _positions(x: Tensor, axis: int, side: int) -> Tensor:
    return torch.arange(side, device=x.device).view([side if other == axis else 1 for other in range(4)])

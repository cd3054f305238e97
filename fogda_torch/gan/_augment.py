"""Augmentations of images (N, C, H, W) in [−1, 1], with random parameters for each sample from torch's global RNG.

All but `flip` are DiffAugment (Zhao et al., 2020): differentiable, and applied to all that D sees.
"""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

Augmentation = Callable[[Tensor], Tensor]

# The axes of a batch of images.
_CHANNELS = 1
_HEIGHT = 2
_WIDTH = 3


def flip(x: Tensor) -> Tensor:
    """Mirror each image from left to right, with probability ½."""
    is_mirrored = _random_uniform(x) < 0.5
    return torch.where(is_mirrored, x.flip(_WIDTH), x)


def color(x: Tensor) -> Tensor:
    """Add U(−½, ½) to the brightness, multiply the saturation by U(0, 2), and the contrast by U(½, 1½)."""
    brightness = _random_uniform(x) - 0.5
    x = x + brightness

    saturation = 2 * _random_uniform(x)
    grey = x.mean(_CHANNELS, keepdim=True)
    x = grey + (x - grey) * saturation

    contrast = _random_uniform(x) + 0.5
    mean = x.mean((_CHANNELS, _HEIGHT, _WIDTH), keepdim=True)
    return mean + (x - mean) * contrast


def translation(x: Tensor) -> Tensor:
    """Shift each image by up to ⅛ of each side, with zeros moving in."""
    shape = x.shape
    # A pixel whose source lies outside the image is read from this border of zeros.
    x = F.pad(x, (1, 1, 1, 1))
    for axis in (_HEIGHT, _WIDTH):
        side = shape[axis]
        longest_shift = (side + 4) // 8  # side / 8, rounded
        shift = _random_integers(x, -longest_shift, longest_shift)
        source = _positions(x, axis, side) + shift
        source_with_border = (source + 1).clamp(0, side + 1)

        shifted_shape = list(x.shape)
        shifted_shape[axis] = side
        x = x.gather(axis, source_with_border.expand(shifted_shape))
    return x


def cutout(x: Tensor) -> Tensor:
    """Put zeros into a rectangle of half the sides, whose centre is anywhere in the image."""
    is_in_rows = _random_stripe(x, _HEIGHT)
    is_in_columns = _random_stripe(x, _WIDTH)
    return x.masked_fill(is_in_rows & is_in_columns, 0)


AUGMENTATIONS: dict[str, Augmentation] = {
    "flip": flip,
    "color": color,
    "translation": translation,
    "cutout": cutout,
}
# These enlarge the data, so the generator is meant to learn them.
REAL_ONLY = (flip,)


def _random_stripe(x: Tensor, axis: int) -> Tensor:
    """For each image, a mask of half the positions along `axis`, side by side. The edge may cut it short."""
    side = x.shape[axis]
    length = (side + 1) // 2
    # A stripe of even length has its centre between two pixels, and there is one more such place.
    centre = _random_integers(x, 0, side - length % 2)
    start = centre - length // 2
    offset = _positions(x, axis, side) - start
    return (offset >= 0) & (offset < length)


def _random_uniform(x: Tensor) -> Tensor:
    """One number from U(0, 1) for each image, as (N, 1, 1, 1)."""
    return torch.rand(len(x), 1, 1, 1, device=x.device, dtype=x.dtype)


def _random_integers(x: Tensor, least: int, most: int) -> Tensor:
    """One integer from `least` to `most` for each image, as (N, 1, 1, 1)."""
    return torch.randint(least, most + 1, (len(x), 1, 1, 1), device=x.device)


def _positions(x: Tensor, axis: int, side: int) -> Tensor:
    """The numbers from 0 to `side` − 1, laid along one of the four axes."""
    shape = [1, 1, 1, 1]
    shape[axis] = side
    return torch.arange(side, device=x.device).view(shape)

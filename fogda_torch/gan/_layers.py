"""The parts of the built-in networks: norms, class conditioning, and convolutions fused with resampling."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from fogda_torch._common.checks import InputError

IMAGE_SIZES = (32, 64, 128, 256)
IMAGE_CHANNELS = 3
# The side of the smallest feature map, with which a generator starts.
SMALLEST_SIDE = 4


class ClassNorm(nn.Module):
    """Batch norm with a scale and a shift for each class (de Vries et al., 2017)."""

    def __init__(self, width: int, num_classes: int) -> None:
        super().__init__()
        self.norm = nn.BatchNorm2d(width, affine=False)
        self.weight = nn.Parameter(torch.ones(num_classes, width))
        self.bias = nn.Parameter(torch.zeros(num_classes, width))

    def forward(self, x: Tensor, labels: Tensor) -> Tensor:
        # The backward pass of `embedding` adds in a fixed order, which that of indexing does not.
        scale = F.embedding(labels, self.weight).to(x.dtype)
        shift = F.embedding(labels, self.bias).to(x.dtype)
        return self.norm(x) * scale[..., None, None] + shift[..., None, None]


def batch_norm(width: int, num_classes: int) -> nn.Module:
    """A batch norm for `width` channels. If there are classes, it takes labels too."""
    if num_classes:
        return ClassNorm(width, num_classes)
    return nn.BatchNorm2d(width)


def norm_then_relu(norm: nn.Module, x: Tensor, labels: Tensor | None) -> Tensor:
    """Apply a layer that `batch_norm` has made, and then a ReLU."""
    if labels is None:
        return norm(x).relu_()
    return norm(x, labels).relu_()


def as_smallest_map(features: Tensor) -> Tensor:
    """Arrange the output of a generator's linear layer, (N, 16·C), as a feature map (N, C, 4, 4)."""
    return fast_layout(features.unflatten(1, (-1, SMALLEST_SIDE, SMALLEST_SIDE)))


def check_labels(labels: Tensor | None, num_classes: int) -> None:
    """Refuse labels for a network without classes, and their absence for one with classes."""
    if num_classes and labels is None:
        raise InputError(f"this network is conditional: pass labels from 0 to {num_classes - 1} as a second argument")
    if labels is not None and not num_classes:
        raise InputError("this network takes no labels; build it with num_classes")


def projection(table: nn.Embedding, labels: Tensor, features: Tensor) -> Tensor:
    """What a sample's class adds to its score: ⟨embedding(label), features⟩ (Miyato and Koyama, 2018)."""
    embedded = F.embedding(labels, normalised_weight(table, features))
    return (embedded * features).sum(1)


def normalised_weight(layer: nn.Conv2d | nn.Linear | nn.Embedding, x: Tensor) -> Tensor:
    """The weight of a layer that has spectral norm, for the input `x`.

    Each read of that weight is one power iteration, which is too inexact in half precision.
    """
    with torch.autocast(x.device.type, enabled=False):
        return layer.weight


def fast_layout(x: Tensor) -> Tensor:
    """The images in the memory layout that convolutions are fastest on: channels last.

    Apple's GPUs get the usual layout, since batch norm's backward pass is wrong there for channels last.
    """
    return x.contiguous(memory_format=torch.contiguous_format if x.is_mps else torch.channels_last)


def doublings(image_size: int, start: int) -> int:
    """How often a side of `start` pixels must double to reach `image_size`."""
    if image_size not in IMAGE_SIZES:
        raise InputError(f"image_size must be one of {IMAGE_SIZES}, got {image_size!r}")
    return round(math.log2(image_size / start))


# A 3×3 convolution fused with the resampling beside it takes less work than the two in turn. Each has two exact forms.
# A 4×4 kernel of stride 2 takes 4/9 of the work, in one pass over the image. A 3×3 kernel of stride 2 takes 1/4, but
# needs a second pass for a 2×2 mean.


def upsample_then_convolve(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """`conv2d(interpolate(x, scale_factor=2), weight, bias, padding=1)`."""
    if _prefers_two_passes(x):
        # Nearest ×2 puts zeros between the pixels and sums over 2×2 windows. That sum commutes with the convolution.
        spread = F.conv_transpose2d(x, 4 * _transposed(weight), stride=2)
        pooled = F.avg_pool2d(spread, 2, stride=1)
        if bias is None:
            return pooled
        # With a bias of its own, the CPU's transposed convolution takes six times as long in bfloat16.
        return pooled.add_(bias.to(pooled.dtype)[:, None, None])
    return F.conv_transpose2d(x, _transposed(_summed_taps(weight)), bias, stride=2, padding=1)


def convolve_then_downsample(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """`avg_pool2d(conv2d(x, weight, bias, padding=1), 2)`."""
    if _prefers_two_passes(x):
        # Never on CUDA: there this pooling has a wrong gradient for channels-last tensors (pytorch 188344).
        pooled = F.avg_pool2d(x, 2, stride=1, padding=1)
        return F.conv2d(pooled, weight, bias, stride=2)
    return F.conv2d(x, _summed_taps(weight) / 4, bias, stride=2, padding=1)


def _prefers_two_passes(x: Tensor) -> bool:
    """Whether to take the form with less arithmetic, since a CPU is compute-bound.

    In float32 a CPU keeps to one pass all the same, so that stored runs resume with the same numbers.
    """
    return x.is_cpu and torch.is_autocast_enabled("cpu")


def _transposed(kernel: Tensor) -> Tensor:
    """The kernel with which `conv_transpose2d` does what `conv2d` does with this one."""
    return kernel.flip(2, 3).transpose(0, 1)


def _summed_taps(kernel: Tensor) -> Tensor:
    """(O, I, 3, 3) → (O, I, 4, 4): the sum of the kernel's four placements in a 4×4 window."""
    padded = F.pad(kernel, (1, 1, 1, 1))
    rows = padded[:, :, 1:] + padded[:, :, :-1]
    return rows[..., 1:] + rows[..., :-1]

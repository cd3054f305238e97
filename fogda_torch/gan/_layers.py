"""What the ResNet and the DCGAN pair share."""

import math

import torch
from torch import Tensor, nn

from fogda_torch._common.checks import InputError

IMAGE_SIZES = (32, 64, 128, 256)


class ClassNorm(nn.Module):
    """Batch norm with a scale and a shift for each class (de Vries et al., 2017)."""

    def __init__(self, width: int, num_classes: int) -> None:
        super().__init__()
        self.norm = nn.BatchNorm2d(width, affine=False)
        self.weight = nn.Parameter(torch.ones(num_classes, width))
        self.bias = nn.Parameter(torch.zeros(num_classes, width))

    def forward(self, x: Tensor, labels: Tensor) -> Tensor:
        # The backward pass of `embedding` adds in a fixed order, which that of indexing does not.
        scale, shift = (nn.functional.embedding(labels, table).to(x.dtype) for table in (self.weight, self.bias))
        return self.norm(x) * scale[..., None, None] + shift[..., None, None]


def batch_norm(width: int, num_classes: int) -> nn.Module:
    return ClassNorm(width, num_classes) if num_classes else nn.BatchNorm2d(width)


def activated(norm: nn.Module, x: Tensor, labels: Tensor | None) -> Tensor:
    return (norm(x) if labels is None else norm(x, labels)).relu_()


def check_labels(labels: Tensor | None, num_classes: int) -> None:
    if num_classes and labels is None:
        raise InputError(f"this network is conditional: pass labels from 0 to {num_classes - 1} as a second argument")
    if labels is not None and not num_classes:
        raise InputError("this network takes no labels; build it with num_classes")


def projection(table: nn.Embedding, labels: Tensor, features: Tensor) -> Tensor:
    """⟨embedding(y), features⟩ (Miyato and Koyama, 2018)."""
    return (nn.functional.embedding(labels, normalised_weight(table, features)) * features).sum(1)


def normalised_weight(layer: nn.Conv2d | nn.Linear | nn.Embedding, x: Tensor) -> Tensor:
    """Each read of the weight is one power iteration, which half precision would spoil."""
    with torch.autocast(x.device.type, enabled=False):
        return layer.weight


def fast_layout(x: Tensor) -> Tensor:
    """Channels last, except on Apple's GPUs, where batch norm's backward pass is wrong for it."""
    return x.contiguous(memory_format=torch.contiguous_format if x.is_mps else torch.channels_last)


def doublings(image_size: int, start: int) -> int:
    if image_size not in IMAGE_SIZES:
        raise InputError(f"image_size must be one of {IMAGE_SIZES}, got {image_size!r}")
    return round(math.log2(image_size / start))

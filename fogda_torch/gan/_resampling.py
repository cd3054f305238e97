"""A 3×3 convolution together with the resampling beside it, for less work than the two take in turn.

Each has two exact forms. A 4×4 kernel of stride 2 takes 4/9 of the work, in one pass over the image. A 3×3 kernel of
stride 2 takes 1/4, but needs a second pass for a 2×2 mean.
"""

import torch
import torch.nn.functional as F
from torch import Tensor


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
    """Whether to take the form with less arithmetic, by which a CPU is bound.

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

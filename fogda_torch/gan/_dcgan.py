"""A DCGAN pair (Radford et al., 2016), with spectral norm in place of the discriminator's batch norm."""

from itertools import pairwise

import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils.parametrizations import spectral_norm

from fogda_torch.gan._layers import (
    IMAGE_CHANNELS,
    SMALLEST_SIDE,
    as_smallest_map,
    batch_norm,
    check_labels,
    doublings,
    fast_layout,
    norm_then_relu,
    normalised_weight,
    projection,
)

# The smallest feature map has at most this many times the channels of the largest.
_MAX_WIDENING = 8
_LEAKY_SLOPE = 0.2


class DCGenerator(nn.Module):
    """Turns latents (N, latent_dim) into images (N, 3, image_size, image_size) in [−1, 1].

    Args:
        width: the channels of the largest feature map.
        latent_dim: the length of a latent.
        image_size: the side of the images.
        num_classes: the number of classes, or 0 for none. With classes it also takes labels (N,).
    """

    def __init__(self, width: int, latent_dim: int, image_size: int, num_classes: int = 0) -> None:
        super().__init__()
        self.latent_dim = latent_dim
        self.num_classes = num_classes
        widths = list(reversed(_widths(width, image_size)))

        self.linear = nn.Linear(latent_dim, widths[0] * SMALLEST_SIDE**2, bias=False)
        self.norms = nn.ModuleList(batch_norm(channels, num_classes) for channels in widths)
        self.convs = nn.ModuleList()
        for channels_in, channels_out in pairwise(widths):
            # The batch norm that follows would remove a bias.
            self.convs.append(_doubling_conv(channels_in, channels_out, bias=False))
        self.convs.append(_doubling_conv(width, IMAGE_CHANNELS, bias=True))

    def forward(self, latents: Tensor, labels: Tensor | None = None) -> Tensor:
        check_labels(labels, self.num_classes)
        x = as_smallest_map(self.linear(latents))
        for norm, conv in zip(self.norms, self.convs):
            x = conv(norm_then_relu(norm, x, labels))
        return x.tanh()


class DCDiscriminator(nn.Module):
    """Gives images (N, 3, image_size, image_size) their raw scores (N,).

    Args:
        width: the channels of the largest feature map.
        image_size: the side of the images.
        num_classes: the number of classes, or 0 for none. With classes it also takes labels (N,).
    """

    samplewise = True

    def __init__(self, width: int, image_size: int, num_classes: int = 0) -> None:
        super().__init__()
        self.num_classes = num_classes
        widths = _widths(width, image_size)
        feature_count = widths[-1] * SMALLEST_SIDE**2

        self.convs = nn.ModuleList()
        for channels_in, channels_out in pairwise([IMAGE_CHANNELS, *widths]):
            self.convs.append(spectral_norm(_halving_conv(channels_in, channels_out)))
        self.linear = nn.Linear(feature_count, 1)
        spectral_norm(self.linear)
        if num_classes:
            self.embedding = nn.Embedding(num_classes, feature_count)
            spectral_norm(self.embedding)

    def forward(self, images: Tensor, labels: Tensor | None = None) -> Tensor:
        check_labels(labels, self.num_classes)
        x = fast_layout(images)
        for conv in self.convs:
            assert isinstance(conv, nn.Conv2d)
            x = F.conv2d(x, normalised_weight(conv, x), conv.bias, stride=2, padding=1)
            x = F.leaky_relu_(x, _LEAKY_SLOPE)
        features = x.flatten(1)
        weight = normalised_weight(self.linear, features)
        scores = F.linear(features, weight, self.linear.bias).squeeze(1)
        if labels is None:
            return scores
        return scores + projection(self.embedding, labels, features)


def _widths(width: int, image_size: int) -> list[int]:
    """The channels of each feature map, from the largest map to the smallest. They double as the side halves."""
    levels = doublings(image_size, start=SMALLEST_SIDE)
    return [width * min(2**level, _MAX_WIDENING) for level in range(levels)]


def _doubling_conv(channels_in: int, channels_out: int, bias: bool) -> nn.ConvTranspose2d:
    return nn.ConvTranspose2d(channels_in, channels_out, kernel_size=4, stride=2, padding=1, bias=bias)


def _halving_conv(channels_in: int, channels_out: int) -> nn.Conv2d:
    return nn.Conv2d(channels_in, channels_out, kernel_size=4, stride=2, padding=1)

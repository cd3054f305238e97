"""A DCGAN pair (Radford et al., 2016), with spectral norm in place of the discriminator's batch norm."""

from itertools import pairwise

import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils.parametrizations import spectral_norm

from fogda_torch.gan._layers import (
    activated,
    batch_norm,
    check_labels,
    doublings,
    fast_layout,
    normalised_weight,
    projection,
)


def _widths(width: int, image_size: int) -> list[int]:
    """From the largest feature map down to 4×4: each has twice the channels, up to 8 times the first."""
    return [width * min(2**level, 8) for level in range(doublings(image_size, start=4))]


class DCGenerator(nn.Module):
    """Latents (N, latent_dim), and labels (N,) if it has classes → images (N, 3, size, size) in [−1, 1]."""

    def __init__(self, width: int, latent_dim: int, image_size: int, num_classes: int = 0) -> None:
        super().__init__()
        self.latent_dim, self.num_classes, widths = latent_dim, num_classes, _widths(width, image_size)[::-1]
        self.linear = nn.Linear(latent_dim, widths[0] * 4 * 4, bias=False)
        self.norms = nn.ModuleList(batch_norm(channels, num_classes) for channels in widths)
        self.convs = nn.ModuleList(nn.ConvTranspose2d(a, b, 4, 2, 1, bias=False) for a, b in pairwise(widths))
        self.convs.append(nn.ConvTranspose2d(width, 3, 4, 2, 1))

    def forward(self, latents: Tensor, labels: Tensor | None = None) -> Tensor:
        check_labels(labels, self.num_classes)
        x = fast_layout(self.linear(latents).unflatten(1, (-1, 4, 4)))
        for norm, conv in zip(self.norms, self.convs):
            x = conv(activated(norm, x, labels))
        return x.tanh()


class DCDiscriminator(nn.Module):
    """Images (N, 3, size, size), and labels (N,) if it has classes → scores (N,)."""

    samplewise = True

    def __init__(self, width: int, image_size: int, num_classes: int = 0) -> None:
        super().__init__()
        self.num_classes, widths = num_classes, _widths(width, image_size)
        self.convs = nn.ModuleList(spectral_norm(nn.Conv2d(a, b, 4, 2, 1)) for a, b in pairwise([3, *widths]))
        self.linear = nn.Linear(widths[-1] * 4 * 4, 1)
        spectral_norm(self.linear)
        if num_classes:
            self.embedding = nn.Embedding(num_classes, widths[-1] * 4 * 4)
            spectral_norm(self.embedding)

    def forward(self, images: Tensor, labels: Tensor | None = None) -> Tensor:
        check_labels(labels, self.num_classes)
        x = fast_layout(images)
        for conv in self.convs:
            assert isinstance(conv, nn.Conv2d)
            x = F.leaky_relu_(F.conv2d(x, normalised_weight(conv, x), conv.bias, stride=2, padding=1), 0.2)
        x = x.flatten(1)
        scores = F.linear(x, normalised_weight(self.linear, x), self.linear.bias).squeeze(1)
        return scores if labels is None else scores + projection(self.embedding, labels, x)

"""The paper's ResNet pair, with each resampling folded into the convolution next to it."""

import math

import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils.parametrizations import spectral_norm

from fogda_torch._common.checks import whole
from fogda_torch.gan._layers import (
    IMAGE_CHANNELS,
    SMALLEST_SIDE,
    as_smallest_map,
    batch_norm,
    check_labels,
    convolve_then_downsample,
    doublings,
    fast_layout,
    norm_then_relu,
    normalised_weight,
    projection,
    upsample_then_convolve,
)

# The discriminator halves its images until they have this side.
_LAST_SIDE = 8


class Generator(nn.Module):
    """The paper's ResNet generator, which turns latents into images in [−1, 1].

    Its layers are:

        linear               latent → width × 4 × 4
        for each doubling    x ← up(x) + conv(relu(norm(conv(up(relu(norm(x)))))))
        output               tanh(conv(relu(norm(x))))

    Here `up` repeats each pixel 2 × 2 times, `conv` is 3 × 3, and `norm` is batch norm. With the defaults, which
    are the paper's, it has 4,079,363 parameters. It needs torch alone.

    Args:
        width: the channels of every feature map.
        latent_dim: the length of a latent.
        image_size: the side of the images: 32, 64, 128 or 256. Each doubling adds a block.
        num_classes: the number of classes, or 0 for none. With classes it also takes labels, and the batch norms
            in its blocks have a scale and a shift for each class.

    Attributes:
        latent_dim: the length of a latent.
        num_classes: the number of classes, or 0.

    Raises:
        ValueError: if an argument is out of range.

    Examples:
        >>> from fogda_torch.gan import Generator
        >>> generator = Generator(width=8)
        >>> generator(torch.randn(2, 128)).shape
        torch.Size([2, 3, 32, 32])

    References:
        Miyato, Kataoka, Koyama and Yoshida, Spectral Normalization for Generative Adversarial Networks, ICLR 2018.
    """

    num_classes: int = 0  # also of a module that was pickled without it

    def __init__(self, width: int = 256, latent_dim: int = 128, image_size: int = 32, num_classes: int = 0) -> None:
        super().__init__()
        width = whole("width", width)
        self.latent_dim: int = whole("latent_dim", latent_dim)
        self.num_classes = whole("num_classes", num_classes, least=0)

        self.linear = nn.Linear(self.latent_dim, width * SMALLEST_SIDE**2)
        self.blocks = nn.Sequential()
        for _ in range(doublings(image_size, start=SMALLEST_SIDE)):
            self.blocks.append(_UpBlock(width, self.num_classes))
        self.norm = nn.BatchNorm2d(width)
        self.conv = nn.Conv2d(width, IMAGE_CHANNELS, kernel_size=3, padding=1)
        _initialize(self)

    def forward(self, latents: Tensor, labels: Tensor | None = None) -> Tensor:
        """Make one image from each latent.

        Args:
            latents: a tensor of shape (N, latent_dim), usually standard normal.
            labels: with classes, N integers from 0 to `num_classes - 1`.

        Returns:
            Images of shape (N, 3, image_size, image_size), in [−1, 1].

        Raises:
            ValueError: if it has classes and gets no labels, or the other way round.

        Examples:
            >>> from fogda_torch.gan import Generator
            >>> generator = Generator(width=8, latent_dim=16, num_classes=10)
            >>> generator(torch.randn(2, 16), torch.tensor([3, 7])).shape
            torch.Size([2, 3, 32, 32])
        """
        check_labels(labels, self.num_classes)
        x = as_smallest_map(self.linear(latents))
        for block in self.blocks:
            x = block(x, labels)
        x = self.norm(x).relu_()
        return self.conv(x).tanh()


class Discriminator(nn.Module):
    """The paper's ResNet discriminator, which gives each image one raw score.

    Its layers are:

        down to 8 × 8    x ← down(conv₁(x)) + down(conv(relu(conv(relu(x)))))
        twice            x ← x + conv(relu(conv(relu(x))))
        features         the mean of relu(x) over the pixels
        score            linear(features), and with classes + ⟨embedding(label), features⟩

    Here `down` is the mean of 2 × 2 pixels, `conv` is 3 × 3, and `conv₁` is 1 × 1. The first block takes the image
    without a ReLU. Every weight has spectral norm, and torch cannot pickle such a module, so save its `state_dict`.
    With the defaults, which are the paper's, it has 1,053,825 parameters. It needs torch alone.

    Args:
        width: the channels of every feature map.
        image_size: the side of the images: 32, 64, 128 or 256. Each doubling adds a block.
        num_classes: the number of classes, or 0 for none. With classes it also takes labels.

    Attributes:
        num_classes: the number of classes, or 0.
        samplewise: true, since a score depends on its own image alone. `GAN` then scores real and generated images
            in one pass.

    Raises:
        ValueError: if an argument is out of range.

    Examples:
        >>> from fogda_torch.gan import Discriminator
        >>> discriminator = Discriminator(width=8)
        >>> discriminator(torch.randn(2, 3, 32, 32)).shape
        torch.Size([2])

    References:
        Miyato, Kataoka, Koyama and Yoshida, Spectral Normalization for Generative Adversarial Networks, ICLR 2018.

        Miyato and Koyama, cGANs with Projection Discriminator, ICLR 2018.
    """

    samplewise: bool = True

    def __init__(self, width: int = 128, image_size: int = 32, num_classes: int = 0) -> None:
        super().__init__()
        width = whole("width", width)
        self.num_classes: int = whole("num_classes", num_classes, least=0)

        self.blocks = nn.Sequential(_DownBlock(IMAGE_CHANNELS, width, leading_relu=False))
        halvings = doublings(image_size, start=_LAST_SIDE)
        for _ in range(halvings - 1):
            self.blocks.append(_DownBlock(width, width, leading_relu=True))
        self.blocks.append(_FlatBlock(width))
        self.blocks.append(_FlatBlock(width))
        self.linear = nn.Linear(width, 1)
        if self.num_classes:
            self.embedding = nn.Embedding(self.num_classes, width)

        _initialize(self)
        for layer in _weighted_layers(self).values():
            spectral_norm(layer)

    def forward(self, images: Tensor, labels: Tensor | None = None) -> Tensor:
        """Score each image. The higher a score, the more real the image looks.

        Args:
            images: a tensor of shape (N, 3, image_size, image_size), in [−1, 1].
            labels: with classes, N integers from 0 to `num_classes - 1`.

        Returns:
            Raw scores of shape (N,).

        Raises:
            ValueError: if it has classes and gets no labels, or the other way round.

        Examples:
            >>> from fogda_torch.gan import Discriminator
            >>> discriminator = Discriminator(width=8, num_classes=10)
            >>> discriminator(torch.zeros(2, 3, 32, 32), torch.tensor([3, 7])).shape
            torch.Size([2])
        """
        check_labels(labels, self.num_classes)
        x = self.blocks(fast_layout(images))
        features = x.relu().mean((2, 3))
        weight = normalised_weight(self.linear, features)
        scores = F.linear(features, weight, self.linear.bias).squeeze(1)
        if labels is None:
            return scores
        return scores + projection(self.embedding, labels, features)


class _UpBlock(nn.Module):
    """The generator's residual block, which doubles the side."""

    def __init__(self, width: int, num_classes: int) -> None:
        super().__init__()
        self.norm_in = batch_norm(width, num_classes)
        self.conv_in = nn.Conv2d(width, width, kernel_size=3, padding=1)
        self.norm_out = batch_norm(width, num_classes)
        self.conv_out = nn.Conv2d(width, width, kernel_size=3, padding=1)

    def forward(self, x: Tensor, labels: Tensor | None = None) -> Tensor:
        h = norm_then_relu(self.norm_in, x, labels)
        h = upsample_then_convolve(h, self.conv_in.weight, self.conv_in.bias)
        h = self.conv_out(norm_then_relu(self.norm_out, h, labels))
        shortcut = F.interpolate(x, scale_factor=2)
        return h.add_(shortcut)


class _DownBlock(nn.Module):
    """A residual block of the discriminator that halves the side."""

    def __init__(self, channels: int, width: int, leading_relu: bool) -> None:
        super().__init__()
        self.leading_relu = leading_relu
        self.conv_in = nn.Conv2d(channels, width, kernel_size=3)
        self.conv_out = nn.Conv2d(width, width, kernel_size=3)
        self.shortcut = nn.Conv2d(channels, width, kernel_size=1)

    def forward(self, x: Tensor) -> Tensor:
        h = x.relu() if self.leading_relu else x
        h = _convolve(self.conv_in, h).relu_()
        h = convolve_then_downsample(h, normalised_weight(self.conv_out, x), self.conv_out.bias)
        # A 1×1 convolution commutes with the mean, so it runs on the smaller image.
        shortcut = _convolve(self.shortcut, F.avg_pool2d(x, 2))
        return h.add_(shortcut)


class _FlatBlock(nn.Module):
    """A residual block of the discriminator that keeps the side."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.conv_in = nn.Conv2d(width, width, kernel_size=3)
        self.conv_out = nn.Conv2d(width, width, kernel_size=3)

    def forward(self, x: Tensor) -> Tensor:
        h = _convolve(self.conv_in, x.relu()).relu_()
        h = _convolve(self.conv_out, h)
        return h.add_(x)


def _convolve(layer: nn.Conv2d, x: Tensor) -> Tensor:
    """Apply a layer that has spectral norm, with the padding that keeps the side."""
    padding = layer.kernel_size[0] // 2
    return F.conv2d(x, normalised_weight(layer, x), layer.bias, padding=padding)


def _weighted_layers(network: nn.Module) -> dict[str, nn.Conv2d | nn.Linear | nn.Embedding]:
    layers = network.named_modules()
    return {name: layer for name, layer in layers if isinstance(layer, nn.Conv2d | nn.Linear | nn.Embedding)}


def _initialize(network: nn.Module) -> None:
    """Give the weights the paper's initial values: Xavier's, with a gain of √2 on the shortcuts."""
    for name, layer in _weighted_layers(network).items():
        gain = math.sqrt(2) if name.endswith("shortcut") else 1
        nn.init.xavier_uniform_(layer.weight, gain=gain)

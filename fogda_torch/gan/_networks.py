"""The paper's ResNet pair, with each resampling folded into the convolution next to it."""

import math

import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils.parametrizations import spectral_norm

from fogda_torch._common.checks import whole
from fogda_torch.gan._layers import activated, batch_norm, check_labels, doublings, fast_layout, projection
from fogda_torch.gan._layers import normalised_weight as _weight
from fogda_torch.gan._resampling import convolve_then_downsample, upsample_then_convolve


class Generator(nn.Module):
    """Maps latents (N, latent_dim) to images (N, 3, image_size, image_size) in [−1, 1].

    The defaults are the paper's, with 4,079,363 parameters. Each doubling of the size adds a block. With
    `num_classes` it also takes labels (N,), and its blocks have a batch-norm scale and shift for each class.

    Examples:
        >>> Generator(width=8)(torch.randn(2, 128)).shape
        torch.Size([2, 3, 32, 32])
    """

    num_classes = 0  # also of a module that was pickled without it

    def __init__(self, width: int = 256, latent_dim: int = 128, image_size: int = 32, num_classes: int = 0) -> None:
        super().__init__()
        width, self.latent_dim = whole("width", width), whole("latent_dim", latent_dim)
        self.num_classes = whole("num_classes", num_classes, least=0)
        self.linear = nn.Linear(self.latent_dim, width * 4 * 4)
        self.blocks = nn.Sequential(*(_UpBlock(width, self.num_classes) for _ in range(doublings(image_size, start=4))))
        self.norm = nn.BatchNorm2d(width)
        self.conv = nn.Conv2d(width, 3, 3, padding=1)
        _initialise(self)

    def forward(self, latents: Tensor, labels: Tensor | None = None) -> Tensor:
        check_labels(labels, self.num_classes)
        x = fast_layout(self.linear(latents).unflatten(1, (-1, 4, 4)))
        for block in self.blocks:
            x = block(x, labels)
        return self.conv(self.norm(x).relu_()).tanh()


class Discriminator(nn.Module):
    """Maps images (N, 3, image_size, image_size) to scores (N,), with spectral norm on every weight.

    The defaults are the paper's, with 1,053,825 parameters. With `num_classes` it also takes labels (N,), and
    adds ⟨embedding(label), features⟩. Save its `state_dict`: torch cannot pickle a module that has spectral norm.

    Examples:
        >>> Discriminator(width=8)(torch.randn(2, 3, 32, 32)).shape
        torch.Size([2])
    """

    samplewise = True

    def __init__(self, width: int = 128, image_size: int = 32, num_classes: int = 0) -> None:
        super().__init__()
        width, self.num_classes = whole("width", width), whole("num_classes", num_classes, least=0)
        self.blocks = nn.Sequential(
            _DownBlock(3, width, leading_relu=False),
            *(_DownBlock(width, width, leading_relu=True) for _ in range(doublings(image_size, start=16))),
            _FlatBlock(width),
            _FlatBlock(width),
        )
        self.linear = nn.Linear(width, 1)
        if self.num_classes:
            self.embedding = nn.Embedding(self.num_classes, width)
        for layer in _initialise(self):
            spectral_norm(layer)

    def forward(self, images: Tensor, labels: Tensor | None = None) -> Tensor:
        check_labels(labels, self.num_classes)
        x = self.blocks(fast_layout(images)).relu().mean((2, 3))
        scores = F.linear(x, _weight(self.linear, x), self.linear.bias).squeeze(1)
        return scores if labels is None else scores + projection(self.embedding, labels, x)


class _UpBlock(nn.Module):
    def __init__(self, width: int, num_classes: int) -> None:
        super().__init__()
        self.norm_in, self.conv_in = batch_norm(width, num_classes), nn.Conv2d(width, width, 3, padding=1)
        self.norm_out, self.conv_out = batch_norm(width, num_classes), nn.Conv2d(width, width, 3, padding=1)

    def forward(self, x: Tensor, labels: Tensor | None = None) -> Tensor:
        h = upsample_then_convolve(activated(self.norm_in, x, labels), self.conv_in.weight, self.conv_in.bias)
        return self.conv_out(activated(self.norm_out, h, labels)).add_(F.interpolate(x, scale_factor=2))


class _DownBlock(nn.Module):
    def __init__(self, channels: int, width: int, leading_relu: bool) -> None:
        super().__init__()
        self.leading_relu = leading_relu
        self.conv_in, self.conv_out = nn.Conv2d(channels, width, 3), nn.Conv2d(width, width, 3)
        self.shortcut = nn.Conv2d(channels, width, 1)

    def forward(self, x: Tensor) -> Tensor:
        h = _convolve(self.conv_in, x.relu() if self.leading_relu else x).relu_()
        h = convolve_then_downsample(h, _weight(self.conv_out, x), self.conv_out.bias)
        # A 1×1 convolution commutes with the mean, so it runs on the smaller image.
        return h.add_(_convolve(self.shortcut, F.avg_pool2d(x, 2)))


class _FlatBlock(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.conv_in, self.conv_out = nn.Conv2d(width, width, 3), nn.Conv2d(width, width, 3)

    def forward(self, x: Tensor) -> Tensor:
        return _convolve(self.conv_out, _convolve(self.conv_in, x.relu()).relu_()).add_(x)


def _convolve(layer: nn.Conv2d, x: Tensor) -> Tensor:
    return F.conv2d(x, _weight(layer, x), layer.bias, padding=layer.kernel_size[0] // 2)


def _initialise(network: nn.Module) -> list[nn.Module]:
    """Give every weighted layer the paper's initial values, and return those layers."""
    layers: list[nn.Module] = []
    for name, layer in network.named_modules():
        if isinstance(layer, nn.Conv2d | nn.Linear | nn.Embedding):
            nn.init.xavier_uniform_(layer.weight, gain=math.sqrt(2) if name.endswith("shortcut") else 1)
            layers.append(layer)
    return layers

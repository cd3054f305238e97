"""Small networks as users write them, and a quiet stock Trainer."""

import pytorch_lightning as pl
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader

from fogda_torch.gan import Adversarial

MEAN = torch.tensor([2.0, -1.0])


def trainer(**options):
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    return pl.Trainer(**{"accelerator": "cpu", "devices": 1, **quiet, **options})


def points(count=96):
    """Samples of a Gaussian around `MEAN`, the same at each call."""
    return MEAN + 0.5 * torch.randn(count, 2, generator=torch.Generator().manual_seed(0))


def loader(count=96, batch_size=16):
    return DataLoader(points(count), batch_size)


def pair(keep_dropout=None):
    """A generator from 3 latents to 2 numbers, with batch norm and dropout, and its discriminator.

    Without `keep_dropout`, its snapshots warn of the dropout.
    """
    torch.manual_seed(0)
    generator = nn.Sequential(
        nn.Linear(3, 8, bias=False), nn.BatchNorm1d(8), nn.Dropout(0.1), nn.Tanh(), nn.Linear(8, 2)
    )
    if keep_dropout is not None:
        generator.keep_dropout = keep_dropout
    return generator, nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1))


class Painter(nn.Module):
    """A user's generator of images, with a lazy layer, dropout and batch norm."""

    def __init__(self, latent_dim, image_size, num_classes, width=2):
        super().__init__()
        self.layers = nn.Sequential(
            nn.LazyLinear(width), nn.Dropout(0.3), nn.BatchNorm1d(width), nn.Linear(width, 3 * image_size**2)
        )
        self.shift = nn.Parameter(torch.zeros(num_classes + 1, latent_dim))
        self.size = image_size

    def forward(self, z, labels=None):
        z = z + self.shift[0 if labels is None else labels]
        return self.layers(z).tanh().unflatten(1, (3, self.size, self.size))


class Judge(nn.Module):
    """A user's discriminator of images, with dropout and a parameter that it does not use."""

    def __init__(self, image_size, outputs=1):
        super().__init__()
        self.layers = nn.Sequential(
            nn.Flatten(), nn.Linear(3 * image_size**2, 4), nn.Dropout(0.3), nn.Softplus(), nn.Linear(4, outputs)
        )
        self.unused = nn.Parameter(torch.zeros(1))

    def forward(self, x, labels=None):
        return self.layers(x)


class Denoiser(Adversarial):
    """A user's subclass, on dict batches, with named terms."""

    def discriminator_loss(self, batch):
        return critic_loss(self.generator, self.discriminator, batch)

    def generator_loss(self, batch):
        return denoising_terms(self.generator, self.discriminator, batch)


def critic_loss(G, D, batch):
    return (F.softplus(-D(batch["clean"])) + F.softplus(D(G(batch["noisy"])))).mean()


def denoising_terms(G, D, batch):
    fake = G(batch["noisy"])
    return {"l2": (fake - batch["clean"]).square().mean(), "adversarial": 0.5 * F.softplus(-D(fake)).mean()}


def smooth_pair(inputs=2):
    """Networks without batch statistics or noise, in float64."""
    torch.manual_seed(0)
    generator = nn.Sequential(nn.Linear(inputs, 4), nn.Tanh(), nn.Linear(4, 2))
    discriminator = nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, 1))
    return generator.double(), discriminator.double()


def noisy_loader(batch_size=4, count=96):
    clean = points(count).double()
    return DataLoader([{"clean": x, "noisy": x + (7 * x).sin()} for x in clean], batch_size)


class Upsampler(nn.Module):
    """As in PyTorch's DCGAN tutorial, it takes latents of (N, 100, 1, 1)."""

    def __init__(self, end="Tanh"):
        super().__init__()
        self.main = nn.Sequential(
            nn.ConvTranspose2d(100, 2, 8, bias=False),
            nn.BatchNorm2d(2),
            nn.ReLU(True),
            nn.ConvTranspose2d(2, 3, 4, 4, bias=False),
            getattr(nn, end)(),
        )

    def forward(self, input):
        return self.main(input)


class SigmoidJudge(nn.Module):
    """As in that tutorial, it gives probabilities of (N, 1, 1, 1)."""

    def __init__(self):
        super().__init__()
        self.main = nn.Sequential(
            nn.Conv2d(3, 2, 4, 4, bias=False),
            nn.BatchNorm2d(2),
            nn.LeakyReLU(0.2, inplace=True),
            nn.Conv2d(2, 1, 8, bias=False),
            nn.Sigmoid(),
        )

    def forward(self, input):
        return self.main(input)


class SharedDenoiser(Adversarial):
    """`Denoiser` with one forward pass for both losses. A player skips the iterations listed under its name."""

    def __init__(self, *arguments, skips=None, **options):
        super().__init__(*arguments, **options)
        self.skips = {"generator": (), "discriminator": ()} | (skips or {})

    def shared_forward(self, batch):
        return self.generator(batch["noisy"])

    def discriminator_loss(self, batch, fake):
        if self.iteration in self.skips["discriminator"]:
            return None
        return critic_loss(lambda _: fake, self.discriminator, batch)

    def generator_loss(self, batch, fake):
        if self.iteration in self.skips["generator"]:
            return None
        return denoising_terms(lambda _: fake, self.discriminator, batch)

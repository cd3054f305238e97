"""The paper's networks and iteration in plain layers: the reference for tests and for the benchmark."""

import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils.parametrizations import spectral_norm


class PlainUp(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.norm_in = nn.BatchNorm2d(width)
        self.conv_in = nn.Conv2d(width, width, 3, padding=1)
        self.norm_out = nn.BatchNorm2d(width)
        self.conv_out = nn.Conv2d(width, width, 3, padding=1)

    def forward(self, x):
        h = self.conv_in(F.interpolate(F.relu(self.norm_in(x)), scale_factor=2))
        return self.conv_out(F.relu(self.norm_out(h))) + F.interpolate(x, scale_factor=2)


class PlainGenerator(nn.Module):
    def __init__(self, width=256, blocks=3):
        super().__init__()
        self.linear = nn.Linear(128, 16 * width)
        self.blocks = nn.Sequential(*[PlainUp(width) for _ in range(blocks)])
        self.norm = nn.BatchNorm2d(width)
        self.conv = nn.Conv2d(width, 3, 3, padding=1)

    def forward(self, z):
        x = self.linear(z).unflatten(1, (-1, 4, 4))
        x = self.blocks(x)
        return torch.tanh(self.conv(F.relu(self.norm(x))))


class PlainBlock(nn.Module):
    def __init__(self, channels, width, first, down):
        super().__init__()
        self.first = first
        self.conv_in = spectral_norm(nn.Conv2d(channels, width, 3, padding=1))
        self.conv_out = spectral_norm(nn.Conv2d(width, width, 3, padding=1))
        self.shortcut = spectral_norm(nn.Conv2d(channels, width, 1)) if down else None

    def forward(self, x):
        h = x if self.first else F.relu(x)
        h = self.conv_out(F.relu(self.conv_in(h)))
        if self.shortcut is None:
            return h + x
        return F.avg_pool2d(h, 2) + F.avg_pool2d(self.shortcut(x), 2)


class PlainDiscriminator(nn.Module):
    def __init__(self, width=128, downs=2):
        super().__init__()
        self.blocks = nn.Sequential(PlainBlock(3, width, first=True, down=True))
        for _ in range(downs - 1):
            self.blocks.append(PlainBlock(width, width, first=False, down=True))
        for _ in range(2):
            self.blocks.append(PlainBlock(width, width, first=False, down=False))
        self.linear = spectral_norm(nn.Linear(width, 1))

    def forward(self, x):
        features = F.avg_pool2d(F.relu(self.blocks(x)), 8).flatten(1)
        return self.linear(features)[:, 0]


def iteration(G, D, g_optimizer, d_optimizer, reals, latents, one_pass):
    """With `one_pass`, D sees real and fake together, and gets no gradients in the generator's step."""
    for real, z in zip(reals, latents):
        with torch.no_grad():
            fake = G(z)
        if one_pass:
            on_real, on_fake = D(torch.cat([real, fake])).chunk(2)
        else:
            on_real = D(real)
            on_fake = D(fake)
        d_optimizer.zero_grad()
        (F.relu(1 - on_real).mean() + F.relu(1 + on_fake).mean()).backward()
        d_optimizer.step()
    D.requires_grad_(not one_pass)
    g_optimizer.zero_grad()
    (-D(G(latents[-1])).mean()).backward()
    g_optimizer.step()
    D.requires_grad_(True)

"""Small networks as users write them, and a quiet stock Trainer."""

import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import DataLoader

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
    return MEAN + 0.5 * torch.randn(count, 2, generator=torch.Generator().manual_seed(0))


def loader(count=96, batch_size=16):
    return DataLoader(points(count), batch_size)


def pair():
    torch.manual_seed(0)
    generator = nn.Sequential(
        nn.Linear(3, 8, bias=False), nn.BatchNorm1d(8), nn.Dropout(0.1), nn.Tanh(), nn.Linear(8, 2)
    )
    return generator, nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1))


class Painter(nn.Module):
    def __init__(self, latent_dim, image_size, num_classes, width=2):
        super().__init__()
        self.layers = nn.Sequential(
            nn.LazyLinear(width), nn.Dropout(0.3), nn.BatchNorm1d(width), nn.Linear(width, 3 * image_size**2)
        )
        self.shift, self.size = nn.Parameter(torch.zeros(num_classes + 1, latent_dim)), image_size

    def forward(self, z, labels=None):
        z = z + self.shift[0 if labels is None else labels]
        return self.layers(z).tanh().unflatten(1, (3, self.size, self.size))


class Judge(nn.Module):
    def __init__(self, image_size, outputs=1):
        super().__init__()
        self.layers = nn.Sequential(
            nn.Flatten(), nn.Linear(3 * image_size**2, 4), nn.Dropout(0.3), nn.Softplus(), nn.Linear(4, outputs)
        )
        self.unused = nn.Parameter(torch.zeros(1))

    def forward(self, x, labels=None):
        return self.layers(x)

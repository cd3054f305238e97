"""A small image-to-image model with `Scoring`. Run by torchrun, it saves each rank's scores in the given folder."""

import random
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from fogda_torch import FOGDAVI
from fogda_torch.gan import Adversarial, Averaging
from fogda_torch.metrics import Scoring

SHARP = torch.rand(50, 3, 8, 8, generator=torch.Generator().manual_seed(0)) * 2 - 1


class Pairs(Dataset):
    """With `jitter`, each read draws from all three global generators, as people's transforms do."""

    def __init__(self, jitter=0.0):
        self.jitter = jitter

    def __len__(self):
        return len(SHARP)

    def __getitem__(self, index):
        shift = self.jitter * (random.random() + np.random.rand() + torch.rand(()))
        return {"blurred": SHARP[index] / 2 + shift, "sharp": SHARP[index]}


class Deblur(Adversarial):
    def __init__(self):
        for seed in (torch.manual_seed, np.random.seed, random.seed):
            seed(1)
        generator = nn.Sequential(nn.Conv2d(3, 3, 3, padding=1), nn.BatchNorm2d(3), nn.Tanh())
        super().__init__(generator, nn.Conv2d(3, 1, 8), partial(FOGDAVI, lr=0.05), seed=0)

    def discriminator_loss(self, batch):
        return self.discriminator(self.generator(batch["blurred"])).mean() - self.discriminator(batch["sharp"]).mean()

    def generator_loss(self, batch):
        return -self.discriminator(self.generator(batch["blurred"])).mean()

    def snapshot_inputs(self):
        return [SHARP / 2]


def deblurred(generator, batch):
    return generator(batch["blurred"])


def noisy(generator, batch):
    return deblurred(generator, batch) + 0.1 * torch.randn_like(batch["blurred"])


def colours(images):
    """Features, and logits for the Inception score, which depends on the samples' order."""
    return images.mean((2, 3)), 5 * images[:, :, 0, 0]


def fit(loader, *callbacks, **options):
    module = Deblur()
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    pl.Trainer(max_steps=3, accelerator="cpu", callbacks=[Averaging(0.5), *callbacks], **quiet, **options).fit(
        module, loader
    )
    return module


def scores_on_shuffled_inputs(**options):
    """Every rank trains on the same batches, so the weights are those of one rank."""
    inputs = DataLoader(Pairs(jitter=0.1), 8, shuffle=True)
    shared = {"metrics": colours, "extra": ["kid", "precision_recall"], "generate": noisy, "every": 2}
    callbacks = [
        Scoring(SHARP, inputs=inputs, **shared),
        Scoring(SHARP, inputs=inputs, samples=21, **shared),
        Scoring(SHARP, inputs=DataLoader(Pairs(), 50), **shared),  # a second rank gets no batch
    ]
    for callback in callbacks:
        fit(DataLoader(Pairs(), 10), callback, use_distributed_sampler=False, **options)
    return [list(score) for callback in callbacks for score in callback.scores]


if __name__ == "__main__":
    found = {"scores": scores_on_shuffled_inputs(devices=2, strategy="ddp")}
    halves = DataLoader(Pairs(), 5, sampler=DistributedSampler(Pairs()))
    try:
        scoring = Scoring(SHARP, metrics=colours, inputs=halves, generate=deblurred)
        fit(DataLoader(Pairs(), 10), scoring, devices=2, strategy="ddp")
    except ValueError as error:
        found["refusal"] = str(error)
    torch.save(found, Path(sys.argv[1], f"{torch.distributed.get_rank()}.pt"))

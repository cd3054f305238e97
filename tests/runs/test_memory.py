"""A long run does not grow."""

import gc
from typing import NamedTuple

import torch

from fogda_torch.gan import GAN
from tests.tiny_runs import tiny


class Census(NamedTuple):
    objects: int
    tensors: int


def take_census():
    gc.collect()
    objects = gc.get_objects()
    tensors = [item for item in objects if type(item) is torch.Tensor]
    return Census(len(objects), len(tensors))


def test_a_run_keeps_nothing_from_iteration_to_iteration(train, images, monkeypatch):
    """scripts/benchmarks/bench_memory.py measures the process as a whole, over a run that is too long for a test."""
    training_step = GAN.training_step
    censuses = []

    def counted_step(gan, batch):
        # Both come one iteration after a scoring.
        if gan.iteration in (41, 121):
            censuses.append(take_census())
        training_step(gan, batch)

    monkeypatch.setattr(GAN, "training_step", counted_step)
    often = {"checkpoint_every": 20, "log_every": 1, "metrics.every": 40, "metrics.samples": 20}
    train(*tiny(images, model="dcgan", optimizer="la_fogda", metrics="proxy", iterations=122, d_steps=1, **often))
    early, late = censuses
    assert late.tensors <= early.tensors
    # The rows of metrics.csv are kept: 8 at each scoring.
    assert late.objects - early.objects < 80

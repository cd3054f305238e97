import gc

import torch

from fogda_torch.gan import GAN
from tests.tiny_runs import tiny


def test_a_run_keeps_nothing_from_iteration_to_iteration(train, images, monkeypatch):
    """scripts/benchmarks/bench_memory.py measures the process as a whole, over a run that is too long for a test."""
    step, census = GAN.training_step, []

    def counted(gan, batch):
        if gan.iteration in (41, 121):
            gc.collect()
            objects = gc.get_objects()
            tensors = [item for item in objects if type(item) is torch.Tensor]
            census.append((len(objects), len(tensors)))
        step(gan, batch)

    monkeypatch.setattr(GAN, "training_step", counted)
    often = {"checkpoint_every": 20, "log_every": 1, "metrics.every": 40, "metrics.samples": 20}
    train(*tiny(images, optimizer="la_fogda", metrics="proxy", iterations=122, d_steps=1, **often))
    (early_objects, early_tensors), (objects, tensors) = census
    assert tensors <= early_tensors
    # The rows of metrics.csv are kept: 8 at each scoring.
    assert objects - early_objects < 80

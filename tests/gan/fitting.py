"""What several tests of a fit share: an optimizer, a quick score, and a logger that remembers."""

from collections import defaultdict
from functools import partial

import pytorch_lightning as pl
import torch

from fogda_torch.metrics import Scoring
from tests.gan.players import points

adam = partial(torch.optim.Adam, lr=0.01)


def scoring(every):
    """It compares the samples themselves, and logs `feature_fd/KIND`."""
    return Scoring(points(), metrics=lambda x: x, every=every, samples=100)


class Recorder(pl.loggers.logger.DummyLogger):
    """It keeps each name's (step, value) pairs in `rows`."""

    def __init__(self):
        super().__init__()
        self.rows = defaultdict(list)

    def log_metrics(self, metrics, step=None):
        for name, value in metrics.items():
            self.rows[name].append((step, value))

    def steps(self, name):
        return [step for step, _ in self.rows[name]]

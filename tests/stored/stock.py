"""A fit in a stock Trainer, whose checkpoint a release pins. `cases.py` records it."""

from functools import partial

import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from fogda_torch import FOGDAVI, LookaheadMinmax
from fogda_torch.gan import GAN, Averaging
from fogda_torch.metrics import Scoring

# An epoch has 5 batches and an iteration 3, so the checkpoint is from the middle of an iteration.
SAVED_AT = 2  # epochs
END = 6
LABELS = torch.arange(40) % 4 // 3
POINTS = torch.arange(80.0).view(40, 2).sin() + LABELS[:, None]


class Conditional(nn.Module):
    def __init__(self, inputs, outputs):
        super().__init__()
        self.table = nn.Embedding(2, inputs)
        self.layers = nn.Sequential(nn.Linear(inputs, 4), nn.Tanh(), nn.BatchNorm1d(4), nn.Linear(4, outputs, False))

    def forward(self, x, labels):
        return self.layers(x + self.table(labels))


def arguments():
    torch.manual_seed(0)
    return {
        "generator": Conditional(3, 2),
        "discriminator": Conditional(2, 1),
        "latent_dim": 3,
        "optimizer": partial(FOGDAVI, lr=0.01, n=2),
        "loss": "nonsaturating",
        "d_steps": 3,
        "r1": 0.1,
        "lookahead": partial(LookaheadMinmax, k=2),
        "seed": 7,
    }


def fit(epochs, checkpoint=None):
    gan = GAN(**arguments())
    scoring = Scoring(POINTS, metrics=lambda x: x, every=2, samples=20)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = pl.Trainer(max_epochs=epochs, callbacks=[Averaging(0.9), scoring], accelerator="cpu", **quiet)
    trainer.fit(gan, DataLoader(TensorDataset(POINTS, LABELS), 8), ckpt_path=checkpoint, weights_only=True)
    return gan, scoring


def record(out):
    first, _ = fit(SAVED_AT)
    first.trainer.save_checkpoint(out / "stock.ckpt")
    last, scoring = fit(END, out / "stock.ckpt")
    reached = {
        "snapshot": first.snapshot("ema").state_dict(),
        "state": last.state_dict(),
        "weights": last.weights(),
        "scores": scoring.state_dict()["scores"],
    }
    torch.save(reached, out / "stock-reached.pt")

"""Modules whose pickles and Lightning checkpoints a release pins, with the weights that it trains them on to.

To pin a release, run this with its `fogda_torch` on the path, and name the folder after the checkpoint's format:

    python -c "from tests.gan.stored.cases import record; record('tests/gan/stored/format-2')"

The pickles name the classes in this file, so those must keep their names.
"""

import copy
from functools import partial
from pathlib import Path

import pytorch_lightning as pl
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from fogda_torch import FOGDAVI, ExtraAdam, LookaheadMinmax
from fogda_torch.gan import GAN, Adversarial, Averaging, Discriminator, Generator
from fogda_torch.gan.internal import DCDiscriminator, DCGenerator

# An epoch has 7 batches and an iteration 4, so a checkpoint after one epoch is from the middle of a step.
LABELS = torch.arange(28) % 2
POINTS = torch.arange(56.0, dtype=torch.float64).view(28, 2).sin() + LABELS[:, None]
LATENTS = torch.arange(4.0).view(2, 2).cos()


class Denoiser(Adversarial):
    """It has a `shared_forward` and an `order` of its own, and losses of one argument."""

    order = "its own"

    def shared_forward(self, clean):
        return self.generator(clean + 0.1 * torch.randn_like(clean))

    def discriminator_loss(self, batch):
        clean, _ = batch
        on_fake = self.discriminator(self.shared_forward(clean))
        return (F.softplus(-self.discriminator(clean)) + F.softplus(on_fake)).mean()

    def generator_loss(self, batch, weight=0.5):
        clean, _ = batch
        fake = self.shared_forward(clean)
        return {"l2": F.mse_loss(fake, clean), "adversarial": weight * F.softplus(-self.discriminator(fake)).mean()}


class Conditional(nn.Sequential):
    def forward(self, x, labels):
        return super().forward(x + labels[:, None])


def layers(outputs):
    """The first is frozen."""
    first = nn.Linear(2, 3).requires_grad_(False)
    return first, nn.Linear(3, 3), nn.Tanh(), nn.BatchNorm1d(3), nn.Dropout(0.2), nn.Linear(3, outputs, bias=False)


OPTIMIZERS = {
    "gan": partial(FOGDAVI, lr=0.01, n=2),
    "subclass": partial(FOGDAVI, lr=0.01, n=2),
    "extragradient": partial(ExtraAdam, lr=0.01),
    "half-extragradient": (partial(ExtraAdam, lr=0.01), partial(torch.optim.Adam, lr=0.01)),
}
PICKLED = ("gan", "subclass")


def new_module(case):
    torch.manual_seed(0)
    options = {"optimizer": OPTIMIZERS[case], "d_steps": 2, "accumulate": 2, "clip": 0.5, "seed": 7}
    options |= {"schedule": "cosine", "lookahead": partial(LookaheadMinmax, k=2)}
    if case == "gan":
        return GAN(Conditional(*layers(2)), Conditional(*layers(1)), 2, loss="relativistic", **options).double()
    return Denoiser(nn.Sequential(*layers(2)), nn.Sequential(*layers(1)), **options).double()


def fit(module, averaging, steps, epochs=None, checkpoint=None):
    """Returns the state and the kinds of weights that the module reaches."""
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    trainer = pl.Trainer(max_steps=steps, max_epochs=epochs, callbacks=[averaging], accelerator="cpu", **quiet)
    trainer.fit(module, DataLoader(TensorDataset(POINTS, LABELS), 4), ckpt_path=checkpoint, weights_only=True)
    return copy.deepcopy({"state": module.state_dict(), "weights": module.weights()})


def new_networks():
    """Two conditional pairs, each as a generator and a discriminator."""
    torch.manual_seed(0)
    return [
        (Generator(1, 2, num_classes=2), Discriminator(1, num_classes=2)),
        (DCGenerator(1, 2, 32, num_classes=2), DCDiscriminator(1, 32, num_classes=2)),
    ]


@torch.no_grad()
def scores(generator, discriminator):
    labels = torch.arange(2)
    return discriminator.eval()(generator.eval()(LATENTS, labels), labels)


def record(folder):
    folder = Path(folder)
    folder.mkdir()
    reached = {}
    for case in OPTIMIZERS:
        module, averaging = new_module(case), Averaging(0.9)
        reached[case] = {"first": fit(module, averaging, steps=99, epochs=1)}
        module.trainer.save_checkpoint(folder / f"{case}.ckpt")
        reached[case]["resumed"] = fit(new_module(case), Averaging(0.9), 5, checkpoint=folder / f"{case}.ckpt")
        if case in PICKLED:
            torch.save({"module": module, "averaging": averaging}, folder / f"{case}.pickle")
            reached[case]["unpickled"] = fit(**torch.load(folder / f"{case}.pickle", weights_only=False), steps=4)

    # torch cannot pickle a module with spectral norm, so the discriminators are state dicts.
    pairs = new_networks()
    torch.save([(G, D.state_dict()) for G, D in pairs], folder / "networks.pickle")
    reached["scores"] = [scores(*pair) for pair in pairs]
    torch.save(reached, folder / "reached.pt")

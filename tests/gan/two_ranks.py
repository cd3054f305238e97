"""Started by test_adversarial.py. Each rank compares a fit on two ranks with one on its own."""

import sys
import warnings
from functools import partial
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from pytorch_lightning.plugins.environments import LightningEnvironment
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader

from fogda_torch import FogdaWarning, LookaheadMinmax
from fogda_torch.gan import GAN, Averaging
from tests.gan.players import Denoiser, SharedDenoiser, noisy_loader, points, smooth_pair, trainer
from tests.gan.test_adversarial import OPTIMIZERS
from tests.gan.test_steps import ORDERS, combined
from tests.ranks import run_on_two_ranks


def on_two_ranks(**options):
    return trainer(devices=2, strategy="ddp", use_distributed_sampler=False, **options)


def alone(**options):
    return trainer(plugins=[LightningEnvironment()], **options)


def my_share(loader):
    """Every other batch."""
    return DataLoader(list(loader)[dist.get_rank() :: 2], batch_size=None)


def new_module(kind, optimizer, accumulate):
    options = {"optimizer": optimizer, "d_steps": 2, "accumulate": accumulate, "clip": 0.3, "seed": 0}
    options["lookahead"] = partial(LookaheadMinmax, k=2)
    if kind == "gan":
        return GAN(*smooth_pair(3), 3, loss="relativistic", **options)
    G, D = smooth_pair()
    G.unused = nn.Parameter(torch.ones(1, dtype=torch.float64))
    return Denoiser(G, D, **options)


def data(kind, batch_size):
    return DataLoader(points().double(), batch_size) if kind == "gan" else noisy_loader(batch_size)


def check_weights():
    # Weight decay would move the unused parameter, if it got a gradient of zero.
    for optimizer in [*OPTIMIZERS.values(), partial(torch.optim.AdamW, lr=0.05)]:
        for kind in ("subclass", "gan"):
            shared = new_module(kind, optimizer, accumulate=2)
            on_two_ranks(max_steps=3, callbacks=[Averaging()]).fit(shared, my_share(data(kind, 2)))
            single = new_module(kind, optimizer, accumulate=1)
            alone(max_steps=3, callbacks=[Averaging()]).fit(single, data(kind, 8))
            assert_close(shared.weights(), single.weights(), atol=1e-7, rtol=0)
            assert_close(shared.state_dict(), single.state_dict(), atol=1e-7, rtol=0)


def check_shared_forward_orders_and_skipped_steps():
    for order, optimizer in [*((order, "fogda") for order in ORDERS), ("simultaneous", "extra")]:
        shared = combined(order, [optimizer] * 2, d_steps=2, accumulate=2, networks=smooth_pair)
        on_two_ranks(max_steps=6).fit(shared, my_share(noisy_loader(2)))
        single = combined(order, [optimizer] * 2, d_steps=2, accumulate=1, networks=smooth_pair)
        alone(max_steps=6).fit(single, noisy_loader(8))
        assert_close(shared.state_dict(), single.state_dict(), atol=1e-7, rtol=0)


def check_that_ranks_which_disagree_on_skipping_both_get_an_error():
    for player in ("generator", "discriminator"):
        module = SharedDenoiser(*smooth_pair(), skips={player: [1] if dist.get_rank() == 0 else []})
        with pytest.raises(ValueError, match=f"{player}_loss.*1 of the 2"):
            on_two_ranks(max_steps=3).fit(module, my_share(noisy_loader()))


def check_resume_in_the_middle_of_a_step(folder):
    def fit(epochs, **options):
        module = new_module("subclass", OPTIMIZERS["fogda"], accumulate=3)
        on_two_ranks(max_epochs=epochs).fit(module, my_share(noisy_loader(count=88)), **options)
        return module

    fit(1).trainer.save_checkpoint(folder / "a.ckpt")
    assert_close(fit(3, ckpt_path=folder / "a.ckpt", weights_only=True).state_dict(), fit(3).state_dict())


class Labelled(nn.Linear):
    def forward(self, x, labels):
        return super().forward(x) + labels[:, None]


def check_labels():
    """Each rank sees one class, and knows both afterwards."""
    batches = [(torch.ones(4, 1), torch.full((4,), dist.get_rank()))] * 5
    gan = GAN(Labelled(1, 1), Labelled(1, 1), 1)
    on_two_ranks(max_steps=5).fit(gan, DataLoader(batches, batch_size=None))
    assert gan.trainer.strategy.model is gan  # DDP's wrapper has been dropped
    assert gan.labels.bincount().tolist() == [20, 20]


def main(folder):
    warnings.simplefilter("ignore")
    warnings.simplefilter("error", FogdaWarning)
    check_weights()
    check_shared_forward_orders_and_skipped_steps()
    check_that_ranks_which_disagree_on_skipping_both_get_an_error()
    check_resume_in_the_middle_of_a_step(folder)
    check_labels()
    print("all agree", flush=True)


if __name__ == "__main__":
    run_on_two_ranks(main, Path(sys.argv[1]))

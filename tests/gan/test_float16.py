"""Loss scaling: a skipped step is not a divergence, and each gradient is unscaled by the scale that it was given."""

import math
from functools import partial

import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader

from fogda_torch import FOGDAVI, FogdaWarning
from tests.gan.fitting import Recorder, adam
from tests.gan.players import SharedDenoiser, points, smooth_pair, trainer

sgd = partial(torch.optim.SGD, lr=0.1)


def networks():
    return [network.float() for network in smooth_pair()]


def fit(module, steps, overflowing=(), scaler=None, **options):
    """The `overflowing` batches are finite in float32, and not in float16."""
    batches = [{"clean": x, "noisy": x.sin()} for x in points(4 * steps).split(4)]
    for index in overflowing:
        batches[index] = {name: torch.tensor([1e6, -1e6]) * x for name, x in batches[index].items()}
    half = pl.plugins.MixedPrecision("16-mixed", "cpu", scaler or torch.amp.GradScaler("cpu", init_scale=128))
    trainer(max_steps=steps, plugins=[half], **options).fit(module, DataLoader(batches, batch_size=None))
    return module


@pytest.mark.parametrize("optimizer", [adam, FOGDAVI])
@pytest.mark.parametrize("log_every", [1, 4])
def test_an_overflow_is_a_skipped_step_and_the_fit_goes_on(optimizer, log_every):
    logger = Recorder()
    module = fit(SharedDenoiser(*networks(), optimizer), 8, [2], logger=logger, log_every_n_steps=log_every)
    skipping = fit(SharedDenoiser(*networks(), optimizer, skips={"generator": [2], "discriminator": [2]}), 8)
    assert_close(module.state_dict(), skipping.state_dict(), atol=1e-4, rtol=0)
    assert sum(not math.isfinite(loss) for _, loss in logger.rows["loss/generator"]) == 1


def test_overflows_that_never_stop_end_the_fit():
    module = SharedDenoiser(*networks(), adam)
    with pytest.raises(FloatingPointError, match="loss scale"):
        fit(module, 30, range(2, 30), log_every_n_steps=1)
    assert module.iteration == 13  # both players halve the scale, and 128 / 4**11 is the first below 1e-4


def test_gradients_that_are_never_finite_end_the_fit_though_the_losses_are():
    class Kinked(SharedDenoiser):
        def generator_loss(self, batch, fake):
            return (0 * fake).sum().sqrt()

    scaler = torch.amp.GradScaler("cpu", init_scale=128, backoff_factor=1e-30)
    with pytest.raises(FloatingPointError, match="loss scale"):
        fit(Kinked(*networks(), adam, skips={"discriminator": range(9)}), 9, scaler=scaler, log_every_n_steps=1)


def test_weights_that_are_not_finite_end_the_fit_at_once():
    module = SharedDenoiser(*networks(), adam)
    module.generator[0].weight.data[0, 0] = math.nan
    with pytest.raises(FloatingPointError, match=r"weights.*iteration 1$"):
        fit(module, 8, log_every_n_steps=1)


def test_running_statistics_that_an_overflow_spoils_are_named_and_a_snapshot_recomputes_them():
    G, D = networks()
    module = SharedDenoiser(G.append(nn.BatchNorm1d(2)), D, adam)
    with pytest.warns(FogdaWarning, match=r"generator\.3\.running_mean"):
        fit(module, 4, [1])
    snapshot = module.snapshot("last", points())
    assert_close(snapshot[3].running_mean, snapshot[:3](points()).mean(0))


@pytest.mark.parametrize("order", ["discriminator_first", "generator_first", "simultaneous"])
@pytest.mark.parametrize("optimizer", [sgd, partial(sgd, fused=True)], ids=["unscaled by the scaler", "fused"])
def test_a_scale_that_changes_between_the_two_steps_does_not_change_either(order, optimizer):
    def weights(growth_interval):
        scaler = torch.amp.GradScaler("cpu", init_scale=16, growth_interval=growth_interval)
        module = SharedDenoiser(*networks(), optimizer, order=order, clip=(None, 0.1))
        return fit(module, 2, scaler=scaler).state_dict()

    assert_close(weights(growth_interval=1), weights(growth_interval=1000), atol=1e-4, rtol=0)

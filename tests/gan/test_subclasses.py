"""What a subclass may replace, and what it is told if it goes too far."""

import warnings

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from fogda_torch.gan import GAN, Averaging
from tests.gan.fitting import Recorder, adam
from tests.gan.players import Denoiser, loader, noisy_loader, pair, smooth_pair, trainer

pytestmark = pytest.mark.filterwarnings("ignore")


def test_a_subclass_may_replace_the_usual_hooks_without_calling_ours():
    def fit(kind):
        logger = Recorder()
        gan = kind(*pair(), 3, adam, d_steps=2, schedule="linear", seed=0)
        trainer(max_steps=4, callbacks=[Averaging()], logger=logger, log_every_n_steps=2).fit(gan, loader())
        return gan.weights(), logger.rows["loss/generator"]

    hooks = ("setup", "on_train_start", "on_train_batch_start", "on_train_batch_end", "on_train_end")
    careless = type("Careless", (GAN,), dict.fromkeys(hooks, lambda self, *_, **__: None))
    expected_weights, expected_losses = fit(GAN)
    weights, losses = fit(careless)
    assert_close(weights, expected_weights, atol=0, rtol=0)
    assert losses == expected_losses


def test_a_checkpoint_hook_that_drops_ours_is_named():
    with pytest.warns(UserWarning, match=r"must call super\(\)\.on_save_checkpoint") as caught:

        class Forgetful(GAN):
            def on_save_checkpoint(self, checkpoint):
                checkpoint["mine"] = 1

    assert caught[0].filename == __file__

    with warnings.catch_warnings():
        warnings.simplefilter("error")

        class Careful(GAN):
            def on_save_checkpoint(self, checkpoint):
                super().on_save_checkpoint(checkpoint)


def test_a_subclasss_own_optimizers_are_checked_and_its_schedulers_named():
    class Own(Denoiser):
        order = ("generator", "discriminator")

        def configure_optimizers(self):
            optimizers = [adam(getattr(self, player).parameters()) for player in self.order]
            return optimizers, [torch.optim.lr_scheduler.LinearLR(optimizers[0])]

    with pytest.warns(UserWarning, match="Lightning steps no scheduler"):
        trainer(max_steps=1).fit(Own(*smooth_pair()), noisy_loader())
    Own.order = ("discriminator", "generator")
    with pytest.raises(ValueError, match="the generator's optimizer, and then"):
        trainer(max_steps=1).fit(Own(*smooth_pair()), noisy_loader())


def test_a_subclass_may_use_common_names_for_its_own_attributes():
    gan = GAN(*pair(), 3, accumulate=2, clip=1)
    gan.weights = {"l1": 100}
    gan.clip = nn.Identity()
    gan.accumulate = None
    trainer(max_steps=1).fit(gan, loader())
    assert torch.equal(gan.snapshot()[0].weight, gan.generator[0].weight)

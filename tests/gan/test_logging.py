"""All that a fit logs stands on one axis of iterations."""

from functools import partial

import pytest
import pytorch_lightning as pl
import torch

from tests.gan.fitting import Recorder, adam
from tests.gan.players import Denoiser, noisy_loader, smooth_pair, trainer


class Logging(Denoiser):
    def discriminator_loss(self, batch):
        self.log("in_loss", 1.0, on_step=True, on_epoch=True, batch_size=1)
        return super().discriminator_loss(batch)

    def validation_step(self, batch):
        self.log("held_out", float(self.iteration), batch_size=1)


def test_everything_is_logged_on_one_axis_of_iterations_also_in_a_second_fit():
    module = Logging(*smooth_pair(), adam, d_steps=3, accumulate=2)  # an epoch of 24 batches is 4 iterations
    for start in (0, 8):
        logger = Recorder()
        stock = trainer(
            max_steps=8, logger=logger, log_every_n_steps=2, callbacks=[pl.callbacks.LearningRateMonitor("step")]
        )
        stock.fit(module, noisy_loader(), noisy_loader(count=4))
        for name in ("loss/generator", "loss/generator/l2", "in_loss_step"):
            assert logger.steps(name) == [start + step for step in (2, 4, 6, 8)]
        assert logger.steps("lr-Adam") == [start + step for step in (0, 2, 4, 6)]
        assert logger.steps("in_loss_epoch") == [start + 4, start + 8]
        assert logger.rows["held_out"] == [(start + 4, start + 4), (start + 8, start + 8)]


def test_logged_losses_are_the_means_of_each_term():
    logger = Recorder()
    module = Denoiser(*smooth_pair(), partial(torch.optim.SGD, lr=0))
    trainer(max_steps=3, logger=logger).fit(module, noisy_loader())
    terms = [module.generator_loss(batch) for batch in list(noisy_loader())[:3]]
    means = {name: sum(term[name].item() for term in terms) / 3 for name in ("l2", "adversarial")}
    assert logger.rows["loss/generator/l2"] == [(3, pytest.approx(means["l2"]))]
    assert logger.rows["loss/generator"] == [(3, pytest.approx(sum(means.values())))]

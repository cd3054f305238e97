"""Validation loops, on averaged weights and on checkpoints."""

import pytest
import pytorch_lightning as pl
from torch.testing import assert_close

from fogda_torch.gan import GAN, Averaging
from tests.gan.fitting import adam, scoring
from tests.gan.players import Denoiser, loader, noisy_loader, pair, smooth_pair, trainer


class Validated(Denoiser):
    def on_validation_start(self):
        self.kept = self.snapshot("uniform")
        self.copies = set()

    def validation_step(self, batch):
        generator = self.snapshot("ema")
        self.copies.add(generator)
        self.log("error", (generator(batch["noisy"]) - batch["clean"]).square().mean(), batch_size=4)


def test_a_validation_loop_uses_averaged_weights_and_leaves_training_and_checkpoints_alone(tmp_path):
    module = Validated(*smooth_pair(), adam)
    trainer(max_epochs=2, callbacks=[Averaging(0.9)]).fit(module, noisy_loader(), noisy_loader(count=12))
    (held_out,) = noisy_loader(12, count=12)
    expected = (module.snapshot("ema")(held_out["noisy"]) - held_out["clean"]).square().mean().item()
    assert module.trainer.callback_metrics["error"].item() == pytest.approx(expected)
    assert len(module.copies) == 1

    plain = Denoiser(*smooth_pair(), adam)
    trainer(max_epochs=2).fit(plain, noisy_loader())
    assert_close(module.state_dict(), plain.state_dict(), atol=0, rtol=0)

    module.trainer.save_checkpoint(tmp_path / "a.ckpt")
    (result,) = trainer().validate(
        Validated(*smooth_pair()), noisy_loader(count=12), tmp_path / "a.ckpt", verbose=False
    )
    assert result["error"] == pytest.approx(expected)


def test_a_gans_losses_can_be_validated():
    class Checked(GAN):
        def validation_step(self, batch):
            self.log("held_out", self.discriminator_loss(batch) + self.generator_loss(batch))

    checked = Checked(*pair(), 3, adam, "wgan_gp", seed=0)
    unchecked = GAN(*pair(), 3, adam, "wgan_gp", seed=0)
    trainer(max_epochs=2).fit(checked, loader(), loader())
    trainer(max_epochs=2).fit(unchecked, loader())
    assert checked.trainer.callback_metrics["held_out"].isfinite()
    assert_close(checked.state_dict(), unchecked.state_dict(), atol=0, rtol=0)


def test_validating_an_earlier_checkpoint_keeps_the_scores_and_offers_no_z_of_a_later_optimizer(tmp_path):
    class Checked(GAN):
        def validation_step(self, batch):
            pass

    gan = Checked(*pair(keep_dropout=False), 3)
    scores = scoring(every=2)
    saver = pl.callbacks.ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=2, save_top_k=-1)
    stock = trainer(max_steps=4, callbacks=[scores, saver], enable_checkpointing=True)
    stock.fit(gan, loader())
    stock.validate(gan, loader(), verbose=False)
    assert "last_z" in gan.weights()
    stock.validate(gan, loader(), tmp_path / "step=2.ckpt", verbose=False)
    assert "last_z" not in gan.weights()
    assert [score.iteration for score in scores.scores] == [0, 2, 4]


def test_averages_can_be_validated_before_any_fit():
    class Early(Denoiser):
        def validation_step(self, batch):
            assert_close(self.snapshot("ema")(batch["noisy"]), self.generator(batch["noisy"]))

    trainer(callbacks=[Averaging()]).validate(Early(*smooth_pair()), noisy_loader(count=4), verbose=False)

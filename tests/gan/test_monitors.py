"""`EarlyStopping` and `ModelCheckpoint` act on each new value, and on no bad one."""

import pytest
import pytorch_lightning as pl
import torch

from fogda_torch import FogdaWarning
from fogda_torch.gan import GAN, Averaging
from tests.gan.fitting import adam, scoring
from tests.gan.players import Denoiser, loader, noisy_loader, pair, smooth_pair, trainer


@pytest.mark.parametrize("count", [32, 960], ids=["short epochs", "long epochs"])
def test_early_stopping_counts_scores_and_not_epochs(count):
    stopper = pl.callbacks.EarlyStopping("feature_fd/last", patience=3, min_delta=1e9)
    gan = GAN(*pair(keep_dropout=False), 3, adam, d_steps=2)
    trainer(max_steps=99, callbacks=[stopper, scoring(every=5)]).fit(gan, loader(count))
    assert gan.iteration == 20  # the first score sets the mark, and three more miss it
    assert "_run_early_stopping_check" not in vars(stopper)


@pytest.mark.parametrize("cadence", [{}, {"every_n_train_steps": 3}, {"every_n_train_steps": 4}])
def test_a_checkpoint_that_monitors_a_score_holds_the_weights_that_earned_it(tmp_path, cadence):
    saver = pl.callbacks.ModelCheckpoint(tmp_path, monitor="feature_fd/ema", save_top_k=-1, **cadence)
    scores = scoring(every=4)
    stock = trainer(max_steps=12, callbacks=[saver, scores, Averaging()], enable_checkpointing=True)
    stock.fit(GAN(*pair(keep_dropout=False), 3, adam, d_steps=2), loader(80))
    saved = {torch.load(file)["gan"]["iteration"]: score.item() for file, score in saver.best_k_models.items()}
    earned = {score.iteration: score.value for score in scores.scores if score.weights == "ema" and score.iteration > 0}
    assert saved == earned


def test_another_librarys_monitor_is_told_the_cadence():
    class Pruner(pl.Callback):
        monitor = "feature_fd/last"

    with pytest.warns(FogdaWarning, match=r"Pruner.*feature_fd/last.* 7 "):
        trainer(max_steps=1, callbacks=[Pruner(), scoring(every=7)]).fit(GAN(*pair(keep_dropout=False), 3), loader())


def test_a_monitor_of_a_loss_finds_a_new_value_at_each_epoch():
    seen = []
    look = pl.callbacks.LambdaCallback(
        on_train_epoch_end=lambda t, _: seen.append(t.callback_metrics["loss/generator/l2"].item())
    )
    stopper = pl.callbacks.EarlyStopping("loss/generator/l2", patience=1)
    trainer(max_epochs=4, callbacks=[look, stopper]).fit(Denoiser(*smooth_pair(), adam), noisy_loader(count=8))
    assert len(set(seen)) == 4


def test_weights_that_have_gone_nan_never_replace_a_checkpoint(tmp_path):
    class Diverging(Denoiser):
        def discriminator_loss(self, batch):
            return super().discriminator_loss(batch) * (torch.nan if self.iteration == 3 else 1)

    saver = pl.callbacks.ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=2)
    with pytest.raises(FloatingPointError, match=r"NaN.*iteration 4"):
        trainer(max_steps=9, callbacks=[saver], enable_checkpointing=True).fit(
            Diverging(*smooth_pair()), noisy_loader()
        )
    assert [file.name for file in tmp_path.iterdir()] == ["step=2.ckpt"]

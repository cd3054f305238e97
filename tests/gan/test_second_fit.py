"""What goes on in a second fit, and what starts again."""

import copy
from functools import partial

import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.testing import assert_close

from fogda_torch import FogdaWarning, LookaheadMinmax
from fogda_torch.gan import GAN, Averaging
from tests.gan.fitting import adam, scoring
from tests.gan.players import Denoiser, loader, noisy_loader, pair, smooth_pair, trainer


class History(pl.Callback):
    """The generator's first weight, and its learning rate, after each iteration."""

    def __init__(self):
        self.weights = []
        self.rates = []

    def on_train_batch_end(self, stock, module, *_):
        self.weights.append(module.generator[0].weight.detach().clone())
        self.rates.append(stock.optimizers[0].param_groups[0]["lr"])


@pytest.mark.parametrize("again", ["same callback", "new callback", "no callback", "new module", "loaded"])
def test_the_averages_go_on_in_a_second_fit_and_a_schedule_starts_again(again, tmp_path):
    options = {"optimizer": adam, "schedule": "linear", "lookahead": partial(LookaheadMinmax, k=2)}
    module = Denoiser(*smooth_pair(), **options)
    start = module.generator[0].weight.detach().clone()
    averaging = Averaging(0.5)
    history = History()
    trainer(max_steps=3, callbacks=[averaging, history]).fit(module, noisy_loader())

    if again == "new module":
        module = Denoiser(module.generator, module.discriminator, **options)
    if again == "loaded":
        module.trainer.save_checkpoint(tmp_path / "a.ckpt", weights_only=True)
        G, D = smooth_pair()
        module = Denoiser.load_from_checkpoint(tmp_path / "a.ckpt", generator=G, discriminator=D, **options)
    if again == "new callback":
        averaging = Averaging(0.5)
    callbacks = [] if again in ("no callback", "loaded") else [averaging]
    trainer(max_steps=4, callbacks=[*callbacks, history]).fit(module, noisy_loader())

    ema = start
    slow = start
    for index, weight in enumerate(history.weights):
        ema = (ema + weight) / 2
        if index in (1, 4, 6):  # each fit has a new lookahead
            slow = (slow + weight) / 2
    found = {kind: weights["0.weight"] for kind, weights in module.weights().items()}
    assert_close(found["uniform"], sum(history.weights) / 7)
    assert_close(found["ema"], ema)
    assert_close(found["ema_slow"], slow)
    assert history.rates[3:] == pytest.approx([0.01, 0.0075, 0.005, 0.0025])


def test_callbacks_that_are_used_again_give_a_new_generator_its_own_averages_and_scores():
    scorer = scoring(every=2)
    callbacks = [Averaging(), scorer]
    first = GAN(*pair(keep_dropout=False), 3, adam, seed=0)
    second = GAN(*pair(keep_dropout=False), 3, adam, seed=0)
    trainer(max_steps=3, callbacks=callbacks).fit(first, loader())
    weights = copy.deepcopy(first.weights())
    scores = list(scorer.scores)
    with pytest.warns(FogdaWarning, match="scores"):
        trainer(max_steps=3, callbacks=callbacks).fit(second, loader())
    assert_close(second.weights(), weights, atol=0, rtol=0)
    assert_close(first.weights(), weights, atol=0, rtol=0)
    assert scorer.scores == scores


def test_a_replaced_generator_trains_and_its_averages_start_again():
    gan = GAN(*pair(), 3, adam)
    trainer(max_steps=3, callbacks=[Averaging()]).fit(gan, loader())
    gan.generator = pair()[0]
    assert "uniform" not in gan.weights()
    with pytest.warns(FogdaWarning, match="averages"):
        trainer(max_steps=1, callbacks=[Averaging()]).fit(gan, loader())
    assert_close(gan.weights()["uniform"], gan.weights()["last"], check_dtype=False)
    assert not torch.equal(gan.generator[0].weight, pair()[0][0].weight)


def test_weights_that_changed_between_two_fits_are_named():
    gan = GAN(*pair(), 3, adam)
    trainer(max_steps=1, callbacks=[Averaging()]).fit(gan, loader())
    nn.init.normal_(gan.generator[0].weight)
    with pytest.warns(FogdaWarning, match="Averaging"):
        trainer(max_steps=1, callbacks=[Averaging()]).fit(gan, loader())


def test_a_schedule_that_is_stretched_says_so(tmp_path):
    gan = GAN(*pair(), 3, adam, schedule="linear")
    trainer(max_steps=2).fit(gan, loader())
    gan.trainer.save_checkpoint(tmp_path / "a.ckpt")
    with pytest.warns(FogdaWarning, match=r"schedule=linear.* 2 .* 4"):
        trainer(max_steps=4).fit(GAN(*pair(), 3, adam, schedule="linear"), loader(), ckpt_path=tmp_path / "a.ckpt")


def test_a_new_fit_drops_the_unused_batches_of_the_last_and_may_have_other_d_steps():
    gan = GAN(*pair(), 3, adam, accumulate=2)
    trainer(max_epochs=1).fit(gan, iter([*loader(32), torch.ones(16, 5)]))
    gan.d_steps = 3
    trainer(max_steps=1).fit(gan, loader())
    assert gan.iteration == 2

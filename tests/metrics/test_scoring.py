"""Scoring in a stock Trainer."""

import itertools
from functools import partial

import pytest
import pytorch_lightning as pl
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader

from fogda_torch import FOGDAVI
from fogda_torch.gan import GAN, Averaging
from fogda_torch.metrics import Scoring
from tests.gan.players import Judge, Painter, pair, points, trainer

pytestmark = pytest.mark.filterwarnings("ignore")


def fit(*callbacks, steps=5, **options):
    gan = GAN(*pair(), 3, partial(FOGDAVI, lr=0.05), d_steps=2)
    saves = any(isinstance(callback, pl.callbacks.ModelCheckpoint) for callback in callbacks)
    stock = trainer(max_steps=steps, callbacks=list(callbacks), enable_checkpointing=saves)
    stock.fit(gan, DataLoader(points(), 16, shuffle=True), **options)
    return gan


def new_scoring():
    return Scoring(points(), metrics=lambda x: x, every=2, samples=2000)


def frechet_distance(fake, real):
    a = fake.double().T.cov()
    b = real.double().T.cov()
    cross_trace = torch.linalg.eigvals(a @ b).sqrt().sum().real
    between_means = (fake.mean(0) - real.mean(0)).square().sum()
    return (between_means + (a + b).trace() - 2 * cross_trace).item()


def test_it_scores_each_kind_by_iteration_and_leaves_training_alone():
    scoring = new_scoring()
    gan = fit(scoring, Averaging())
    scored = [(score.iteration, score.weights) for score in scoring.scores]
    assert scored == list(itertools.product((0, 2, 4, 5), ("last", "uniform", "ema")))
    assert_close(gan.weights(), fit(Averaging()).weights(), atol=0, rtol=0)
    fake = gan.snapshot("ema")(torch.randn(20_000, 3))
    assert scoring.scores[-1].value == pytest.approx(frechet_distance(fake, points()), rel=0.05)


def test_a_checkpoint_can_monitor_a_score_and_keeps_the_scores(tmp_path):
    scoring = new_scoring()
    saver = pl.callbacks.ModelCheckpoint(tmp_path, "best", monitor="feature_fd/ema", every_n_train_steps=2)
    gan = fit(scoring, saver, Averaging())
    assert_close(gan.weights(), fit(Averaging()).weights(), atol=0, rtol=0)
    ema = {score.iteration: score.value for score in scoring.scores if score.weights == "ema"}
    assert saver.best_model_score == min(ema[2], ema[4])

    resumed = new_scoring()
    fit(resumed, Averaging(), steps=6, ckpt_path=saver.best_model_path, weights_only=True)
    assert {score.iteration for score in resumed.scores} == {0, 2, 4, 6}


def test_images_as_floats_or_bytes_and_conditional_networks():
    as_bytes = torch.randint(256, (24, 3, 8, 8), dtype=torch.uint8)
    as_floats = as_bytes / 127.5 - 1
    labels = torch.arange(24) % 2

    def scores_against(real):
        torch.manual_seed(0)
        generator = Painter(4, 8, 2)
        generator(torch.ones(2, 4))
        scoring = Scoring(real, labels, metrics="proxy", samples=20, extra=["precision_recall"])
        loader = DataLoader(list(zip(as_floats, labels)), 8)
        trainer(max_steps=1, callbacks=[scoring]).fit(GAN(generator, Judge(8), 4), loader)
        return scoring.scores

    scores = scores_against(as_bytes)
    assert scores == scores_against(as_floats)
    assert [score.metric for score in scores] == ["proxy_fd", "proxy_is", "proxy_precision", "proxy_recall"]


@pytest.mark.parametrize(
    ("real", "message"), [(torch.ones(9, 2), "need images"), (torch.full((9, 3, 8, 8), 255.0), "255")]
)
def test_refusals(real, message):
    with pytest.raises(ValueError, match=message):
        Scoring(real)

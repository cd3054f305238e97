"""Scoring in a stock Trainer."""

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
    stock = trainer(max_steps=steps, callbacks=list(callbacks), enable_checkpointing=len(callbacks) > 2)
    stock.fit(gan, DataLoader(points(), 16, shuffle=True), **options)
    return gan


def scoring():
    return Scoring(points(), metrics=lambda x: x, every=2, samples=2000)


def test_it_scores_any_samples_by_iteration_and_leaves_training_alone(tmp_path):
    saver = pl.callbacks.ModelCheckpoint(tmp_path, "best", monitor="feature_fd/ema", every_n_train_steps=2)
    gan = fit(scores := scoring(), saver, Averaging())
    assert [score[:2] for score in scores.scores] == [
        (t, kind) for t in (0, 2, 4, 5) for kind in ("last", "uniform", "ema")
    ]
    assert saver.best_model_score == min(s.value for s in scores.scores if s.weights == "ema" and s.iteration in (2, 4))
    assert_close(gan.weights(), fit(Averaging()).weights(), atol=0, rtol=0)
    fake = gan.snapshot("ema")(torch.randn(20_000, 3)).double()
    a, b = fake.T.cov(), points().double().T.cov()
    distance = (
        (fake.mean(0) - points().mean(0)).square().sum()
        + (a + b).trace()
        - 2 * torch.linalg.eigvals(a @ b).sqrt().sum().real
    )
    assert scores.scores[-1].value == pytest.approx(distance.item(), rel=0.05)
    fit(resumed := scoring(), Averaging(), steps=6, ckpt_path=saver.best_model_path, weights_only=True)
    assert sorted({score.iteration for score in resumed.scores}) == [0, 2, 4, 6]


def test_images_as_floats_or_bytes_and_conditional_networks():
    real, labels, found = torch.randint(256, (24, 3, 8, 8), dtype=torch.uint8), torch.arange(24) % 2, []
    for given in (real, real / 127.5 - 1):
        torch.manual_seed(0)
        (G := Painter(4, 8, 2))(torch.ones(2, 4))
        scores = Scoring(given, labels, metrics="proxy", samples=20, extra=["precision_recall"])
        trainer(max_steps=1, callbacks=[scores]).fit(
            GAN(G, Judge(8), 4), DataLoader(list(zip(real / 127.5 - 1, labels)), 8)
        )
        found.append(scores.scores)
    assert found[0] == found[1]
    assert [score.metric for score in found[0]] == ["proxy_fd", "proxy_is", "proxy_precision", "proxy_recall"]


@pytest.mark.parametrize(
    ("real", "message"), [(torch.ones(9, 2), "need images"), (torch.full((9, 3, 8, 8), 255.0), r"floats in \[−1, 1\]")]
)
def test_refusals(real, message):
    with pytest.raises(ValueError, match=message):
        Scoring(real)

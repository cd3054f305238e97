"""The streamed scores against their definitions."""

import math

import numpy as np
import pytest
import torch

from fogda_torch._common.checks import Diverged
from fogda_torch.gan._images import to_uint8
from fogda_torch.metrics import _measures, _scorer
from fogda_torch.metrics._proxy import ProxyClassifier
from fogda_torch.metrics._scorer import Scorer
from tests.metrics.samples import frechet_distance, noise

CPU = torch.device("cpu")


def scores_of(scorer, images):
    return scorer.score(len(images), lambda part: images[part] / 127.5 - 1)


def mean_kernel(a, b):
    """KID's kernel, over all pairs but those of a point with itself."""
    values = (a @ b.T / a.shape[1] + 1) ** 3
    if a is b:
        values = values[~np.eye(len(a), dtype=bool)]
    return values.mean()


def covered_share(points, centres):
    """The share of the points that lie as near to some centre as its third neighbour does."""
    is_covered = np.zeros(len(points), bool)
    for centre in centres:
        radius = np.sort(np.linalg.norm(centres - centre, axis=1))[3]
        is_covered |= np.linalg.norm(points - centre, axis=1) <= radius
    return is_covered.mean()


def test_the_streamed_distance_is_the_formula_and_the_cache_tells_inputs_apart():
    fake = noise(300, top=200)
    bright = noise(400)
    dark = noise(400, top=50)
    # The second case has other images than the first, and the third another network.
    for seed, real in ((0, bright), (0, dark), (1, bright)):
        torch.manual_seed(seed)
        network = ProxyClassifier(3).requires_grad_(False).eval()
        scorer = Scorer("proxy", network, CPU, batch_size=64)
        scorer.compare_with(real)
        fake_features, _ = network(fake)
        real_features, _ = network(real)
        expected = frechet_distance(fake_features.double().numpy(), real_features.double().numpy())
        assert scores_of(scorer, fake)["proxy_fd"] == pytest.approx(expected, rel=1e-3)


def test_images_are_rounded_once():
    levels = torch.arange(256, dtype=torch.uint8)
    assert torch.equal(to_uint8(levels / 127.5 - 1), levels)


@pytest.mark.parametrize("spoilt", [slice(None), slice(10, 11)], ids=["all", "one"])
def test_images_must_be_finite(spoilt):
    images = noise(20).float()
    images[spoilt] = math.nan
    scorer = Scorer("proxy", ProxyClassifier(3).eval(), CPU, batch_size=8)
    with pytest.raises(Diverged):
        scores_of(scorer, images)


def test_kid_precision_and_recall_are_their_definitions(monkeypatch):
    monkeypatch.setattr(_measures, "_ROWS", 7)
    real = torch.randn(60, 3)
    fake = 1.5 * torch.randn(60, 3) + 0.5
    scorer = Scorer("feature", lambda x: x, CPU, batch_size=16, extra=["kid", "precision_recall"])
    scorer.compare_with(real)
    found = scorer.score(60, lambda part: fake[part])

    x = fake.double().numpy()
    y = real.double().numpy()
    kid = mean_kernel(x, x) + mean_kernel(y, y) - 2 * mean_kernel(x, y)
    assert found["feature_kid"] == pytest.approx(kid, rel=1e-4)
    assert found["feature_precision"] == pytest.approx(covered_share(x, y))
    assert found["feature_recall"] == pytest.approx(covered_share(y, x))
    assert found["feature_precision"] < found["feature_recall"]


def test_the_features_of_a_large_real_set_are_bounded(monkeypatch):
    monkeypatch.setattr(_scorer, "_MAX_REAL", 10)
    scorer = Scorer("feature", lambda x: x, CPU, batch_size=16, extra=["kid"])
    scorer.compare_with(torch.arange(50.0)[:, None])
    kept = scorer._real["features"]
    assert len(kept) == 10
    assert len(kept.unique()) == 10
    assert scorer._real["mu"].item() == 24.5

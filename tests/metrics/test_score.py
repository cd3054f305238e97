"""`score`, the plain function."""

import math

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from fogda_torch.metrics import _scorer, score
from tests.metrics.samples import frechet_distance, noise
from tests.processes import python

EXTRAS = ["kid", "precision_recall"]


def identity(points):
    return points


def test_the_distance_is_the_formula():
    fake = 2 * torch.randn(200, 5) + 1
    real = torch.randn(300, 5)
    expected = frechet_distance(fake.double().numpy(), real.double().numpy())
    assert score(fake, real, metrics=identity) == {"feature_fd": pytest.approx(expected, rel=1e-6)}


@pytest.mark.parametrize("metrics", ["proxy", "efficientnet"])
def test_every_form_of_the_same_images_gives_the_same_values(metrics, monkeypatch):
    if metrics == "efficientnet":
        # The eigenvalues of its 1,280 features take seconds each time, and other tests hold them to the formula.
        monkeypatch.setattr(_scorer, "frechet_distance", lambda a, b: float((a["mu"] - b["mu"]).square().sum()))
    fake = noise(20, top=200)
    real = noise(12)
    expected = pytest.approx(score(fake, real, metrics=metrics, extra=EXTRAS), rel=1e-3)
    assert score(fake / 127.5 - 1, real.numpy(), metrics=metrics, extra=EXTRAS) == expected
    assert score(iter(fake.split(7)), DataLoader(real, 5), metrics=metrics, extra=EXTRAS, batch_size=3) == expected
    assert score(fake / 255, [real / 255], metrics=metrics, extra=EXTRAS, sample_range=(0, 1)) == expected


def test_a_large_real_set_keeps_the_same_features_when_it_is_streamed(monkeypatch):
    monkeypatch.setattr(_scorer, "_MAX_REAL", 10)
    real = torch.randn(50, 2)
    scorers = [_scorer.Scorer("feature", identity, torch.device("cpu"), 16, ["kid"]) for _ in range(2)]
    scorers[0].compare_with(real)
    scorers[1].compare_with_batches(real.split(7))
    assert torch.equal(scorers[0]._real["features"], scorers[1]._real["features"])


def test_a_users_module_is_left_as_it_was(device):
    network = torch.nn.Sequential(torch.nn.Dropout(), torch.nn.Linear(2, 3)).to(device)
    points = torch.randn(30, 2)
    assert score(points, points, metrics=network)["feature_fd"] == pytest.approx(0, abs=1e-5)
    assert all(module.training for module in network.modules())
    assert network[1].weight.device.type == device.type


def with_value(images, value):
    images = images / 127.5 - 1
    images[-1, 0, 0, 0] = value
    return images


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("name", ["fake", "real"])
@pytest.mark.parametrize(
    ("spoil", "named"),
    [
        (lambda images: images[:1], "there are 1"),
        (lambda images: images[:0], "no samples"),
        (lambda images: images.float(), "255"),
        (lambda images: images.long(), "int64"),
        (lambda images: images / 255, "sample_range"),
        (lambda images: with_value(images, 2.6), "2.6"),
        (lambda images: images.permute(0, 2, 3, 1), "permute"),
        (lambda images: images[:, 0], "32, 32"),
        (lambda images: with_value(images, math.nan), "NaN"),
        (lambda images: with_value(images, -math.inf), "infinite"),
    ],
)
def test_bad_images_are_named(name, streamed, spoil, named, monkeypatch):
    monkeypatch.setattr("fogda_torch.metrics._function.pretrained", lambda *_: lambda x: x[:, :, 0, 0].float())
    sets = {"fake": noise(24), "real": noise(24)}
    sets[name] = spoil(sets[name])
    if streamed:
        sets[name] = iter(sets[name].split(8))
    with pytest.raises(ValueError, match=named):
        score(**sets, metrics="efficientnet", batch_size=8)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"fake": DataLoader(TensorDataset(torch.zeros(30, 2), torch.zeros(30)), 8)}, "labels"),
        ({"real": "photos"}, "a str"),
        ({"fake": np.zeros((30, 3))}, "3 features"),
        ({"metrics": lambda points: points.mean(0)}, r"shape \(2,\)"),
        ({"metrics": "fid"}, "dinov2_small"),
        ({"weights": "folder"}, "weights"),
        ({"extra": ["recall"]}, "precision_recall"),
    ],
)
def test_bad_arguments_are_named(changes, named):
    with pytest.raises(ValueError, match=named):
        score(**{"fake": torch.randn(30, 2), "real": torch.randn(30, 2), "metrics": identity, **changes})


def test_long_work_shows_progress(monkeypatch, capsys):
    points = torch.randn(30, 2)
    score(points, points, metrics=identity)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(_scorer, "_BAR_IN_LOG", 0)
    score(points, points, metrics=identity, batch_size=10)
    assert "20/30" in capsys.readouterr().err


def test_it_needs_no_lightning_and_its_memory_does_not_grow():
    """20,000 of these images take 235 MiB, and their features 39 MiB."""
    program = """
import resource, sys, torch
from fogda_torch.metrics import score

def peak_after(count):
    def batches():
        return (torch.rand(100, 3, 32, 32) for _ in range(count // 100))
    score(batches(), batches(), metrics=lambda images: images.flatten(1)[:, :512].clone())
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)

few = peak_after(2_000)
assert peak_after(20_000) - few < 15
assert not {"pytorch_lightning", "lightning"} & sys.modules.keys()
"""
    result = python("-c", program)
    assert result.returncode == 0, result.stderr

"""Other people's networks under `model=custom`."""

import json
import sys

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from fogda_torch.gan import GAN
from fogda_torch.runs import load_generator
from tests.runs.users_networks import NAMING_THE_CLASSES, custom
from tests.tiny_runs import assert_same_training, checkpoint, score

NETWORKS = """
from torch import nn

class Base(nn.Sequential):
    def __init__(self, latent_dim):
        super().__init__(nn.Linear(latent_dim, 3072), nn.Tanh(), nn.Unflatten(1, (3, 32, 32)))

class HandsOnToTorch(nn.Sequential):
    def __init__(self, **options):
        super().__init__(*Base(5), **options)

class HandsOnToItsBase(Base):
    def __init__(self, **options):
        super().__init__(**options)

class ReadsItsOptions(Base):
    def __init__(self, **options):
        super().__init__(options["latent_dim"] + options["num_classes"])

class FailsToBuild(Base):
    def __init__(self):
        super().__init__(latent_dim="five")

class FailsToRun(Base):
    def forward(self, z):
        return super().forward(z.T)

class TakesOnlyFour(Base):
    def forward(self, z):
        return super().forward(z.view(4, 5))

class Patches(nn.Conv2d):
    def __init__(self):
        super().__init__(3, 1, 8, 8)

    def forward(self, x):
        return [super().forward(x), super().forward(x[..., ::2, ::2])]
"""


@pytest.fixture
def with_generator(images, tmp_path, monkeypatch):
    """Gives the command line for one of the generators in `NETWORKS`, against `Patches`."""
    (tmp_path / "nets.py").write_text(NETWORKS)
    monkeypatch.syspath_prepend(tmp_path)

    def words(name, **changes):
        return custom(images, f"nets.{name}", "nets.Patches", model__latent_dim=5, **changes)

    yield words
    sys.modules.pop("nets", None)


def line_of(source):
    """The number of the line of `NETWORKS` on which `source` stands."""
    before, _ = NETWORKS.split(source)
    return before.count("\n") + 1


def dcgan_tutorial(images, **changes):
    """The command line for a pair like that of PyTorch's DCGAN tutorial."""
    generator = "tests.gan.players.Upsampler"
    discriminator = "tests.gan.players.SigmoidJudge"
    return custom(images, generator, discriminator, model__latent_dim="[100,1,1]", **changes)


@pytest.mark.parametrize("name", ["HandsOnToTorch", "HandsOnToItsBase", "ReadsItsOptions"])
def test_a_class_with_kwargs_gets_the_sizes_that_it_can_take(train, with_generator, name):
    train(*with_generator(name, out_dir="run"))
    generator = load_generator("run", trust_classes=True)
    assert generator(torch.ones(1, 5)).shape == (1, 3, 32, 32)


@pytest.mark.parametrize(("name", "source"), [("FailsToBuild", "nn.Linear("), ("FailsToRun", "z.T")])
def test_an_error_in_a_users_class_names_its_line_and_a_switch_shows_the_rest(
    train, with_generator, monkeypatch, name, source
):
    err = train(*with_generator(name), status=2).err
    assert f"nets.py, line {line_of(source)})" in err
    assert err.count("\n") == 1

    monkeypatch.setenv("FOGDA_TRACEBACK", "1")
    err = train(*with_generator(name), status=2).err
    assert f'nets.py", line {line_of(source)}, in ' in err


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("model.generator.image_size=16", "returns shape (8, 3, 16, 16)"),
        ("model.discriminator.image_size=8", "(8, 3, 32, 32)"),
        ("model.generator.depth=2", "unexpected keyword argument 'depth'"),
        ("model.generator._target_=nowhere.Net", "ModuleNotFoundError"),
        ("model.generator._target_=os.getcwd", "subclass of torch.nn.Module"),
    ],
)
def test_a_class_that_does_not_fit_gets_one_line(train, images, tmp_path, word, message):
    err = train(*custom(images, out_dir="run"), word, status=2).err
    assert message in err
    assert err.count("\n") == 1
    assert not (tmp_path / "run").exists()


def test_a_users_classes_are_imported_only_when_they_allow_it(train, fogda, images, tmp_path, monkeypatch):
    def assert_refused(result, advice):
        assert result.err.count("\n") == 1
        assert advice in result.err
        assert "Painter" in result.err
        assert "Judge" in result.err

    train(*custom(images, out_dir="run"), "model.generator.width=5", "+model.discriminator.outputs=1")
    assert checkpoint(tmp_path / "run")["generator"]["layers.0.weight"].shape == (5, 128)

    # Without leave. An import of the classes would now fail, with another message.
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "tests.gan.players", None)
        assert_refused(fogda("sample", "run", status=2), "--trust-classes")
        assert_refused(fogda("evaluate", "run", status=2), "--trust-classes")
        assert_refused(train("resume=run", status=2), " ".join(NAMING_THE_CLASSES))
        assert_refused(train("--config-path", "run", status=2), " ".join(reversed(NAMING_THE_CLASSES)))
        with pytest.raises(ValueError, match=r"players\.Painter.*trust_classes=True"):
            load_generator("run")

    # With leave.
    fogda("sample", "run", "--trust-classes")
    assert (tmp_path / "grid.png").read_bytes() == (tmp_path / "run/samples/0000001-last.png").read_bytes()
    assert load_generator("run", trust_classes=True).latent_dim == 128
    train("--config-path", "run", *NAMING_THE_CLASSES, "out_dir=again")
    assert_same_training(tmp_path / "run", tmp_path / "again")


def test_a_users_generator_gets_only_the_batches_of_training(train, fogda, with_generator, tmp_path):
    train(*with_generator("TakesOnlyFour", accumulate=2, metrics="proxy", metrics__samples=21, out_dir="run"))
    fogda("sample", "run", "--count", 3, "--trust-classes", "--out", "x.npy")
    assert np.load("x.npy").shape == (3, 32, 32, 3)

    # The saved run scores as it did in training.
    evaluated = json.loads(fogda("evaluate", "run", "--trust-classes", "--json").out)
    assert evaluated["scores"]["last"]["proxy_fd"] == pytest.approx(score(tmp_path / "run", 1, "last", "proxy_fd"))


def test_the_pair_of_the_dcgan_tutorial_needs_its_loss(train, images):
    assert "sigmoid" in train(*dcgan_tutorial(images)).err
    assert "warning" not in train(*dcgan_tutorial(images, loss="binary_cross_entropy", out_dir="run")).err
    assert load_generator("run", trust_classes=True).latent_dim == (100, 1, 1)


def test_a_generator_in_another_range_is_named_and_can_be_given_its_data(train, fogda, images, monkeypatch):
    words = [*dcgan_tutorial(images, loss="binary_cross_entropy"), "model.generator.end=Sigmoid"]
    assert "set sample_range=[0,1]" in train(*words).err

    training_step = GAN.training_step
    reals = []

    def watched_step(gan, batch):
        (real,) = batch
        reals.append(real)
        training_step(gan, batch)

    monkeypatch.setattr(GAN, "training_step", watched_step)
    assert "warning" not in train(*words, "sample_range=[0,1]", "out_dir=run").err

    # Each image of the first batch is one of the stored images, in [0, 1].
    stored = torch.from_numpy(np.load(images)["images"]).permute(0, 3, 1, 2) / 255
    distances = torch.cdist(reals[0].flatten(1), stored.flatten(1))
    to_nearest = distances.min(dim=1).values
    assert to_nearest.max() < 0.1

    # Written samples take 0 to black and 1 to white.
    fogda("sample", "run", "--trust-classes", "--weights", "last", "--count", 64, "--out", "x.npy")
    generator = load_generator("run", "last", trust_classes=True)
    drawn = generator(torch.randn(64, 100, 1, 1))
    assert np.load("x.npy").mean() == pytest.approx(255 * drawn.mean().item(), abs=3)


def test_accumulate_cuts_the_batch_of_a_step_and_clip_limits_its_gradient(train, with_generator, tmp_path):
    settings = {"clip": 0.01, "optimizer": "adam", "lr": 1e-3, "iterations": 3}
    train(*with_generator("Base", **settings, accumulate=1, out_dir="whole"))
    train(*with_generator("Base", **settings, accumulate=4, out_dir="parts"))
    whole = checkpoint(tmp_path / "whole")
    parts = checkpoint(tmp_path / "parts")
    assert_close(parts["generator"], whole["generator"], atol=1e-4, rtol=0)

    # With β₁ = 0, Adam's first moment is the last gradient.
    states = parts["generator_optimizer"]["state"].values()
    gradient = torch.cat([state["exp_avg"].flatten() for state in states])
    assert gradient.norm().item() == pytest.approx(0.01, rel=1e-3)

"""Other people's networks under `model=custom`."""

import sys

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from fogda_torch.gan import GAN
from fogda_torch.runs import load_generator
from tests.tiny_runs import checkpoint, tiny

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


def custom(images, generator, discriminator, **changes):
    words = [word for word in tiny(images, **{"model": "custom", "iterations": 1, **changes}) if "_width" not in word]
    return [*words, f"model.generator._target_={generator}", f"model.discriminator._target_={discriminator}"]


@pytest.fixture
def own(images, tmp_path, monkeypatch):
    (tmp_path / "nets.py").write_text(NETWORKS)
    monkeypatch.syspath_prepend(tmp_path)
    yield lambda name, **changes: custom(images, f"nets.{name}", "nets.Patches", model__latent_dim=5, **changes)
    sys.modules.pop("nets", None)


@pytest.mark.parametrize("name", ["HandsOnToTorch", "HandsOnToItsBase", "ReadsItsOptions"])
def test_a_class_with_kwargs_gets_the_sizes_that_it_can_take(train, own, name):
    train(*own(name, out_dir="run"))
    assert load_generator("run", trust_classes=True)(torch.ones(1, 5)).shape == (1, 3, 32, 32)


@pytest.mark.parametrize(("name", "source"), [("FailsToBuild", "nn.Linear("), ("FailsToRun", "z.T")])
def test_an_error_in_a_users_class_names_its_line_and_a_switch_shows_the_rest(train, own, monkeypatch, name, source):
    line = next(number for number, text in enumerate(NETWORKS.splitlines(), 1) if source in text)
    err = train(*own(name), status=2).err
    assert f"nets.py, line {line})" in err
    assert err.count("\n") == 1
    monkeypatch.setenv("FOGDA_TRACEBACK", "1")
    assert f'nets.py", line {line}, in ' in train(*own(name), status=2).err


def test_a_users_generator_gets_only_the_batches_of_training(train, fogda, own):
    train(*own("TakesOnlyFour", accumulate=2, metrics="proxy", metrics__samples=21, out_dir="run"))
    fogda("sample", "run", "--count", 3, "--trust-classes", "--out", "x.npy")
    assert np.load("x.npy").shape == (3, 32, 32, 3)
    assert "proxy_fd" in fogda("evaluate", "run", "--trust-classes").out


def tutorial(images, **changes):
    players = "tests.gan.players"
    return custom(images, f"{players}.Upsampler", f"{players}.SigmoidJudge", model__latent_dim="[100,1,1]", **changes)


def test_the_pair_of_the_dcgan_tutorial_needs_its_loss(train, images):
    assert "ends in a sigmoid" in train(*tutorial(images)).err
    assert "warning" not in train(*tutorial(images, loss="binary_cross_entropy", out_dir="run")).err
    assert load_generator("run", trust_classes=True).latent_dim == (100, 1, 1)


def test_a_generator_in_another_range_is_named_and_can_be_given_its_data(train, fogda, images, monkeypatch):
    words = [*tutorial(images, loss="binary_cross_entropy"), "model.generator.end=Sigmoid"]
    assert "set sample_range=[0,1]" in train(*words).err

    seen = []
    step = GAN.training_step
    monkeypatch.setattr(GAN, "training_step", lambda gan, batch: seen.append(batch[0]) or step(gan, batch))
    assert "warning" not in train(*words, "sample_range=[0,1]", "out_dir=run").err
    stored = torch.from_numpy(np.load(images)["images"]).permute(0, 3, 1, 2) / 255
    assert torch.cdist(seen[0].flatten(1), stored.flatten(1)).min(1).values.max() < 0.1

    fogda("sample", "run", "--trust-classes", "--weights", "last", "--count", 64, "--out", "x.npy")
    drawn = load_generator("run", "last", trust_classes=True)(torch.randn(64, 100, 1, 1))
    assert np.load("x.npy").mean() == pytest.approx(255 * drawn.mean().item(), abs=3)


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("loss=binary_cross_entropy", "loss=nonsaturating is the same loss"),
        ("sample_range=[0,1]", "is for model=custom"),
        ("model.latent_dim=[4,1,1]", "must be one number"),
        ("accumulate=3", "a multiple of accumulate=3"),
        ("clip=0", "clip must be"),
        ("trainer.gradient_clip_val=1", "set clip instead"),
    ],
)
def test_settings_that_do_not_fit_get_one_line(train, images, word, message):
    assert message in train(*tiny(images), word, status=2).err


def test_accumulate_cuts_the_batch_of_a_step_and_clip_limits_its_gradient(train, own, tmp_path):
    for accumulate in (1, 4):
        train(
            *own("Base", accumulate=accumulate, clip=0.01, optimizer="adam", lr=1e-3, iterations=3, out_dir=accumulate)
        )
    whole = checkpoint(tmp_path / "1")
    parts = checkpoint(tmp_path / "4")
    assert_close(parts["generator"], whole["generator"], atol=1e-4, rtol=0)
    # With β₁ = 0, Adam's first moment is the last gradient.
    gradient = torch.cat([state["exp_avg"].flatten() for state in parts["generator_optimizer"]["state"].values()])
    assert gradient.norm().item() == pytest.approx(0.01, rel=1e-3)

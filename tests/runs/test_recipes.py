"""The settings of a recipe reach the training, and those that do not go together are refused."""

import re
from unittest import mock

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close

from fogda_torch import FOGDAVI
from fogda_torch._common.seeding import seeded_generator
from fogda_torch.cli._hydra import planned_job
from fogda_torch.data._batches import Batches
from fogda_torch.gan import GAN
from fogda_torch.gan.internal import DCDiscriminator, DCGenerator
from tests.runs.users_networks import NAMING_THE_CLASSES
from tests.tiny_runs import checkpoint, tiny


def plain_training(images, loss="hinge", r1=0, r2=0, rates=(0.01, 0.01)):
    """The first layer of a tiny DCGAN's generator after an iteration at each of `rates`, from the formulas."""
    pixels = torch.from_numpy(np.load(images)["images"]).permute(0, 3, 1, 2)
    batches = iter(Batches(pixels, None, batch_size=8, seed=0, numbers=range(2 * len(rates))))
    torch.manual_seed(0)
    G = DCGenerator(width=2, latent_dim=128, image_size=32)
    D = DCDiscriminator(width=2, image_size=32)
    g_optimizer = FOGDAVI(G.parameters())
    d_optimizer = FOGDAVI(D.parameters())

    def discriminator_loss(real, fake):
        both = torch.cat([real, fake]).requires_grad_()
        scores = D(both)
        on_real, on_fake = scores.chunk(2)
        (gradients,) = torch.autograd.grad(scores.sum(), both, create_graph=True)
        at_real, at_fake = gradients.flatten(1).square().sum(1).chunk(2)
        penalty = r1 / 2 * at_real.mean() + r2 / 2 * at_fake.mean()
        if loss == "hinge":
            return F.relu(1 - on_real).mean() + F.relu(1 + on_fake).mean() + penalty
        return F.softplus(-on_real).mean() + F.softplus(on_fake).mean() + penalty

    def generator_loss(fake):
        if loss == "hinge":
            return -D(fake).mean()
        return F.softplus(-D(fake)).mean()

    def step(optimizer, value, rate):
        optimizer.param_groups[0]["lr"] = rate
        optimizer.zero_grad()
        value.backward()
        optimizer.step()

    for t, rate in enumerate(rates):
        *d_latents, g_latents = torch.randn(3, 8, 128, generator=seeded_generator(0, "latents", t))
        for z in d_latents:
            (real,) = next(batches)
            step(d_optimizer, discriminator_loss(real, G(z).detach()), rate)
        step(g_optimizer, generator_loss(G(g_latents)), rate)
    return G.linear.weight.detach()


@pytest.fixture
def first_layer_with(train, images, tmp_path):
    """Trains a tiny DCGAN for two iterations with one more word, into a folder named after the word's key."""

    def run(word):
        key, _ = word.split("=")
        train(*tiny(images, model="dcgan", iterations=2, out_dir=key), word)
        return checkpoint(tmp_path / key)["weights"]["last"]["linear.weight"]

    return run


def test_each_key_reaches_the_training(first_layer_with, images, tmp_path):
    by_formula = {
        "seed=0": {},
        "loss=nonsaturating": {"loss": "nonsaturating"},
        "loss.r1=1": {"r1": 1},
        "loss.r2=1": {"r2": 1},
        "schedule=linear": {"rates": (0.01, 0.005)},
    }
    # These draw random numbers of their own. tests/gan holds what `GAN` does with them to the formulas.
    by_argument = {"loss.gp=1": {"gp": 1}, "augment=[flip]": {"augment": ["flip"]}}

    ends = {}
    for word, arguments in by_formula.items():
        ends[word] = first_layer_with(word)
        assert_close(ends[word], plain_training(images, **arguments), atol=1e-5, rtol=0)
    for word, arguments in by_argument.items():
        with mock.patch("fogda_torch.runs._parts.assembly.GAN", wraps=GAN) as constructor:
            ends[word] = first_layer_with(word)
        assert arguments.items() <= constructor.call_args.kwargs.items()
    checksums = {weight.sum().item() for weight in ends.values()}
    assert len(checksums) == len(ends)

    # The scheduled rate is saved and logged.
    assert checkpoint(tmp_path / "schedule")["generator_optimizer"]["param_groups"][0]["lr"] == 0.005
    last_logged = EventAccumulator(str(tmp_path / "schedule/tensorboard")).Reload().Scalars("lr/generator")[-1]
    assert last_logged.step == 2
    assert last_logged.value == pytest.approx(0.005)


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("loss=binary_cross_entropy", "loss=nonsaturating"),
        ("sample_range=[0,1]", "model=custom"),
        ("model.latent_dim=[4,1,1]", "model.latent_dim"),
        ("accumulate=3", "accumulate=3"),
        ("clip=0", "clip must be"),
        ("trainer.gradient_clip_val=1", "set clip instead"),
    ],
)
def test_settings_that_do_not_fit_get_one_line(train, images, word, message):
    err = train(*tiny(images), word, status=2).err
    assert message in err
    assert err.count("\n") == 1


@pytest.mark.parametrize(
    ("words", "rate"),
    [
        (["model=dcgan"], 5.1e-3),
        (["model=small"], 1e-3),
        (["model.g_width=32", "model.d_width=32"], 1e-3),
        (["model=dcgan", "model.g_width=64"], 2e-4),
        ([], 2e-4),
        (["model=custom", *NAMING_THE_CLASSES], 2e-4),
    ],
)
def test_the_recommended_rate_suits_the_model_and_each_average_forgets_its_start(words, rate):
    settings = planned_job(["experiment=recommended", "iterations=6000", *words]).settings
    assert settings.lr_g == rate
    assert settings.ema_decay**6000 < 1e-5
    assert settings.ema_slow_decay ** (6000 // 5) < 1e-5


@pytest.mark.parametrize(
    ("words", "rate"),
    [
        (["model=dcgan"], 1e-3),
        (["model=small"], 1e-3),
        (["model=dcgan", "model.g_width=64"], 1e-4),
        (["model=custom", *NAMING_THE_CLASSES], 1e-4),
        (["lr=3e-4"], 3e-4),
    ],
)
def test_the_fast_rate_suits_the_model_and_the_discriminators_is_twice_that(words, rate):
    settings = planned_job(["experiment=fast", *words]).settings
    assert (settings.lr_g, settings.lr_d) == (rate, 2 * rate)


@pytest.mark.parametrize(("model", "rate"), [("small", 5.1e-3), ("paper", 2e-4)])
def test_a_users_copy_of_an_earlier_recommended_preset_keeps_its_rate(tmp_path, model, rate):
    (tmp_path / "experiment").mkdir()
    text = "# @package _global_\nlr: ${fogda.if_narrow:${model.name},${model.g_width},5.1e-3,2e-4}\n"
    (tmp_path / "experiment/mine.yaml").write_text(text)
    assert planned_job(["experiment=mine", f"model={model}"], tmp_path).settings.lr_g == rate


def test_the_slow_average_has_its_own_decay_and_one_that_keeps_its_start_is_named(train, images, tmp_path):
    words = tiny(images, model="dcgan", optimizer="lagda", optimizer__lookahead_k=2, iterations=2, out_dir="run")
    out = train(*words, "ema_decay=0.5", "ema_slow_decay=0").out
    assert re.search("Averages:  ema .*25%.* ema_decay\n", out)
    weights = checkpoint(tmp_path / "run")["weights"]
    assert_close(weights["ema_slow"], weights["last"], check_dtype=False)

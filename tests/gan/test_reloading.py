"""Checkpoints and pickles: those of earlier releases train on, and settings that are not restored are named."""

from functools import partial
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

from fogda_torch import FogdaWarning, LookaheadMinmax
from fogda_torch.gan import GAN, Averaging
from tests.gan.fitting import adam
from tests.gan.players import Denoiser, loader, noisy_loader, pair, smooth_pair, trainer
from tests.gan.stored import cases

RELEASES = sorted(Path(cases.__file__).parent.glob("format-*"))
assert_same = partial(assert_close, atol=1e-9, rtol=0)


@pytest.fixture(scope="module", params=RELEASES, ids=lambda folder: folder.name)
def released(request):
    return request.param


@pytest.fixture(scope="module")
def reached(released):
    return torch.load(released / "reached.pt", weights_only=True)


@pytest.mark.parametrize("case", cases.OPTIMIZERS)
def test_a_released_module_trains_and_resumes_to_the_released_weights(case, released, reached):
    assert_same(cases.fit(cases.new_module(case), Averaging(0.9), steps=99, epochs=1), reached[case]["first"])
    with pytest.warns(FogdaWarning, match="schedule=cosine"):  # the resumed fit is longer
        resumed = cases.fit(cases.new_module(case), Averaging(0.9), steps=5, checkpoint=released / f"{case}.ckpt")
    assert_same(resumed, reached[case]["resumed"])


@pytest.mark.parametrize("case", cases.PICKLED)
def test_a_released_pickle_trains_on_to_the_released_weights(case, released, reached, tmp_path):
    pickled = torch.load(released / f"{case}.pickle", weights_only=False)
    assert_same(pickled["module"].weights()["ema"], reached[case]["first"]["weights"]["ema"])
    assert_same(cases.fit(**pickled, steps=4), reached[case]["unpickled"])

    # It can be saved again, in both ways.
    pickled["module"].trainer.save_checkpoint(tmp_path / "a.ckpt")
    torch.save(pickled, tmp_path / "a.pickle")
    again = torch.load(tmp_path / "a.pickle", weights_only=False)
    assert_same(cases.fit(**again, steps=2), cases.fit(**pickled, steps=2))


def test_released_networks_give_the_released_scores(released, reached):
    pickled = torch.load(released / "networks.pickle", weights_only=False)
    for (generator, state), (_, discriminator), expected in zip(pickled, cases.new_networks(), reached["scores"]):
        discriminator.load_state_dict(state)
        assert_close(cases.scores(generator, discriminator), expected)


SETTINGS = {
    "optimizer": adam,
    "d_steps": 3,
    "accumulate": 2,
    "order": "generator_first",
    "clip": (1, None),
    "schedule": lambda iteration: 0.5,
    "lookahead": LookaheadMinmax,
    "loss": "nonsaturating",
    "r1": 0.1,
    "augment": [torch.tanh],
}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("reloading") / "a.ckpt"
    gan = GAN(*pair(), 3, **SETTINGS)
    trainer(max_steps=1).fit(gan, loader())
    gan.trainer.save_checkpoint(path)
    return path


def load(path, **options):
    generator, discriminator = pair()
    return GAN.load_from_checkpoint(
        path, weights_only=True, generator=generator, discriminator=discriminator, latent_dim=3, **options
    )


def without(name):
    return {key: value for key, value in SETTINGS.items() if key != name}


@pytest.mark.parametrize("name", SETTINGS)
def test_a_setting_that_was_not_passed_again_is_named_when_training_goes_on(saved, name):
    gan = load(saved, **without(name))
    with pytest.warns(FogdaWarning, match=f"{name}=") as caught:
        trainer(max_steps=1).fit(gan, loader())
    (message,) = [str(each.message) for each in caught if each.category is FogdaWarning]
    assert message.count("=") == 1


def test_settings_that_are_passed_again_or_changed_on_purpose_get_no_warning(saved):
    for changes in ({}, {"d_steps": 1, "clip": None, "accumulate": 3}):
        gan = load(saved, **SETTINGS | changes)
        trainer(max_steps=1).fit(gan, loader())
        assert gan.iteration == 2


def test_ckpt_path_names_a_missing_setting_too(saved):
    with pytest.warns(FogdaWarning, match="d_steps=3"):
        trainer(max_steps=2).fit(GAN(*pair(), 3, **without("d_steps")), loader(), ckpt_path=saved)


def test_a_released_checkpoint_says_that_it_has_no_settings():
    new = cases.new_module("subclass")
    networks = {"generator": new.generator, "discriminator": new.discriminator}
    module = cases.Denoiser.load_from_checkpoint(RELEASES[0] / "subclass.ckpt", weights_only=True, **networks)
    with pytest.warns(FogdaWarning, match="optimizer, d_steps"):
        cases.fit(module, Averaging(), steps=1)


def test_a_gan_loads_the_checkpoint_of_a_plain_subclass(tmp_path):
    module = Denoiser(*smooth_pair())
    trainer(max_steps=2, callbacks=[Averaging()]).fit(module, noisy_loader())
    module.trainer.save_checkpoint(tmp_path / "a.ckpt")
    G, D = smooth_pair()
    gan = GAN.load_from_checkpoint(tmp_path / "a.ckpt", generator=G, discriminator=D, latent_dim=2)
    assert gan.iteration == 2
    assert_close(gan.snapshot("ema").state_dict(), module.weights()["ema"])

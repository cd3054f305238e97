"""A snapshot is the generator that was trained, or says how it is not."""

import copy
from functools import partial

import pytest
import pytorch_lightning as pl
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close

from fogda_torch import FogdaWarning
from fogda_torch.gan import GAN, Averaging
from fogda_torch.metrics import Scoring
from tests.gan.fitting import adam
from tests.gan.players import Denoiser, loader, noisy_loader, pair, points, smooth_pair, trainer


class Drift(pl.Callback):
    """Takes the last weights far from their mean."""

    def on_train_batch_start(self, _, module, *__):
        linear_layers = [layer for layer in module.generator.modules() if isinstance(layer, nn.Linear)]
        linear_layers[0].bias.data += 1


def drifted(module, data):
    trainer(max_steps=12, callbacks=[Averaging(), Drift()]).fit(module, data)
    return module


class FunctionalNorm(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("centre", torch.zeros(2))
        self.register_buffer("spread", torch.ones(2))
        self.register_buffer("constant", torch.ones(2))

    def forward(self, x):
        return self.constant * F.batch_norm(x, self.centre, self.spread, None, None, self.training, 0.001)


class ArithmeticNorm(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("centre", torch.zeros(2))

    def forward(self, x):
        if self.training:
            self.centre = self.centre.lerp(x.mean(0).detach(), 0.001)
        return x - (x.mean(0) if self.training else self.centre)


@pytest.mark.parametrize("norm", [FunctionalNorm, partial(nn.BatchNorm1d, 2, affine=False)])
def test_any_layer_that_calls_batch_norm_gets_the_statistics_of_the_snapshots_weights(norm):
    gan = drifted(GAN(nn.Sequential(nn.Linear(3, 2), norm()), pair()[1], 3, adam), loader())
    samples = gan.snapshot("uniform")(torch.randn(20_000, 3))
    assert_close(samples.mean(0), torch.zeros(2), atol=0.1, rtol=0)
    assert_close(samples.std(0), torch.ones(2), atol=0.1, rtol=0)


def test_statistics_that_cannot_be_recomputed_are_named_and_left_alone_for_the_last_weights():
    gan = drifted(GAN(nn.Sequential(nn.Linear(3, 2), ArithmeticNorm()), pair()[1], 3, adam), loader())
    with pytest.warns(FogdaWarning, match=r"1\.centre.*ema"):
        gan.snapshot("ema")
    assert torch.equal(gan.snapshot("last")[1].centre, gan.generator[1].centre)


def test_a_layer_that_trained_in_eval_mode_keeps_its_statistics_also_when_all_is_in_eval_mode():
    G = nn.Sequential(nn.Linear(3, 2), nn.BatchNorm1d(2).eval(), nn.BatchNorm1d(2))
    gan = drifted(GAN(G, pair()[1], 3, adam), loader())
    in_training = gan.snapshot("uniform")
    assert torch.equal(in_training[1].running_mean, torch.zeros(2))
    assert not torch.equal(in_training[2].running_mean, G[2].running_mean)
    assert_close(gan.eval().snapshot("uniform").state_dict(), in_training.state_dict())


def with_norm():
    return nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2)).double()


INPUTS = points().double()


@pytest.mark.parametrize(
    "inputs",
    [INPUTS, INPUTS.float().split(32), [(INPUTS,)], [{"input": INPUTS}], "by the subclass"],
    ids=["a tensor", "batches", "tuples", "dicts", "by the subclass"],
)
def test_a_subclass_or_an_argument_gives_the_inputs_for_statistics(inputs):
    module = drifted(Denoiser(with_norm(), smooth_pair()[1], adam), noisy_loader())
    if isinstance(inputs, str):
        module.snapshot_inputs = lambda: [INPUTS]
        inputs = None
    snapshot = module.snapshot("uniform", inputs)
    assert_close(snapshot[1].running_mean, snapshot[0](INPUTS).mean(0), atol=1e-6, rtol=0)


def test_without_inputs_a_warning_says_which_statistics_an_average_has():
    module = drifted(Denoiser(with_norm(), smooth_pair()[1], adam), noisy_loader())
    with pytest.warns(FogdaWarning, match=r"ema.*snapshot_inputs"):
        assert torch.equal(module.snapshot("ema")[1].running_mean, module.generator[1].running_mean)
    module.snapshot("last")
    with pytest.raises(ValueError, match="inputs"):
        module.snapshot("ema", iter([]))


def test_each_part_of_a_module_dict_gets_its_own_inputs():
    class Chained(Denoiser):
        def generator_loss(self, batch):
            return self.generator["b"](self.generator["a"](batch["noisy"])).square().mean()

        def discriminator_loss(self, batch):
            return self.discriminator(batch["clean"]).mean()

    module = Chained(nn.ModuleDict({"a": with_norm(), "b": with_norm()}), smooth_pair()[1], adam)
    drifted(module, noisy_loader())
    with pytest.warns(FogdaWarning, match=r"b\.1\.running_mean"):
        snapshot = module.snapshot("uniform", {"a": [INPUTS]})
    assert_close(snapshot["a"][1].running_mean, snapshot["a"][0](INPUTS).mean(0))
    assert_close(snapshot["b"][1].running_mean, module.generator["b"][1].running_mean)
    with pytest.raises(ValueError, match=r"inputs.*dict"):
        module.snapshot("uniform", [INPUTS])


class FunctionalDropout(nn.Module):
    def forward(self, x):
        return F.dropout(x, 0.5, self.training)


@pytest.mark.parametrize("noise", [partial(nn.Dropout, 0.5), FunctionalDropout])
def test_noise_that_a_snapshot_would_switch_off_is_named_and_can_be_kept(noise):
    G = nn.Sequential(nn.Linear(3, 64), nn.Sigmoid(), noise(), nn.Linear(64, 2), nn.BatchNorm1d(2))
    gan = GAN(G, pair()[1], 3, adam)
    trainer(max_steps=1).fit(gan, loader())
    same_latent = torch.ones(4000, 3)
    with pytest.warns(FogdaWarning, match="keep_dropout"):
        assert gan.snapshot()(same_latent).std(0).max() < 1e-5

    G.keep_dropout = True
    kept = gan.snapshot()
    assert_close(kept[:4](same_latent).std(0), G[:4](same_latent).std(0), rtol=0.1, atol=0)
    assert_close(kept(torch.randn(4000, 3)).std(0), G[4].weight.detach(), rtol=0.15, atol=0)
    G.keep_dropout = False
    assert gan.snapshot()(same_latent).std(0).max() < 1e-5


def test_dropout_is_named_without_inputs_too():
    G, D = smooth_pair()
    with pytest.warns(FogdaWarning, match="keep_dropout"):
        Denoiser(G.append(nn.Dropout()), D).snapshot()


class Closures(nn.Module):
    def __init__(self):
        super().__init__()
        self.first = nn.Linear(3, 2)
        self.second = nn.Linear(2, 2)
        self.shift = nn.Parameter(torch.zeros(2))
        self.body = lambda z: self.first(z)
        self.steps = [lambda x, layer=self.second: layer(x)]
        self.register_forward_hook(lambda _, inputs, output: output + self.shift)

    def forward(self, z):
        return self.steps[0](self.body(z))


def test_functions_inside_a_snapshot_use_its_own_layers():
    gan = drifted(GAN(Closures(), pair()[1], 3, adam), loader())
    expected = Closures()
    expected.load_state_dict(gan.weights()["uniform"])
    snapshot = gan.snapshot("uniform")
    z = torch.randn(5, 3)
    assert_close(snapshot(z), expected(z))


def test_a_snapshot_that_still_reaches_the_live_generator_says_so():
    registry = {}

    class Roundabout(nn.Linear):
        def forward(self, z):
            return F.linear(z, registry["live"].weight)

    registry["live"] = Roundabout(3, 2)
    with pytest.warns(FogdaWarning, match="generator's weight"):
        GAN(registry["live"], pair()[1], 3).snapshot()


@pytest.mark.parametrize("scoring_batch", [4, 250])
def test_the_generator_gets_no_batch_size_but_that_of_training(scoring_batch, tmp_path):
    class Fixed(GAN):
        def validation_step(self, batch):
            self.snapshot("ema")

    def new_gan():
        G, D = pair(keep_dropout=False)
        G.register_forward_pre_hook(lambda _, inputs: sizes.add(len(inputs[0])))
        return Fixed(G, D, 3)

    sizes = set()
    gan = new_gan()
    scoring = Scoring(points(), metrics=lambda x: x, samples=31, batch_size=scoring_batch)
    trainer(max_epochs=1, callbacks=[scoring, Averaging()]).fit(gan, loader(24, 6), loader(6, 6))
    gan.trainer.save_checkpoint(tmp_path / "a.ckpt")
    trainer().validate(new_gan(), loader(6, 6), tmp_path / "a.ckpt", verbose=False)
    assert sizes == {6}


def test_a_snapshot_trains_on_as_its_original_did():
    G, D = pair(keep_dropout=False)
    G[4].bias.requires_grad_(False)
    gan = GAN(G, D, 3, adam)
    trainer(max_steps=2, callbacks=[Averaging()]).fit(gan, loader())
    snapshot = gan.snapshot("ema")
    assert not snapshot(torch.ones(1, 3)).requires_grad
    by_hand = copy.deepcopy(G)
    by_hand.load_state_dict(snapshot.state_dict())
    for generator in (snapshot, by_hand):
        trainer(max_steps=2).fit(GAN(generator, copy.deepcopy(D), 3, adam, seed=0), loader())
    assert_close(snapshot.state_dict(), by_hand.state_dict(), atol=0, rtol=0)


class Windowed(nn.Linear):
    """It has a constant buffer and dropout as a function, and keeps a tensor that has a history."""

    def __init__(self):
        super().__init__(2, 2, dtype=torch.float64)
        self.register_buffer("window", torch.ones(2))

    def forward(self, x):
        self.extras = {"hidden": [super().forward(x)]}
        return self.window * F.dropout(self.extras["hidden"][0], 0.5, self.training)


@pytest.mark.parametrize("inputs", [None, INPUTS])
def test_a_constant_buffer_is_no_statistic_and_does_not_hide_dropout(inputs):
    module = drifted(Denoiser(Windowed(), smooth_pair()[1], adam), noisy_loader())
    with pytest.warns(FogdaWarning, match="keep_dropout"):
        module.snapshot("ema", inputs)
    module.generator.keep_dropout = True
    assert (module.snapshot("ema", inputs)(INPUTS) == 0).float().mean().item() == pytest.approx(0.5, abs=0.15)


def test_a_checkpoint_remembers_the_layers_that_trained_in_eval_mode(tmp_path):
    def generator():
        return nn.Sequential(nn.Linear(3, 2), nn.BatchNorm1d(2).eval())

    drifted(GAN(generator(), pair()[1], 3, adam), loader()).trainer.save_checkpoint(tmp_path / "a.ckpt")
    gan = GAN.load_from_checkpoint(tmp_path / "a.ckpt", generator=generator(), discriminator=pair()[1], latent_dim=3)
    assert torch.equal(gan.eval().snapshot("ema")[1].running_mean, torch.zeros(2))


def test_weight_norm_can_be_removed_from_a_snapshot_alone_and_a_hook_may_be_the_modules_method():
    class Hooked(GAN):
        def note(self, layer, inputs, output):
            self.features = output

    gan = Hooked(nn.utils.parametrizations.weight_norm(nn.Linear(3, 2)), pair()[1], 3)
    gan.generator.register_forward_hook(gan.note)
    trainer(max_steps=1).fit(gan, loader())
    snapshot = nn.utils.parametrize.remove_parametrizations(gan.snapshot(), "weight")
    assert_close(snapshot.weight, gan.generator.weight)


def test_a_lazy_generator_is_told_to_run_once():
    with pytest.raises(ValueError, match="lazy"):
        trainer(max_steps=1).fit(GAN(nn.LazyLinear(2), nn.LazyLinear(1), 3), loader())

"""Which weights are averaged, and when; and averaged weights inside a loss."""

import copy
from functools import partial

import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.testing import assert_close

from fogda_torch import FOGDAVI, FogdaWarning, LookaheadMinmax
from fogda_torch.constraints import Box
from fogda_torch.gan import Averaging
from fogda_torch.gan.internal import averages_of, kinds_of_weights
from tests.gan.fitting import adam
from tests.gan.players import Denoiser, SharedDenoiser, noisy_loader, smooth_pair, trainer


class History(pl.Callback):
    """The generator's weights at the start, and after each iteration."""

    def __init__(self):
        self.weights = []

    def on_train_start(self, _, module):
        self.weights.append(copy.deepcopy(module.generator.state_dict()))

    def on_train_batch_end(self, stock, module, *_):
        self.on_train_start(stock, module)

    def uniform(self, name):
        return torch.stack([weights[name] for weights in self.weights[1:]]).mean(0)

    def ema(self, name, every=1):
        """With a decay of ½."""
        ema, *later = (weights[name] for weights in self.weights[::every])
        for weight in later:
            ema = (ema + weight) / 2
        return ema


def fit(module, steps=6, callbacks=(), **options):
    history = History()
    trainer(max_steps=steps, callbacks=[Averaging(0.5), history, *callbacks]).fit(module, noisy_loader(), **options)
    return history


def assert_averages_match(module, history):
    found = module.weights()
    for name in found["last"]:
        assert_close(found["uniform"][name], history.uniform(name))
        assert_close(found["ema"][name], history.ema(name))


def with_frozen_first_layer(kind=Denoiser):
    G, D = smooth_pair()
    G[0].requires_grad_(False)
    return kind(G, D, adam)


def test_frozen_weights_are_neither_averaged_nor_saved_twice_but_each_kind_is_whole(tmp_path):
    module = with_frozen_first_layer()
    assert_averages_match(module, fit(module))
    assert_close(module.snapshot("ema").state_dict(), module.weights()["ema"])
    module.trainer.save_checkpoint(tmp_path / "a.ckpt")
    saved = torch.load(tmp_path / "a.ckpt")
    for averages in (saved["gan"]["averages"], saved["callbacks"]["Averaging"]):
        assert list(averages["means"]["ema"]) == ["2.weight", "2.bias"]


def test_whole_kinds_can_be_loaded_back_as_a_run_does():
    module = with_frozen_first_layer()
    fit(module)
    averages, whole = averages_of(module), copy.deepcopy(module.weights())
    averages.load_state_dict({"counts": averages.counts, "means": {kind: whole[kind] for kind in averages.counts}})
    averages.start(module.generator, with_slow=False)
    assert list(averages.means["ema"]) == ["2.weight", "2.bias"]
    assert_close(module.weights(), whole, atol=0, rtol=0)


class Unfreezing(Denoiser):
    """Its first layer starts to train in iteration 2, and its last one stops after iteration 3."""

    def generator_loss(self, batch):
        self.generator[0].requires_grad_(self.iteration >= 2)
        self.generator[2].requires_grad_(self.iteration < 4)
        return super().generator_loss(batch)


def test_layers_that_are_unfrozen_and_frozen_in_a_fit_have_their_true_averages_also_after_a_resume(tmp_path):
    module = with_frozen_first_layer(Unfreezing)
    saver = pl.callbacks.LambdaCallback(
        on_train_batch_end=lambda stock, *_: stock.save_checkpoint(tmp_path / f"{stock.global_step}.ckpt")
    )
    assert_averages_match(module, fit(module, callbacks=[saver]))

    resumed = with_frozen_first_layer(Unfreezing)
    resumed.generator.requires_grad_(False)[0].requires_grad_(True)
    saved = torch.load(tmp_path / "5.ckpt")
    resumed.load_state_dict(saved["state_dict"])
    resumed.on_load_checkpoint(saved)
    averages_of(resumed).start(resumed.generator, with_slow=False)
    assert_close(resumed.weights()["ema"], saved["gan"]["averages"]["means"]["ema"], atol=0, rtol=0)
    assert not torch.equal(resumed.weights()["ema"]["2.weight"], resumed.generator[2].weight)


def test_a_generator_may_be_frozen_while_it_skips_its_steps():
    class Late(SharedDenoiser):
        def shared_forward(self, batch):
            self.generator.requires_grad_(self.iteration >= 2)
            return super().shared_forward(batch)

    G, D = smooth_pair()
    module = Late(G.requires_grad_(False), D, adam, skips={"generator": (0, 1)})
    assert_averages_match(module, fit(module))


def test_a_layer_that_is_added_in_a_fit_is_averaged_from_its_first_value():
    layer = nn.Linear(2, 2).double()
    first = {f"3.{name}": value.clone() for name, value in layer.state_dict().items()}

    def grow(stock, module, *_):
        if module.iteration == 3:
            module.generator.append(layer)
            stock.optimizers[0].add_param_group({"params": layer.parameters()})

    module = Denoiser(*smooth_pair(), adam)
    history = fit(module, callbacks=[pl.callbacks.LambdaCallback(on_train_batch_start=grow)])
    history.weights = [first | weights for weights in history.weights]
    assert_averages_match(module, history)


def test_a_parameter_that_is_removed_in_a_fit_is_named_and_the_others_go_on():
    def shrink(_, module, *__):
        if module.iteration == 3:
            module.generator[2].bias = None

    module = Denoiser(*smooth_pair(), adam)
    with pytest.warns(FogdaWarning, match=r"2\.bias"):
        history = fit(module, callbacks=[pl.callbacks.LambdaCallback(on_train_batch_start=shrink)])
    assert_averages_match(module, history)


@pytest.mark.parametrize("periods", [(2, 2, 2), (2, 2, 3), (2, 3, 4)])
def test_the_slow_average_follows_each_groups_own_syncs(periods):
    def lookahead(_):
        parts = (module.generator[0], module.generator[2], module.discriminator)
        return LookaheadMinmax([{"params": part.parameters(), "k": k} for part, k in zip(parts, periods)])

    module = Denoiser(*smooth_pair(), adam, lookahead=lookahead)
    history = fit(module, steps=7)
    for name, k in zip(("0.weight", "2.weight"), periods):
        assert_close(module.weights()["ema_slow"][name], history.ema(name, every=k))


@pytest.mark.parametrize("kind", ["last", "last_z", "ema"])
def test_a_snapshot_can_be_a_teacher_inside_a_loss_and_never_writes_to_the_generator(kind):
    class Distilled(SharedDenoiser):
        def generator_loss(self, batch, fake):
            versions = [param._version for param in self.generator.parameters()]
            teacher = self.snapshot(kind)
            self.weights()
            assert [param._version for param in self.generator.parameters()] == versions
            return (fake - teacher(batch["noisy"])).square().mean() - self.discriminator(fake).mean()

    module = Distilled(*smooth_pair())
    fit(module, steps=3)
    assert module.iteration == 3


@pytest.mark.parametrize(
    "optimizer",
    [
        partial(FOGDAVI, lr=0.1, alpha=3, n=1),
        partial(FOGDAVI, lr=0.1, alpha=3, n=1, constraint=Box(-0.3, 0.3)),
        lambda params: FOGDAVI(torch.optim.SGD(params, lr=0.1, momentum=0.5), alpha=3, constraint=lambda x: x.relu()),
    ],
)
def test_last_z_is_the_optimizers_own_and_reading_it_does_not_change_training(optimizer):
    class Reading(Denoiser):
        def validation_step(self, batch):
            self.z = self.snapshot("last_z").state_dict()

    module, unread = Reading(*smooth_pair(), optimizer), Denoiser(*smooth_pair(), optimizer)
    trainer(max_steps=4, val_check_interval=1).fit(module, noisy_loader(), noisy_loader(count=4))
    trainer(max_steps=4).fit(unread, noisy_loader())
    assert_close(module.state_dict(), unread.state_dict(), atol=0, rtol=0)
    with unread.trainer.optimizers[0].last_iterate():
        assert_close(module.z, unread.generator.state_dict(), atol=0, rtol=0)
    assert not torch.equal(module.z["0.weight"], module.generator[0].weight)


def test_only_the_weights_that_are_asked_for_are_computed(monkeypatch):
    module = Denoiser(*smooth_pair(), lookahead=LookaheadMinmax)
    assert kinds_of_weights(module) == list(module.weights()) == ["last"]
    fit(module)
    kinds = list(module.weights())
    monkeypatch.delattr(FOGDAVI, "last_iterate")
    assert kinds_of_weights(module) == kinds == ["last", "last_z", "uniform", "ema", "ema_slow"]
    assert_close(module.snapshot("uniform").state_dict(), averages_of(module).means["uniform"])

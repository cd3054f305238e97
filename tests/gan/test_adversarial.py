"""The loop, against the same loop written by hand."""

import copy
import itertools
from functools import partial

import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader

from fogda_torch import FOGDAVI, ExtraAdam, FogdaWarning, LookaheadMinmax, OptimisticAdam
from fogda_torch.gan import GAN, Adversarial, Averaging
from tests.gan.players import Denoiser, critic_loss, denoising_terms, noisy_loader, points, smooth_pair, trainer
from tests.processes import python

OPTIMIZERS = {
    "sgd": partial(torch.optim.SGD, lr=0.3),
    "adam": partial(torch.optim.Adam, lr=0.05),
    "fogda": partial(FOGDAVI, lr=0.05, alpha=5, n=2),
    "optimistic": partial(OptimisticAdam, lr=0.05),
    "extra": partial(ExtraAdam, lr=0.05),
}
each_optimizer = pytest.mark.parametrize("optimizer", OPTIMIZERS.values(), ids=OPTIMIZERS)


def set_gradient(network, losses, clip):
    gradients = torch.autograd.grad(sum(losses) / len(losses), list(network.parameters()))
    norm = torch.cat([gradient.flatten() for gradient in gradients]).norm()
    for param, gradient in zip(network.parameters(), gradients):
        param.grad = gradient if clip is None else gradient * min(1, clip / (norm + 1e-6))


def by_hand(make, iterations, d_steps, accumulate, clip):
    """With a linear schedule, and a lookahead of period 2 that keeps half of the way."""
    G, D = smooth_pair()
    g_optimizer = make(G.parameters())
    d_optimizer = make(D.parameters())
    params = [*G.parameters(), *D.parameters()]
    slow = [param.detach().clone() for param in params]
    data = itertools.cycle(noisy_loader())
    is_extragradient = make.func is ExtraAdam

    for iteration in range(iterations):
        for optimizer in (g_optimizer, d_optimizer):
            optimizer.param_groups[0]["lr"] = make.keywords["lr"] * (1 - iteration / iterations)
        for step in range(d_steps):
            batches = [next(data) for _ in range(accumulate)]
            generator_moves = step == d_steps - 1
            for _ in range(2 if is_extragradient else 1):
                set_gradient(D, [critic_loss(G, D, batch) for batch in batches], clip)
                if not is_extragradient:
                    d_optimizer.step()
                if generator_moves:
                    set_gradient(G, [sum(denoising_terms(G, D, batch).values()) for batch in batches], clip)
                    g_optimizer.step()
                if is_extragradient:
                    d_optimizer.step()
        if iteration % 2 == 1:
            for param, anchor in zip(params, slow):
                anchor += (param.detach() - anchor) / 2
                param.data.copy_(anchor)
    return params


@each_optimizer
@pytest.mark.parametrize(("d_steps", "accumulate", "clip"), [(1, 1, None), (2, 3, 0.1)])
def test_a_subclass_reaches_the_weights_of_the_loop_written_by_hand(optimizer, d_steps, accumulate, clip):
    slow = partial(LookaheadMinmax, k=2)
    module = Denoiser(
        *smooth_pair(), optimizer, d_steps, accumulate=accumulate, clip=clip, schedule="linear", lookahead=slow
    )
    trainer(max_steps=5).fit(module, noisy_loader())
    assert_close(list(module.parameters()), by_hand(optimizer, 5, d_steps, accumulate, clip), atol=1e-10, rtol=0)


@each_optimizer
@pytest.mark.parametrize("kind", ["subclass", "gan"])
def test_two_accumulated_batches_are_one_of_twice_the_size(optimizer, kind):
    def weights(batch_size, accumulate):
        options = {"optimizer": optimizer, "d_steps": 2, "accumulate": accumulate, "clip": 0.3}
        if kind == "gan":
            module = GAN(*smooth_pair(3), 3, loss="relativistic", seed=0, **options)
            data = DataLoader(points().double(), batch_size)
        else:
            module = Denoiser(*smooth_pair(), **options)
            data = noisy_loader(batch_size)
        trainer(max_steps=4, callbacks=[Averaging()]).fit(module, data)
        return module.weights()

    assert_close(weights(4, accumulate=2), weights(8, accumulate=1), atol=1e-7, rtol=0)


def test_two_ranks_are_one_batch_of_twice_the_size(tmp_path):
    result = python("-m", "tests.gan.two_ranks", tmp_path, forked=True)
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("all agree") == 2


@pytest.mark.parametrize("optimizer", [OPTIMIZERS["sgd"], partial(torch.optim.SGD, lr=0.3, fused=True)])
def test_clip_limits_the_true_gradient_under_loss_scaling(optimizer):
    G, D = (network.float() for network in smooth_pair(3))
    before = nn.utils.parameters_to_vector(G.parameters()).detach()
    plugin = pl.plugins.MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=256))
    trainer(max_steps=1, plugins=[plugin]).fit(GAN(G, D, 3, optimizer, clip=0.01), DataLoader(points(), 16))
    moved = torch.dist(nn.utils.parameters_to_vector(G.parameters()), before)
    assert moved.item() == pytest.approx(0.3 * 0.01, rel=1e-3)


@pytest.mark.parametrize("optimizer", [OPTIMIZERS["fogda"], OPTIMIZERS["extra"]])
def test_a_checkpoint_from_the_middle_of_a_step_resumes_exactly(tmp_path, optimizer):
    def fit(**options):
        module = Denoiser(*smooth_pair(), optimizer, d_steps=2, accumulate=3, clip=0.3, schedule="cosine")
        saver = pl.callbacks.ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
        stock = trainer(max_epochs=4, callbacks=[Averaging(), saver], enable_checkpointing=True)
        stock.fit(module, noisy_loader(count=44), **options)  # 11 batches: an iteration, a step and two more
        return module.weights(), module.state_dict()

    whole = fit()
    assert_close(fit(ckpt_path=tmp_path / "epoch=0.ckpt", weights_only=True), whole, atol=0, rtol=0)


def test_a_batch_that_is_not_plain_stays_out_of_the_checkpoint(tmp_path):
    module = Denoiser(*smooth_pair(), accumulate=2)
    batches = [batch | {"file": tmp_path} for batch in noisy_loader(count=12)]
    trainer(max_epochs=1).fit(module, DataLoader(batches, batch_size=None))
    with pytest.warns(FogdaWarning, match="Path"):
        module.trainer.save_checkpoint(tmp_path / "a.ckpt")
    assert torch.load(tmp_path / "a.ckpt", weights_only=True)["gan"]["iteration"] == 1


class Cycle(Adversarial):
    """Two generators and two discriminators. It notes what it is given, and what is frozen meanwhile."""

    def __init__(self):
        generators = nn.ModuleDict({"a": nn.Linear(2, 2), "b": nn.Linear(2, 2)})
        discriminators = nn.ModuleDict({"a": nn.Linear(2, 2), "b": nn.Linear(2, 2)})
        super().__init__(generators, discriminators, partial(torch.optim.SGD, lr=0.1), d_steps=2, accumulate=2)
        self.seen = []

    def discriminator_loss(self, batch):
        return self._loss("discriminator", batch)

    def generator_loss(self, batch):
        return -self._loss("generator", batch)

    def _loss(self, player, batch):
        training = {name.partition(".")[0] for name, param in self.named_parameters() if param.requires_grad}
        self.seen.append((player, batch["name"], training))
        return sum(self.discriminator[side](self.generator[side](batch["x"])).mean() for side in "ab")


def test_each_loss_gets_its_batches_untouched_while_the_other_player_is_frozen():
    module = Cycle()
    before = copy.deepcopy(module.state_dict())
    batches = [{"name": name, "x": torch.ones(1, 2)} for name in "pqrs"]
    trainer(max_steps=1).fit(module, DataLoader(batches, batch_size=None))
    expected = [("discriminator", name, {"discriminator"}) for name in "pqrs"]
    expected += [("generator", name, {"generator"}) for name in "rs"]
    assert module.seen == expected
    assert all(not torch.equal(value, before[name]) for name, value in module.state_dict().items())
    assert all(param.requires_grad for param in module.parameters())


def with_generator_loss(loss):
    class Custom(Denoiser):
        def generator_loss(self, batch):
            return loss(self, self.generator(batch["noisy"]))

    return Custom(*smooth_pair())


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (lambda module, fake: fake.sum(1), r"generator_loss.*\(4,\)"),
        (lambda module, fake: {"l1": fake}, "l1 of generator_loss"),
        (lambda module, fake: (fake.sum(), fake.sum()), "generator_loss.*tuple"),
        (lambda module, fake: fake.sum().item(), "generator_loss.*float"),
        (lambda module, fake: {}, "generator_loss.*detach"),
        (lambda module, fake: module.discriminator(fake.detach()).sum(), "generator_loss.*detach"),
        (lambda module, fake: fake.detach().requires_grad_().sum(), "generator_loss.*detach"),
    ],
)
def test_a_loss_that_cannot_train_its_player_is_refused(loss, message):
    module = with_generator_loss(loss)
    with pytest.raises(ValueError, match=message):
        trainer(max_steps=1).fit(module, noisy_loader())
    assert all(param.requires_grad for param in module.parameters())


def test_a_term_without_a_gradient_is_named_unless_it_is_a_number():
    module = with_generator_loss(lambda module, fake: {"on": fake.sum(), "off": 0, "cut": fake.detach().sum()})
    with pytest.warns(FogdaWarning, match="cut of generator_loss") as caught:
        trainer(max_steps=1).fit(module, noisy_loader())
    assert [warning.category for warning in caught].count(FogdaWarning) == 1


def test_a_missing_loss_is_named():
    with pytest.raises(ValueError, match=r"Adversarial.*discriminator_loss"):
        trainer(max_steps=1).fit(Adversarial(*smooth_pair()), noisy_loader())


@pytest.mark.parametrize("shared", ["layer", "weight", "network"])
def test_what_both_players_would_train_is_refused(shared):
    G = nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 2)).double()
    D = G if shared == "network" else nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 1)).double()
    if shared == "layer":
        D[0] = G[0]
    D[0].weight = G[0].weight
    with pytest.raises(ValueError, match=r"generator\.0\.weight"):
        trainer(max_steps=1).fit(Denoiser(G, D), noisy_loader())


def test_a_frozen_layer_may_be_shared():
    G, D = smooth_pair()
    D[0] = G[0].requires_grad_(False)
    before = copy.deepcopy(G)
    trainer(max_steps=1).fit(Denoiser(G, D), noisy_loader())
    assert torch.equal(G[0].weight, before[0].weight)
    assert not torch.equal(G[2].weight, before[2].weight)


def test_a_parameter_of_neither_player_is_named_and_a_frozen_player_is_refused():
    module = Denoiser(*smooth_pair())
    module.log_variance = nn.Parameter(torch.zeros(()))
    with pytest.warns(FogdaWarning, match="log_variance"):
        trainer(max_steps=1).fit(module, noisy_loader())
    module.log_variance.requires_grad_(False)
    module.generator.requires_grad_(False)
    with pytest.raises(ValueError, match=r"generator.*requires_grad_"):
        trainer(max_steps=1).fit(module, noisy_loader())


def test_a_loss_that_is_not_finite_raises():
    with pytest.raises(FloatingPointError, match="iteration 2"):
        trainer(max_steps=9, log_every_n_steps=2).fit(with_generator_loss(lambda _, x: x.sum() / 0), noisy_loader())


def test_a_loss_without_a_return_is_no_skipped_step():
    class Forgetful(Adversarial):
        def discriminator_loss(self, batch):
            self.discriminator(batch).mean()

    module = Forgetful(torch.nn.Linear(2, 2), torch.nn.Linear(2, 1))
    with pytest.raises(ValueError, match=r"discriminator_loss.*return"):
        trainer(max_steps=1).fit(module, torch.utils.data.DataLoader(torch.zeros(4, 2), 2))

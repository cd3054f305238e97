"""`shared_forward`, `order`, a loss of `None`, and `clip` and `schedule` for each player, alone and together."""

import copy
import itertools
from collections import namedtuple
from functools import partial

import pytest
import pytorch_lightning as pl
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader

from fogda_torch import LookaheadMinmax
from fogda_torch._common.seeding import seeded_generator
from fogda_torch.gan import GAN, Averaging
from tests.gan.fitting import Recorder, adam
from tests.gan.players import (
    Denoiser,
    SharedDenoiser,
    critic_loss,
    denoising_terms,
    noisy_loader,
    points,
    smooth_pair,
    trainer,
)
from tests.gan.test_adversarial import OPTIMIZERS, set_gradient

ORDERS = ("discriminator_first", "generator_first", "simultaneous")
each_order = pytest.mark.parametrize("order", ORDERS)
ITERATIONS = 6
SKIPS = {"generator": (1, 4), "discriminator": (0, 4)}
G_CLIP, D_CLIP = 0.3, 0.1


def pair_with_batch_norm():
    G, D = smooth_pair()
    return G.insert(2, nn.BatchNorm1d(4).double()), D


def combined(order, optimizers, d_steps, accumulate, networks=pair_with_batch_norm):
    """A module with all the options at once."""
    return SharedDenoiser(
        *networks(),
        [OPTIMIZERS[name] for name in optimizers],
        d_steps,
        accumulate=accumulate,
        order=order,
        clip=(G_CLIP, D_CLIP),
        schedule=(lambda iteration: 0.8**iteration, "linear"),
        lookahead=partial(LookaheadMinmax, k=2),
        skips=SKIPS,
        seed=0,
    )


class ByHand:
    """The same loop in plain PyTorch. It holds the graphs of all accumulated batches."""

    def __init__(self, optimizers):
        self.G, self.D = pair_with_batch_norm()
        self.g_optimizer = OPTIMIZERS[optimizers[0]](self.G.parameters())
        self.d_optimizer = OPTIMIZERS[optimizers[1]](self.D.parameters())
        self.g_halves, self.d_halves = (2 if name == "extra" else 1 for name in optimizers)

    def fit(self, order, d_steps, accumulate):
        data = itertools.cycle(noisy_loader())
        params = [*self.G.parameters(), *self.D.parameters()]
        slow = [param.detach().clone() for param in params]
        for iteration in range(ITERATIONS):
            self.g_optimizer.param_groups[0]["lr"] = 0.05 * 0.8**iteration
            self.d_optimizer.param_groups[0]["lr"] = 0.05 * (1 - iteration / ITERATIONS)
            self.g_steps, self.d_steps = (iteration not in SKIPS[player] for player in ("generator", "discriminator"))
            for step in range(d_steps):
                self.batches = [next(data) for _ in range(accumulate)]
                fakes = self.forward()
                if step < d_steps - 1:
                    self.discriminator_step(fakes)
                elif order == "simultaneous" or self.g_halves == self.d_halves == 2:
                    self.both_step(fakes)
                elif order == "generator_first":
                    self.generator_step(fakes)
                    self.discriminator_step(fakes)
                else:
                    self.discriminator_step(fakes)
                    self.generator_step(fakes)
            if iteration % 2 == 1:
                for param, anchor in zip(params, slow):
                    anchor += (param.detach() - anchor) / 2
                    param.data.copy_(anchor)
        return nn.ModuleDict({"generator": self.G, "discriminator": self.D}).state_dict()

    def forward(self):
        return [self.G(batch["noisy"]) for batch in self.batches]

    def discriminator_gradient(self, fakes):
        pairs = zip(self.batches, fakes)
        set_gradient(self.D, [critic_loss(lambda _, x=x: x.detach(), self.D, batch) for batch, x in pairs], D_CLIP)

    def generator_gradient(self, fakes):
        terms = [denoising_terms(lambda _, x=x: x, self.D, batch) for batch, x in zip(self.batches, fakes)]
        set_gradient(self.G, [sum(each.values()) for each in terms], G_CLIP)

    def discriminator_step(self, fakes):
        for _ in range(self.d_halves * self.d_steps):
            self.discriminator_gradient(fakes)
            self.d_optimizer.step()

    def generator_step(self, fakes):
        for half in range(self.g_halves * self.g_steps):
            self.generator_gradient(self.forward() if half else fakes)
            self.g_optimizer.step()

    def both_step(self, fakes):
        for half in range(self.g_halves * (self.g_steps or self.d_steps)):
            fakes = self.forward() if half else fakes
            self.discriminator_gradient(fakes)
            self.generator_gradient(fakes)
            if self.d_steps:
                self.d_optimizer.step()
            if self.g_steps:
                self.g_optimizer.step()


COMBINATIONS = [
    *((order, (name, name)) for order in ORDERS for name in ("adam", "fogda")),
    *((order, ("extra", "extra")) for order in ("discriminator_first", "simultaneous")),
    *((order, pair) for order in ORDERS[:2] for pair in (("extra", "adam"), ("adam", "extra"))),
]


@pytest.mark.parametrize(("order", "optimizers"), COMBINATIONS, ids=str)
@pytest.mark.parametrize(("d_steps", "accumulate"), [(1, 1), (2, 3)])
def test_all_options_together_are_the_loop_written_by_hand(order, optimizers, d_steps, accumulate):
    module = combined(order, optimizers, d_steps, accumulate)
    trainer(max_steps=ITERATIONS).fit(module, noisy_loader())
    assert_close(module.state_dict(), ByHand(optimizers).fit(order, d_steps, accumulate), atol=1e-10, rtol=0)


@each_order
def test_all_options_together_resume_exactly_from_the_middle_of_a_step(order, tmp_path):
    def with_dropout():
        G, D = pair_with_batch_norm()
        return G.insert(3, nn.Dropout(0.3)), D

    def fit(**options):
        module = combined(order, ("fogda", "fogda"), d_steps=2, accumulate=3, networks=with_dropout)
        saver = pl.callbacks.ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
        stock = trainer(max_epochs=4, callbacks=[Averaging(), saver], enable_checkpointing=True)
        stock.fit(module, noisy_loader(count=44), **options)  # 11 batches: an iteration, a step and two more
        return module.weights(), module.state_dict()

    whole = fit()
    assert_close(fit(ckpt_path=tmp_path / "epoch=0.ckpt", weights_only=True), whole, atol=0, rtol=0)


@pytest.mark.parametrize("order", ORDERS[1:])
def test_a_gan_takes_an_order_and_pairs(order):
    sgd = OPTIMIZERS["sgd"]
    options = {"order": order, "clip": (None, 0.1), "schedule": ("constant", lambda t: 1 / (1 + t)), "seed": 0}
    gan = GAN(*smooth_pair(3), 3, sgd, "nonsaturating", **options)
    batches = DataLoader(points(48).double(), 16)
    trainer(max_steps=3).fit(gan, batches)

    G, D = smooth_pair(3)
    g_optimizer, d_optimizer = sgd(G.parameters()), sgd(D.parameters())
    for t, real in enumerate(batches):
        z = torch.randn(2, 16, 3, generator=seeded_generator(0, "latents", t)).double()
        d_optimizer.param_groups[0]["lr"] = 0.3 / (1 + t)
        set_gradient(G, [F.softplus(-D(G(z[1]))).mean()], None)
        if order == "generator_first":
            g_optimizer.step()
        set_gradient(D, [(F.softplus(-D(real)) + F.softplus(D(G(z[0])))).mean()], 0.1)
        if order == "simultaneous":
            g_optimizer.step()
        d_optimizer.step()
    assert_close(list(gan.parameters()), [*G.parameters(), *D.parameters()], atol=1e-10, rtol=0)


# shared_forward


class Watched(SharedDenoiser):
    """It notes whether each forward pass has a graph, and what each loss receives."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.graphs = []
        self.seen = {"generator": [], "discriminator": []}

    def shared_forward(self, batch):
        fake = super().shared_forward(batch)
        self.graphs.append(fake.requires_grad)
        return fake

    def discriminator_loss(self, batch, fake):
        self.seen["discriminator"].append(fake)
        return super().discriminator_loss(batch, fake)

    def generator_loss(self, batch, fake):
        self.seen["generator"].append(fake)
        return super().generator_loss(batch, fake)


@pytest.mark.parametrize(
    ("optimizer", "options", "graphs"),
    [
        ("adam", {}, [True]),
        ("adam", {"d_steps": 3}, [False, False, True]),
        ("adam", {"accumulate": 2}, [False, False, True, True]),
        ("adam", {"accumulate": 2, "order": "generator_first"}, [True, True]),
        ("adam", {"accumulate": 2, "order": "simultaneous"}, [True, True]),
        ("extra", {"d_steps": 2}, [False, True, True]),
    ],
)
def test_shared_forward_runs_again_and_builds_a_graph_only_where_it_must(optimizer, options, graphs):
    module = Watched(*smooth_pair(), OPTIMIZERS[optimizer], **options)
    trainer(max_steps=1).fit(module, noisy_loader())
    assert module.graphs == graphs


@each_order
def test_both_players_see_the_same_dropout_on_a_batch_and_another_on_the_next(order):
    G, D = smooth_pair()
    module = Watched(G.append(nn.Dropout()), D, adam, accumulate=2, order=order)
    trainer(max_steps=2).fit(module, noisy_loader(16))
    assert_close(module.seen["discriminator"], module.seen["generator"], atol=0, rtol=0)
    assert len({str((fake == 0).tolist()) for fake in module.seen["generator"]}) == 4


@each_order
def test_the_discriminator_gets_containers_with_each_tensor_detached(order):
    Named = namedtuple("Named", "fake")

    class Nested(SharedDenoiser):
        def shared_forward(self, batch):
            fake = super().shared_forward(batch)
            return {"list": [fake, (2 * fake, None)], "named": Named(fake), "text": "kept"}

        def discriminator_loss(self, batch, output):
            self.detached = output
            return super().discriminator_loss(batch, output["named"].fake)

        def generator_loss(self, batch, output):
            return super().generator_loss(batch, output["list"][0])

    module = Nested(*smooth_pair(), order=order)
    trainer(max_steps=1).fit(module, noisy_loader())
    fake, (doubled, nothing) = module.detached["list"]
    assert not any(tensor.requires_grad for tensor in (fake, doubled, module.detached["named"].fake))
    assert (nothing, module.detached["text"]) == (None, "kept")


@each_order
def test_shared_forward_runs_under_the_trainers_precision(order):
    module = Watched(*(network.float() for network in smooth_pair()), d_steps=2, accumulate=2, order=order)
    batches = [{"clean": x, "noisy": -x} for x in points().split(4)]
    trainer(max_steps=1, precision="bf16-mixed").fit(module, DataLoader(batches, batch_size=None))
    assert {fake.dtype for seen in module.seen.values() for fake in seen} == {torch.bfloat16}


def test_losses_that_do_not_match_shared_forward_are_refused():
    class Missing(Denoiser):
        def generator_loss(self, batch, fake):
            return fake.sum()

    class Half(SharedDenoiser):
        discriminator_loss = Denoiser.discriminator_loss

    with pytest.raises(ValueError, match=r"Missing .* shared_forward"):
        trainer(max_steps=1).fit(Missing(*smooth_pair()), noisy_loader())
    with pytest.raises(ValueError, match=r"generator_loss .* shared_forward"):
        trainer(max_steps=1).fit(Half(*smooth_pair()), noisy_loader())


# A loss of None


@pytest.mark.parametrize("optimizer", ["adam", "fogda", "extra"])
@pytest.mark.parametrize("player", ["generator", "discriminator"])
def test_a_skipped_step_leaves_weights_and_optimizer_untouched_and_counts_as_an_iteration(player, optimizer):
    states = []

    def look(stock, module, *_):
        its_optimizer = stock.optimizers[0 if player == "generator" else 1]
        states.append(copy.deepcopy((getattr(module, player).state_dict(), its_optimizer.state_dict()["state"])))

    logger = Recorder()
    module = SharedDenoiser(*smooth_pair(), OPTIMIZERS[optimizer], skips={player: (2, 3)})
    watcher = pl.callbacks.LambdaCallback(on_train_batch_end=look)
    trainer(max_steps=5, callbacks=[watcher], logger=logger, log_every_n_steps=1).fit(module, noisy_loader())
    assert module.iteration == module.trainer.global_step == 5
    assert_close(states[3], states[1], atol=0, rtol=0)
    assert not torch.equal(states[4][0]["0.weight"], states[3][0]["0.weight"])
    assert logger.steps(f"loss/{player}") == [1, 2, 5]


@pytest.mark.parametrize(
    ("options", "named"), [({"accumulate": 3}, "1 of the 3"), ({"optimizer": OPTIMIZERS["extra"]}, "ExtraAdam")]
)
def test_none_for_only_a_part_of_a_step_is_refused(options, named):
    calls = itertools.count()

    class Fickle(Denoiser):
        def discriminator_loss(self, batch):
            return None if next(calls) == 1 else super().discriminator_loss(batch)

    with pytest.raises(ValueError, match=named):
        trainer(max_steps=1).fit(Fickle(*smooth_pair(), **options), noisy_loader())


# The arguments


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"order": "alternating"}, "order.*'alternating'"),
        ({"order": "generator_first", "optimizer": OPTIMIZERS["extra"]}, "ExtraAdam.*generator_first"),
        ({"order": "simultaneous", "optimizer": (adam, OPTIMIZERS["extra"])}, "simultaneous.*ExtraAdam"),
        ({"clip": (1, 2, 3)}, r"clip.*\(1, 2, 3\)"),
        ({"clip": (1, -2)}, "clip.*-2"),
        ({"schedule": ("linear", "steps")}, "schedule.*'steps'"),
        ({"schedule": lambda iteration: 0.5 - iteration}, "iteration 1.*-0.5"),
        ({"schedule": lambda iteration: None}, "iteration 0.*None"),
        ({"schedule": lambda iteration: 1, "decay_start": 0.5}, "decay_start=0.5"),
    ],
)
def test_refusals(options, named):
    with pytest.raises(ValueError, match=named):
        trainer(max_steps=2).fit(Denoiser(*smooth_pair(), **options), noisy_loader())


def test_only_a_named_decay_needs_to_know_where_the_fit_ends():
    def fit(schedule):
        module = Denoiser(*smooth_pair(), adam, schedule=schedule)
        trainer(max_epochs=1).fit(module, iter(list(noisy_loader(count=12))))
        return [optimizer.param_groups[0]["lr"] for optimizer in module.trainer.optimizers]

    assert fit(("constant", lambda iteration: 0.5**iteration)) == [0.01, 0.0025]
    with pytest.raises(ValueError, match=r"cosine.*max_steps"):
        fit((lambda iteration: 1, "cosine"))

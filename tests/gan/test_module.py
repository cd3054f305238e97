"""GAN and Averaging in a stock Trainer."""

import copy
import csv
from functools import partial

import pytest
import pytorch_lightning as pl
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from fogda_torch import FOGDAVI, ExtraAdam, LookaheadMinmax, OptimisticAdam
from fogda_torch._common.seeding import seeded_generator
from fogda_torch.gan import GAN, Averaging
from fogda_torch.gan._losses import LOSSES, Loss
from tests.gan.players import MEAN, loader, pair, points, trainer

fogda = partial(FOGDAVI, lr=1e-2, n=2)


@pytest.mark.parametrize("loss", LOSSES)
def test_each_loss_learns_a_gaussian(loss):
    G = nn.Linear(2, 2)
    D = nn.Sequential(nn.Linear(2, 32), nn.Softplus(5), nn.Linear(32, 1))
    if loss == "binary_cross_entropy":
        D.append(nn.Sigmoid())
    optimizers = [partial(FOGDAVI, lr=lr, n=2) for lr in (4e-2, 5e-2)]
    gan = GAN(G, D, 2, optimizers, loss, schedule="linear", decay_start=0.5, gp=0.3 if loss == "wgan_gp" else None)
    batches = DataLoader(points(4096).split(128), batch_size=None)
    trainer(max_steps=250, callbacks=[Averaging(0.95)]).fit(gan, batches)
    samples = gan.snapshot("ema")(torch.randn(4000, 2))
    assert_close(samples.mean(0), MEAN, atol=0.15, rtol=0)
    assert_close(samples.std(0), torch.full((2,), 0.5), atol=0.15, rtol=0)


def test_a_new_loss_takes_one_function_and_one_entry(monkeypatch):
    def squares(real, fake):
        return (real - fake).square().mean(), fake.square().mean()

    monkeypatch.setitem(LOSSES, "squares", Loss.from_function(squares))
    G = nn.Linear(1, 1)
    D = nn.Linear(1, 1)
    nn.init.zeros_(G.weight)
    nn.init.ones_(G.bias)
    nn.init.constant_(D.weight, 2)
    nn.init.zeros_(D.bias)
    gan = GAN(G, D, 1, loss="squares")
    real = torch.full((4, 1), 3.0)
    assert gan.discriminator_loss(real).item() == (6 - 2) ** 2
    assert gan.generator_loss(real).item() == 2**2


@pytest.mark.parametrize("optimizer", [fogda, ExtraAdam])
def test_limits_checkpoints_and_logs_count_iterations(tmp_path, optimizer):
    def new_saver():
        return pl.callbacks.ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=3, save_top_k=-1)

    gan = GAN(*pair(), 3, optimizer, d_steps=4)
    batches = []
    counter = pl.callbacks.LambdaCallback(on_train_batch_start=lambda *_: batches.append(0))
    options = {"logger": pl.loggers.CSVLogger(tmp_path, "log", 0), "log_every_n_steps": 2, "enable_checkpointing": True}
    trainer(max_steps=5, callbacks=[new_saver(), counter], **options).fit(gan, loader(90))
    assert gan.trainer.global_step == 5
    assert gan.iteration == 5
    assert len(batches) == 20

    halves = 2 if optimizer is ExtraAdam else 1
    g_optimizer, d_optimizer = gan.trainer.optimizers
    assert g_optimizer.state[gan.generator[0].weight]["step"] == 5 * halves
    assert d_optimizer.state[gan.discriminator[0].weight]["step"] == 20 * halves

    logged = csv.DictReader((tmp_path / "log/version_0/metrics.csv").read_text().splitlines())
    assert [row["step"] for row in logged if row["loss/generator"]] == ["2", "4", "5"]

    resumed = trainer(max_steps=7, callbacks=[new_saver()], enable_checkpointing=True)
    resumed.fit(GAN(*pair(), 3, optimizer, d_steps=4), loader(90), ckpt_path=tmp_path / "step=3.ckpt")
    assert sorted(file.name for file in tmp_path.glob("*.ckpt")) == ["step=3.ckpt", "step=6.ckpt"]


@pytest.mark.parametrize("optimizer", [fogda, ExtraAdam, OptimisticAdam])
def test_ckpt_path_resumes_exactly_also_in_the_middle_of_an_iteration(tmp_path, optimizer):
    def fit(seed, **options):
        slow = partial(LookaheadMinmax, k=2, outer_k=4)
        gan = GAN(*pair(keep_dropout=False), 3, optimizer, "wgan_gp", 4, schedule="cosine", lookahead=slow, seed=seed)
        saver = pl.callbacks.ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
        trainer(max_epochs=5, callbacks=[Averaging(), saver], enable_checkpointing=True).fit(gan, loader(), **options)
        return gan

    whole = fit(0)
    resumed = fit(1, ckpt_path=tmp_path / "epoch=2.ckpt", weights_only=True)
    assert_close(resumed.state_dict(), whole.state_dict(), atol=0, rtol=0)
    assert_close(resumed.weights(), whole.weights(), atol=0, rtol=0)
    generator, discriminator = pair(keep_dropout=False)
    loaded = GAN.load_from_checkpoint(
        tmp_path / "epoch=4.ckpt", generator=generator, discriminator=discriminator, latent_dim=3
    )
    assert_close(loaded.snapshot("ema").state_dict(), whole.snapshot("ema").state_dict(), atol=0, rtol=0)


def test_a_stop_waits_for_the_end_of_the_iteration():
    class StopAtOnce(pl.Callback):
        def on_train_batch_end(self, stock, *_):
            stock.should_stop = stock.global_step == 0

    gan = GAN(*pair(), 3, d_steps=3)
    trainer(max_steps=9, callbacks=[StopAtOnce()]).fit(gan, loader())
    assert gan.iteration == 1
    assert gan.between_iterations


def test_extragradient_players_step_together():
    G = nn.Linear(3, 2)
    _, D = pair()
    gan = GAN(*copy.deepcopy((G, D)), 3, partial(ExtraAdam, lr=0.1), "nonsaturating", seed=0)
    trainer(max_steps=3).fit(gan, loader())
    optimizer = ExtraAdam([*G.parameters(), *D.parameters()], lr=0.1)
    for t, real in zip(range(3), loader()):
        z = torch.randn(2, 16, 3, generator=seeded_generator(0, "latents", t))
        for _ in range(2):
            optimizer.zero_grad()
            (F.softplus(-D(real)) + F.softplus(D(G(z[0])))).mean().backward(inputs=list(D.parameters()))
            F.softplus(-D(G(z[1]))).mean().backward(inputs=list(G.parameters()))
            optimizer.step()
    assert_close(list(gan.parameters()), [*G.parameters(), *D.parameters()])


class Shifted(nn.Module):
    def __init__(self):
        super().__init__()
        self.means = nn.Embedding(2, 1)

    def forward(self, z, y):
        return self.means(y) + 0.1 * z


class Projecting(nn.Module):
    def __init__(self):
        super().__init__()
        self.table = nn.Embedding(2, 1)

    def forward(self, x, y):
        return self.table(y) * x


def test_labels_reach_networks_that_take_them_and_no_others():
    labels = torch.arange(64) % 2
    data = DataLoader(TensorDataset(3.0 * labels[:, None] - 1, labels), 64)
    gan = GAN(Shifted(), Projecting(), 1, partial(FOGDAVI, lr=0.05, n=1), "nonsaturating", r1=1, schedule="linear")
    trainer(max_steps=200).fit(gan, data)
    assert_close(
        gan.snapshot()(torch.zeros(2, 1), torch.tensor([0, 1])), torch.tensor([[-1.0], [2.0]]), atol=0.15, rtol=0
    )

    plain = GAN(nn.Linear(1, 1), nn.Linear(1, 1), 1)
    trainer(max_steps=1).fit(plain, data)
    assert plain.labels is None
    assert plain.iteration == 1


def test_frozen_parameters_stay_frozen_and_the_global_generator_is_left_alone():
    G, D = pair()
    D[0].requires_grad_(False)
    frozen = D[0].weight.clone()
    batches = DataLoader(points(), 16, generator=torch.Generator())
    random_state = torch.get_rng_state()
    trainer(max_steps=3).fit(GAN(G, D, 3), batches)
    assert torch.equal(D[0].weight, frozen)
    assert not D[0].weight.requires_grad
    assert D[2].weight.requires_grad
    assert torch.equal(torch.get_rng_state(), random_state)


@pytest.mark.parametrize("decay", [0.9, None])
def test_the_averages_are_their_formulas_for_a_callback_that_comes_before_them(decay):
    gan = GAN(*pair(), 3, fogda, d_steps=2)
    ema = gan.generator[0].weight.detach().double()
    seen = []

    def look(*_):
        if gan.between_iterations:
            seen.append(copy.deepcopy(gan.weights()))

    callbacks = [pl.callbacks.LambdaCallback(on_train_batch_end=look), Averaging(decay)]
    trainer(max_steps=4, callbacks=callbacks).fit(gan, loader())
    assert len(seen) == 4

    history = []
    for t, weights in enumerate(seen, 1):
        last = weights["last"]["0.weight"].double()
        history.append(last)
        kept = decay or (1 + t) / (10 + t)
        ema = kept * ema + (1 - kept) * last
        assert_close(weights["ema"]["0.weight"], ema)
        assert_close(weights["uniform"]["0.weight"], sum(history) / t)


def test_the_uniform_average_still_moves_at_iteration_500000():
    G = nn.Linear(1, 1, bias=False)
    averaging = Averaging()
    nn.init.constant_(G.weight, 1 + 2**-7)
    averaging.load_state_dict({"counts": {"uniform": 499_900}, "means": {"uniform": {"weight": torch.ones(1, 1)}}})
    gan = GAN(G, nn.Linear(1, 1), 1, partial(torch.optim.SGD, lr=0))
    trainer(max_steps=100, callbacks=[averaging]).fit(gan, DataLoader(torch.ones(100, 1)))
    assert gan.weights()["uniform"]["weight"].item() - 1 == pytest.approx(2**-7 / 5000, rel=1e-6)


@pytest.mark.parametrize("wrap", [lambda layer: layer, nn.utils.spectral_norm, nn.utils.parametrizations.weight_norm])
def test_a_snapshot_has_the_statistics_of_its_own_weights(wrap):
    G, D = pair(keep_dropout=False)
    G[4] = wrap(G[4])
    gan = GAN(G, D, 3, partial(FOGDAVI, lr=1.0))
    trainer(max_steps=5, callbacks=[Averaging(0.99)]).fit(gan, loader())
    before = copy.deepcopy(gan.state_dict())
    z = torch.randn(5000, 3)
    snapshot = gan.snapshot("ema")
    assert_close(snapshot[1].running_var, snapshot[0](z).var(0), rtol=0.15, atol=0)
    assert (G[1].running_var > 3 * snapshot[1].running_var).all()
    assert_close(snapshot(z)[:1], snapshot(z[:1]))
    assert_close(gan.state_dict(), before, atol=0, rtol=0)
    assert snapshot.latent_dim == 3
    assert G.training


@pytest.mark.parametrize(
    ("changes", "batch", "message"),
    [
        ({"latent_dim": None}, None, "latent_dim"),
        ({"optimizer": FOGDAVI([torch.ones(1)])}, None, "optimizer"),
        ({"loss": "l2"}, None, "hinge, nonsaturating"),
        ({"r1": 1, "compile": True}, None, "r1.*torch.compile"),
        ({"augment": ["color"]}, -torch.ones(4, 2), r"color.*\(4, 2\)"),
        ({"conditional": True}, torch.ones(4, 2), "conditional=False"),
        ({"discriminator": nn.Sequential(nn.Linear(2, 3), nn.Flatten(0))}, torch.ones(4, 2), r"discriminator.*\(12,\)"),
        ({}, torch.ones(4, 5), r"\(4, 2\).*\(4, 5\)"),
        ({}, torch.ones(4, 2, dtype=torch.uint8), "torch.uint8"),
        ({}, ["a name", torch.ones(4, 2)], "str"),
        ({"latent_dim": (3, 0)}, None, "latent_dim.*0"),
        ({"accumulate": 0}, None, "accumulate"),
        ({"clip": 0}, None, "clip"),
        ({"sample_range": (1, 0)}, None, "sample_range"),
        ({"generator": lambda z: z}, None, "generator.*function"),
        ({"loss": lambda real, fake: fake.mean()}, torch.ones(4, 2), r"loss.*shape \(\)"),
    ],
)
def test_refusals(changes, batch, message):
    G, D = pair()
    arguments = {"generator": G, "discriminator": D, "latent_dim": 3} | changes
    with pytest.raises(ValueError, match=message):
        trainer(max_steps=1).fit(GAN(**arguments), DataLoader([batch], batch_size=None))

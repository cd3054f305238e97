"""`train.py` runs the paper's recipe, and computes what a plain loop computes."""

import numpy as np
import torch
import yaml
from torch.nn.utils import parameters_to_vector
from torch.testing import assert_close

from fogda_torch import FOGDAVI
from fogda_torch._common.seeding import seeded_generator
from fogda_torch.data._batches import Batches
from fogda_torch.gan import Discriminator, Generator
from tests.gan.plain import iteration
from tests.tiny_runs import assert_same_training, checkpoint, tiny


def config_of(train, *words):
    return yaml.safe_load(train(*words, "--cfg", "job", "--resolve").out)


def as_vector(weights):
    return parameters_to_vector(weights).double()


def test_the_defaults_are_the_papers_recipe(train):
    config = config_of(train, "optimizer=fogda", "alpha=100", "n=1000")
    assert config["iterations"] == 500_000
    assert config["batch_size"] == 128
    assert config["d_steps"] == 5
    assert config["lr_g"] == 1e-4
    assert config["lr_d"] == 1e-4
    assert config["optimizer"]["betas"] == [0, 0.9]
    assert config["ema_decay"] == 0.9999
    assert config["model"]["g_width"] == 256
    assert config["model"]["d_width"] == 128
    assert config["data"]["name"] == "cifar10"
    assert config["metrics"]["name"] == "inception"
    assert config["metrics"]["every"] == 10_000
    assert config["metrics"]["samples"] == 50_000
    assert config["trainer"]["accelerator"] == "auto"


def test_lagda_is_the_papers_baseline(train):
    config = config_of(train, "optimizer=lagda")
    assert config["lr_d"] == 2e-4
    assert config["optimizer"]["lookahead"] is True
    assert config["optimizer"]["lookahead_k"] == 5
    assert config["optimizer"]["lookahead_alpha"] == 0.5


def test_the_trainer_is_the_plain_loop_with_its_averages(finished_run, images):
    pixels = torch.from_numpy(np.load(images)["images"]).permute(0, 3, 1, 2)
    reals = [real for (real,) in Batches(pixels, None, batch_size=8, seed=0, numbers=range(16))]
    torch.manual_seed(0)
    G = Generator(2)
    D = Discriminator(2)
    g_optimizer = FOGDAVI(G.parameters(), lr=0.01)
    d_optimizer = FOGDAVI(D.parameters(), lr=0.01)
    params = [*G.parameters(), *D.parameters()]
    slow_weights = [param.detach().clone() for param in params]

    history = [as_vector(G.parameters())]
    for t in range(8):
        # Two steps of the discriminator and one of the generator.
        latents = torch.randn(3, 8, 128, generator=seeded_generator(0, "latents", t))
        iteration(G, D, g_optimizer, d_optimizer, reals[2 * t : 2 * t + 2], latents, one_pass=True)
        # Lookahead acts after every fifth iteration, so only once.
        if t == 4:
            for param, slow in zip(params, slow_weights):
                param.data.copy_(slow.lerp(param.data, 0.5))
        history.append(as_vector(G.parameters()))

    beta = 0.9999
    expected = {
        "last": history[8],
        "uniform": sum(history[1:]) / 8,
        "ema": beta**8 * history[0] + sum((1 - beta) * beta ** (8 - t) * history[t] for t in range(1, 9)),
        "ema_slow": beta * history[0] + (1 - beta) * history[5],
    }
    with g_optimizer.last_iterate():
        expected["last_z"] = as_vector(G.parameters())
    saved = checkpoint(finished_run)
    found = {kind: as_vector(weights.values()) for kind, weights in saved["weights"].items()}
    assert_close(found, expected, atol=1e-12, rtol=0)
    assert_close(saved["discriminator"], D.state_dict(), atol=0, rtol=0)


def test_scoring_does_not_change_training(train, images, tmp_path, finished_run):
    train(*tiny(images, optimizer="la_fogda", out_dir="run", metrics__every=100))
    assert_same_training(tmp_path / "run", finished_run)

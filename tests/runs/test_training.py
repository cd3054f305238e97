import errno
import json
import math
import shutil
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
import yaml
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.nn.utils import parameters_to_vector
from torch.testing import assert_close
from torch.utils._device import _device_constructors

import fogda_torch
from fogda_torch import FOGDAVI
from fogda_torch._common.seeding import seeded
from fogda_torch.data._batches import Batches
from fogda_torch.gan import GAN, Discriminator, Generator
from fogda_torch.runs._stored import folder
from tests.gan.plain import iteration
from tests.tiny_runs import assert_same_training, checkpoint, record, rows, tiny


def test_the_defaults_are_the_papers_recipe(train):
    config = yaml.safe_load(train("optimizer=fogda", "alpha=100", "n=1000", "--cfg", "job", "--resolve").out)
    paper = {"iterations": 500_000, "batch_size": 128, "d_steps": 5, "lr_g": 1e-4, "lr_d": 1e-4, "ema_decay": 0.9999}
    assert paper.items() <= config.items()
    assert (config["model"]["g_width"], config["model"]["d_width"], config["data"]["name"]) == (256, 128, "cifar10")
    assert {"name": "inception", "every": 10_000, "samples": 50_000}.items() <= config["metrics"].items()
    assert (config["optimizer"]["betas"], config["trainer"]["accelerator"]) == ([0, 0.9], "auto")
    baseline = yaml.safe_load(train("optimizer=lagda", "--cfg", "job", "--resolve").out)
    assert baseline["lr_d"] == 2e-4
    assert {"lookahead": True, "lookahead_k": 5, "lookahead_alpha": 0.5}.items() <= baseline["optimizer"].items()


def test_the_trainer_is_the_plain_loop_with_its_averages(finished_run, images):
    pixels = torch.from_numpy(np.load(images)["images"]).permute(0, 3, 1, 2)
    reals = [real for (real,) in Batches(pixels, None, batch_size=8, seed=0, numbers=range(16))]
    torch.manual_seed(0)
    G, D = Generator(2), Discriminator(2)
    optimizers = [FOGDAVI(net.parameters(), lr=0.01) for net in (G, D)]
    params = [*G.parameters(), *D.parameters()]
    slow, history = [p.detach().clone() for p in params], [parameters_to_vector(G.parameters()).double()]
    for t in range(8):
        latents = torch.randn(3, 8, 128, generator=seeded(0, "latents", t))
        iteration(G, D, *optimizers, reals[2 * t : 2 * t + 2], latents, one_pass=True)
        if t == 4:
            for param, anchor in zip(params, slow):
                param.data.copy_(anchor.lerp(param.data, 0.5))
        history.append(parameters_to_vector(G.parameters()).double())

    weights = {
        kind: parameters_to_vector(part.values()).double() for kind, part in checkpoint(finished_run)["weights"].items()
    }
    beta = 0.9999
    expected = {
        "last": history[8],
        "uniform": sum(history[1:]) / 8,
        "ema": beta**8 * history[0] + sum((1 - beta) * beta ** (8 - t) * history[t] for t in range(1, 9)),
        "ema_slow": beta * history[0] + (1 - beta) * history[5],
    }
    with optimizers[0].last_iterate():
        expected["last_z"] = parameters_to_vector(G.parameters()).double()
    assert_close(weights, expected, atol=1e-12, rtol=0)
    assert_close(checkpoint(finished_run)["discriminator"], D.state_dict(), atol=0, rtol=0)


def test_a_runs_folder(finished_run):
    kinds = ["last", "last_z", "uniform", "ema", "ema_slow"]
    table = rows(finished_run)
    assert list(table[0]) == ["iteration", "weights", "metric", "value"]
    keys = [(int(row["iteration"]), row["weights"], row["metric"]) for row in table]
    assert keys == [(t, kind, metric) for t in (0, 4, 8) for kind in kinds for metric in ("proxy_fd", "proxy_is")]
    assert len(list((finished_run / "samples").glob("*.png"))) == 15
    assert yaml.safe_load((finished_run / "config.yaml").read_text())["lr_g"] == 0.01
    trained = [row for row in table if row["metric"] == "proxy_fd" and row["iteration"] != "0"]
    best = min(trained, key=lambda row: float(row["value"]))
    assert checkpoint(finished_run, "best")["iteration"] == int(best["iteration"])
    assert (checkpoint(finished_run)["format"], record(finished_run)["format"]) == (3, 3)
    tags = EventAccumulator(str(finished_run / "tensorboard")).Reload().Tags()
    assert {"loss/generator", "loss/discriminator", "k/generator", "proxy_fd/ema"} <= set(tags["scalars"])
    assert "samples/uniform" in tags["images"]


def test_scoring_does_not_change_training(train, images, tmp_path, finished_run):
    train(*tiny(images, optimizer="la_fogda", out_dir="run", metrics__every=100))
    assert_same_training(tmp_path / "run", finished_run)


def test_a_moved_run_resumes_bit_for_bit_with_its_scores(train, images, tmp_path, finished_run):
    settings = {"optimizer": "la_fogda", "metrics": "proxy", "metrics.samples": 40, "metrics.last_iterate": "true"}
    train(*tiny(images, **settings, iterations=4, out_dir="broken"))
    (tmp_path / "broken").rename(tmp_path / "moved")
    assert "Run finished" in train("resume=moved", "iterations=8").out
    assert_same_training(finished_run, tmp_path / "moved")
    assert rows(finished_run) == rows(tmp_path / "moved")


def test_the_compile_switch_compiles_both_networks(train, images, tmp_path, monkeypatch):
    compiled, compile = [], torch.compile
    # Inductor takes minutes on two cores; tracing, where the networks could fail, is the same without it.
    monkeypatch.setattr(torch, "compile", lambda net: compiled.append(type(net)) or compile(net, backend="eager"))
    train(*tiny(images, iterations=2, compile="true", out_dir="compiled"))
    train(*tiny(images, iterations=2, out_dir="plain"))
    assert compiled == [Generator, Discriminator]
    assert_same_training(tmp_path / "plain", tmp_path / "compiled")


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("alpha=10", "alpha=10.0 conflicts with the run, which has 100"),
        ("optimizer=adam", "optimizer=adam conflicts"),
        ("lr=0.5", "lr=0.5 conflicts"),
        ("metrics.samples=50", "metrics.samples=50 conflicts"),
        ("experiment=demo", "conflicts"),
        ("loss=wgan_gp", "loss=wgan_gp conflicts"),
        ("iterations=3", "less than the 8 already done"),
        ("out_dir=elsewhere", "out_dir conflicts"),
        ("data.path=other.npy", "other files; set data.path"),
    ],
)
def test_a_conflicting_resume_is_refused_by_name(train, finished_run, tmp_path, argument, message):
    run = shutil.copytree(finished_run, tmp_path / "run")
    np.save(tmp_path / "other.npy", np.zeros((20, 32, 32), np.uint8))
    assert message in train("resume=run", argument, status=2).err
    assert record(run) == record(finished_run)


def test_a_new_run_never_overwrites_an_old_one(train, finished_run, images, tmp_path):
    run = shutil.copytree(finished_run, tmp_path / "run")
    assert "resume=run" in train(*tiny(images, out_dir="run"), status=2).err
    assert_same_training(run, finished_run)


def test_resuming_a_finished_run_only_restores_its_table(train, finished_run, tmp_path):
    run = shutil.copytree(finished_run, tmp_path / "run")
    (run / "metrics.csv").write_text("spoilt")
    assert "best proxy_fd" in train("resume=run", "alpha=100").out
    assert (rows(run), record(run)) == (rows(finished_run), record(finished_run))


def test_damaged_and_newer_files_are_named(train, finished_run, tmp_path):
    run = shutil.copytree(finished_run, tmp_path / "run")
    torch.save(checkpoint(run) | {"format": 4}, run / "checkpoints/last.ckpt")
    assert "upgrade" in train("resume=run", status=2).err
    (run / "checkpoints/last.ckpt").write_bytes(b"half")
    assert "last.ckpt is damaged" in train("resume=run", status=2).err
    (run / "run.json").write_text(json.dumps(record(run) | {"format": 4}))
    assert "upgrade" in train("resume=run", status=2).err


def test_a_non_finite_loss_stops_the_run_and_keeps_the_checkpoint(train, images, tmp_path, monkeypatch):
    batches = Batches.__iter__
    spoilt = lambda self: ([x * (math.nan if i == 11 else 1)] for i, (x,) in enumerate(batches(self)))  # noqa: E731
    monkeypatch.setattr(Batches, "__iter__", spoilt)
    assert "not finite" in train(*tiny(images, out_dir="run", checkpoint_every=1), status=3).err
    saved = checkpoint(tmp_path / "run")
    assert (saved["iteration"], record(tmp_path / "run")["status"]) == (5, "diverged")
    assert all(tensor.isfinite().all() for tensor in saved["discriminator"].values())


def test_a_time_limit_saves_and_stops(train, images, tmp_path):
    out = train(
        *tiny(images, out_dir="run", iterations=10**6, trainer__max_time="00:00:00:01", metrics__every=10**6)
    ).out
    assert "resume=run" in out
    assert record(tmp_path / "run")["status"] == "stopped"
    assert checkpoint(tmp_path / "run")["iteration"] == record(tmp_path / "run")["iteration"]


def test_a_table_that_is_open_elsewhere_does_not_end_the_run(train, images, tmp_path, monkeypatch):
    write, calls = folder.write_csv, []

    def held(*arguments):
        calls.append(0)
        if len(calls) == 2:
            raise PermissionError(13, "Access is denied")
        write(*arguments)

    monkeypatch.setattr(folder, "write_csv", held)
    result = train(*tiny(images, metrics="proxy", metrics__samples=20, iterations=1, out_dir="run"))
    assert "metrics.csv is in use" in result.err
    assert {row["iteration"] for row in rows(tmp_path / "run")} == {"0", "1"}


def test_a_run_says_what_it_is_about_to_do(train, images, tmp_path):
    result = train(*tiny(images, iterations=1, out_dir="run"))
    lines = (
        "cpu, 1 rank",
        "44 images of 32x32, values 0 to 255, 2 classes (0, 1)",
        "fogda, lr 0.01",
        "run, iterations 0 to 1",
    )
    assert all(line in result.out for line in lines)
    assert f"{sum(param.numel() for param in Generator(2).parameters()):,} and" in result.out
    assert (record(tmp_path / "run")["device"], "warning" in result.err) == ("cpu", False)
    assert np.array_equal(np.asarray(Image.open(tmp_path / "run/real.png"))[2:34, 36:68], np.load(images)["images"][1])


def test_the_papers_networks_on_a_cpu_get_a_warning(train, images, monkeypatch):
    monkeypatch.setattr("fogda_torch.runs._training.run._fit", lambda *_: None)
    assert "--gres=gpu:1" in train(*tiny(images, model__g_width=256)).err


def test_nothing_depends_on_the_default_device(train, images, tmp_path, finished_run, monkeypatch):
    """A tensor that names no device would land on meta. Lightning's and torch's own are given the CPU."""
    here = str(Path(fogda_torch.__file__).parent)

    class Default(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            kwargs = kwargs or {}
            if function in _device_constructors() and here in sys._getframe(1).f_code.co_filename:
                assert kwargs.get("device") is not None, function
            return function(*args, **kwargs)

    monkeypatch.setenv("FOGDA_CACHE", str(tmp_path))
    recipe = {"conditional": "true", "augment": "[flip,color,translation,cutout]", "loss": "wgan_gp"}
    with Default():
        train(*tiny(images, **recipe, optimizer="la_fogda", metrics="proxy", metrics__samples=20, iterations=1))
    assert list(tmp_path.glob("runs/*/real.png"))


def test_a_training_step_reads_no_value_on_the_host(train, images, monkeypatch):
    step, reads = GAN.training_step, []

    class Watch(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            # Like Adam, the optimizers keep their counters on the host. tests/device holds them to no wait.
            if "optim" not in Path(sys._getframe(1).f_code.co_filename).parts:
                reads.append(getattr(function, "__name__", ""))
            return function(*args, **(kwargs or {}))

    def watched(self, batch):
        with Watch():
            step(self, batch)

    monkeypatch.setattr(GAN, "training_step", watched)
    recipe = {
        "conditional": "true",
        "augment": "[flip,color,translation,cutout]",
        "loss": "wgan_gp",
        "schedule": "cosine",
    }
    train(*tiny(images, **recipe, optimizer="la_fogda", iterations=6, metrics__every=6))
    assert "conv2d" in reads
    assert not {"item", "tolist", "cpu", "numpy", "__bool__", "__float__", "__int__", "nonzero"} & set(reads)


@pytest.mark.parametrize(
    ("place", "error", "setting"),
    [
        ("fogda_torch.data._store.decode", MemoryError(), "data.size"),
        ("numpy.memmap", OSError(errno.ENOMEM, "Cannot allocate memory"), "data.size"),
        (
            "fogda_torch.gan._objective.Objective.generator_loss",
            torch.OutOfMemoryError("CUDA out of memory"),
            "batch_size",
        ),
    ],
)
def test_too_little_memory_is_one_line_that_names_a_setting(
    train, images, tmp_path, monkeypatch, place, error, setting
):
    monkeypatch.setenv("FOGDA_CACHE", str(tmp_path))
    monkeypatch.setattr(place, mock.Mock(side_effect=error))
    err = train(*tiny(images, model="dcgan", trainer__enable_progress_bar="false"), status=2).err
    assert (err.count("\n"), f"not enough memory; lower {setting}" in err) == (1, True)

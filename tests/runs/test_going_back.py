"""Kept checkpoints, branches, going back in place, and changed settings on a resume."""

import json
import math
import re
import shlex
import shutil
from copy import deepcopy
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator
from torch.testing import assert_close

from fogda_torch import FOGDAVI
from fogda_torch._common.checks import Diverged
from fogda_torch.data._batches import Batches
from fogda_torch.gan import GAN
from fogda_torch.gan._dcgan import DCDiscriminator, DCGenerator
from fogda_torch.runs import load_generator
from tests.processes import QUICK_TRAIN, python, torchrun
from tests.runs import branching_ranks
from tests.tiny_runs import assert_same_training, checkpoint, files_in, record, rows, tiny

SCORED = {"metrics": "proxy", "metrics.samples": 20, "metrics.every": 2}


@pytest.fixture
def small(images):
    """The command line of a run of 6 iterations that keeps every second checkpoint."""

    def words(**changes):
        usual = {"model": "dcgan", "model.latent_dim": 4, "iterations": 6, "keep_every": 2, "metrics.every": 100}
        return tiny(images, **usual | {"d_steps": 1, "out_dir": "run"} | changes)

    return words


def kept(iteration, run="run"):
    return f"resume={run}/checkpoints/{iteration:07d}.ckpt"


def names_in(folder):
    return sorted(file.stem for file in Path(folder, "checkpoints").iterdir())


@pytest.mark.parametrize("optimizer", branching_ranks.OPTIMIZERS)
def test_a_branch_with_no_change_ends_where_its_parent_did(train, small, optimizer):
    train(*small(optimizer=optimizer, optimizer__lookahead_k=3, schedule="cosine", augment="[color]"))
    before = files_in(Path("run"))
    train(kept(2), "out_dir=branch")
    assert_same_training(Path("run"), Path("branch"))
    assert files_in(Path("run")) == before

    parent, branch = record(Path("run")), record(Path("branch"))
    assert branch["parent"] == {"checkpoint": str(Path.cwd() / kept(2)[7:]), "id": parent["id"], "iteration": 2}
    assert branch["id"] != parent["id"]
    assert branch["recipe"] == parent["recipe"]


@pytest.mark.long
def test_branches_and_going_back_on_two_ranks(small, tmp_path):
    """Lightning starts its second rank after the first has written the folder, and torchrun starts both at once."""

    def train(*words):
        result = python(*words, cwd=tmp_path, forked=True)
        assert result.returncode == 0, result.stderr

    train(*torchrun(branching_ranks.__file__, *small(optimizer__lookahead_k=3)))
    for name in branching_ranks.OPTIMIZERS:
        assert record(tmp_path / f"{name}-branch")["recipe"]["ranks"] == 2
        assert_same_training(tmp_path / name, tmp_path / f"{name}-branch")

    (tmp_path / "la_fogda").rename(tmp_path / "run")
    train(QUICK_TRAIN, kept(2), "out_dir=slower", "lr=0.001", "trainer.devices=2")
    train(*torchrun(QUICK_TRAIN, kept(2), "lr=0.001"))
    assert_same_training(tmp_path / "run", tmp_path / "slower")
    assert_same_training(tmp_path / "run/set_aside/1", tmp_path / "la_fogda-branch")


def plain_loop(start, images, make_optimizer, rate_at):
    """Six iterations from the networks of a checkpoint, by hand, on the run's batches and latents."""
    generator, discriminator = DCGenerator(2, 4, 32), DCDiscriminator(2, 32)
    generator.load_state_dict(start["generator"])
    discriminator.load_state_dict(start["discriminator"])
    for_g, for_d = make_optimizer(generator.parameters()), make_optimizer(discriminator.parameters())
    gan = GAN(generator, discriminator, seed=0)  # only for its two losses
    pixels = torch.from_numpy(np.load(images)["images"]).permute(0, 3, 1, 2)
    cpu = torch.device("cpu")
    options = {"batch_size": 8, "seed": 0, "device": cpu, "rank": 0, "ranks": 1, "parts": 1, "sample_range": (-1, 1)}
    for iteration, batch in enumerate(Batches(pixels, None, numbers=range(6), **options)):
        gan.iteration = iteration
        for optimizer, loss in ((for_d, gan.discriminator_loss), (for_g, gan.generator_loss)):
            optimizer.param_groups[0]["lr"] = rate_at(iteration)
            optimizer.zero_grad()
            loss(batch).backward()
            optimizer.step()
    return dict(generator.named_parameters())


@pytest.mark.parametrize("schedule", ["constant", "linear"])
@pytest.mark.parametrize(("name", "optimizer"), [("adam", torch.optim.Adam), ("fogda", FOGDAVI)])
def test_a_new_learning_rate_matches_a_plain_loop(train, small, images, schedule, name, optimizer):
    train(*small(optimizer=name, schedule=schedule, out_dir="start", trainer__max_time="00:00:00:00", iterations=6))
    start = deepcopy(checkpoint(Path("start")))
    train(*small(optimizer=name, schedule=schedule))
    train(kept(2), "out_dir=branch", "lr=0.002")

    def rate_at(iteration):
        return (0.01 if iteration < 2 else 0.002) * (1 - iteration / 6 if schedule == "linear" else 1)

    assert start["iteration"] == 0
    expected = plain_loop(start, images, lambda params: optimizer(params, betas=(0.0, 0.9)), rate_at)
    assert_close(checkpoint(Path("branch"))["weights"]["last"], expected, atol=1e-5, rtol=0)
    assert record(Path("branch"))["changes"] == [
        {"iteration": 2, "setting": key, "old": 0.01, "new": 0.002} for key in ("lr_g", "lr_d")
    ]


def test_clip_and_accumulate_change_as_for_a_new_run(train, small):
    train(*small(trainer__max_time="00:00:00:00"))
    train("resume=run", "clip=0.01", "accumulate=2", "trainer.max_time=null")
    train(*small(clip=0.01, accumulate=2, out_dir="new"))
    assert_same_training(Path("run"), Path("new"))
    assert [change["setting"] for change in record(Path("run"))["changes"]] == ["clip", "accumulate"]


def test_going_back_in_place_sets_the_rest_aside(train, fogda, small):
    train(*small(**SCORED, log_every=1))
    shutil.copytree("run", "before")
    out = train(kept(2), "lr_d=0.001", "iterations=4").out
    assert "run/set_aside/1" in out
    assert "lr_d was 0.01 until 2" in out

    # What came later is a whole run of its own.
    aside = Path("run/set_aside/1")
    assert_same_training(aside, Path("before"))
    assert rows(aside) == rows(Path("before"))
    assert set(files_in(Path("before/checkpoints")).values()) <= set(files_in(Path("run")).values())
    assert {row["iteration"] for row in rows(Path("run"))} == {"0", "2", "4"}
    assert names_in("run") == ["0000002", "0000004", "best", "last"]
    assert checkpoint(Path("run"), "best")["iteration"] <= 4
    assert not list(Path("run/samples").glob("0000006*"))

    curves = EventAccumulator("run/tensorboard").Reload()
    logged = [(event.step, event.tensor_proto.float_val[0]) for event in curves.Tensors("lr/discriminator")]
    assert logged == [(step, pytest.approx(rate)) for step, rate in enumerate([0.01, 0.01, 0.001, 0.001], 1)]

    # A report passes over it, and does not pool a changed run with an unchanged one.
    report = fogda("report", "run", "before").out
    assert "set_aside" not in report
    assert "lr_d was 0.01 until 2" in report
    assert "repeats a seed" not in report


def test_going_back_to_before_a_change_undoes_it(train, small):
    train(*small(out_dir="whole"))
    train(*small(iterations=4))
    train("resume=run", "lr=0.5", "clip=1", "iterations=6")
    train(kept(2))
    assert_same_training(Path("run"), Path("whole"))
    assert record(Path("run"))["recipe"] == record(Path("whole"))["recipe"]


def test_a_repeated_command_goes_on_and_undoes_nothing(train, small, monkeypatch):
    train(*small(iterations=4))
    train("resume=run", "lr=0.001", "iterations=5")
    train(*small(), "resume=auto")
    assert record(Path("run"))["settings"]["lr_g"] == 0.001

    branching = [kept(2), "lr=0.002", "out_dir=branch"]
    train(*branching, "iterations=4")
    Path(kept(2)[7:]).rename("elsewhere")  # the branch no longer needs it
    assert "iterations 4 to 4" in train(*branching).out
    Path("elsewhere").rename(kept(2)[7:])
    assert "not empty" in train(kept(2), "lr=0.003", "out_dir=branch", status=2).err

    # SLURM runs a requeued job's command again.
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    train(kept(2), "iterations=4")
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert "iterations 4 to 6" in train(kept(2), "iterations=6").out


def test_a_flat_file_does_not_undo_a_change_and_a_typed_lr_does(train, small):
    Path("my.yaml").write_text("lr: 0.01\n")
    train(*small(iterations=1))
    train("resume=run", "lr=0.001", "iterations=2")
    assert "lr=0.01" in train("--config-name", "my.yaml", "resume=run", "iterations=3").err
    assert record(Path("run"))["settings"]["lr_g"] == 0.001
    train("resume=run", "lr_d=0.005", "iterations=4")
    assert "ambiguous" in train("resume=run", "lr=0.001", "iterations=5", status=2).err


def test_going_back_restores_the_best_of_the_kept_checkpoints(train, small, monkeypatch):
    distances = iter([9, *[2] * 3, *[3] * 3, *[1] * 3])  # once at the start, and then for each kind of weights
    monkeypatch.setattr("fogda_torch.metrics._scorer.frechet_distance", lambda *_: next(distances))
    train(*small(**SCORED))
    train(kept(4), "iterations=4")
    assert checkpoint(Path("run"), "best")["iteration"] == 2


def test_checkpoints_may_be_links(train, small):
    train(*small(iterations=4))
    Path("run/checkpoints/last.ckpt").rename("on scratch")
    Path("run/checkpoints/last.ckpt").symlink_to(Path("on scratch").resolve())
    assert "iterations 4 to 5" in train("resume=run", "iterations=5").out
    Path("last.ckpt").symlink_to(kept(2)[7:])
    assert "iterations 2 to 3" in train("resume=last.ckpt", "iterations=3", "out_dir=branch").out


def test_a_divergence_in_a_scoring_goes_back_to_before_it(train, small, monkeypatch):
    distances = iter([9, 2, 2, 2])

    def distance(*_):
        for value in distances:
            return value
        raise Diverged("the generated samples are not finite")

    with monkeypatch.context() as patch:
        patch.setattr("fogda_torch.metrics._scorer.frechet_distance", distance)
        assert train(*small(**SCORED), status=3).err.endswith(f"{kept(2)} lr=0.005\n")


def test_a_sweep_makes_a_branch_for_each_job(train, small):
    train(*small())
    before = files_in(Path("run"))
    train("-m", kept(4), "lr=0.01,0.001", "out_dir=sweep")
    assert_same_training(Path("run"), Path("sweep/0"))
    assert record(Path("sweep/1"))["settings"]["lr_g"] == 0.001
    assert train("-m", kept(4), "lr=0.1,0.01,0.001", "out_dir=sweep").out.count("iterations 6 to 6") == 2
    assert record(Path("sweep/0-2"))["settings"]["lr_g"] == 0.1
    assert "branches" in train("-m", *small(out_dir="sweep", resume="auto", seed="0,1"), status=2).err
    train("-m", "resume=run", "lr=0.01,0.001", "iterations=7", "out_dir=from_last")
    assert [record(Path("from_last", job))["parent"]["iteration"] for job in "01"] == [6, 6]
    assert files_in(Path("run")) == before


def test_any_kept_checkpoint_samples_and_scores(train, fogda, small):
    train(*small(**SCORED))
    expected = checkpoint(Path("run"), "0000004")["weights"]["last"]
    for generator in (load_generator("run", "last", checkpoint=4), load_generator(kept(4)[7:], "last")):
        assert_close(dict(generator.named_parameters()), expected)
    assert "iteration 2" in fogda("sample", "run", "--checkpoint", 2).out
    found = json.loads(fogda("evaluate", "run", "--checkpoint", "0000004", "--weights", "ema", "--json").out)
    row = next(row for row in rows(Path("run")) if (row["iteration"], row["weights"]) == ("4", "ema"))
    assert found["scores"]["ema"]["proxy_fd"] == float(row["value"])
    for refused in (fogda("sample", "run", "--checkpoint", 3, status=2), train(kept(3), status=2)):
        assert "0000002.ckpt, 0000004.ckpt" in refused.err


@pytest.mark.parametrize("optimizer", ["la_fogda", "adam", "extra_adam", "optimistic_adam"])
def test_a_run_says_how_much_disk_it_will_take(train, small, optimizer):
    words = small(optimizer=optimizer, model__g_width=16, model__d_width=16, iterations=3, keep_every=1)
    (said,) = re.findall(r"3 checkpoints .* take ([\d.]+) MiB", train(*words).out)
    taken = sum(file.stat().st_size for file in Path("run/checkpoints").glob("0*"))
    assert float(said) == pytest.approx(taken / 2**20, rel=0.05)


@pytest.mark.parametrize("rates", [{}, {"lr_d": 0.03}])
def test_the_command_after_a_divergence_works(train, fogda, small, monkeypatch, rates):
    sound = Batches.__iter__
    with monkeypatch.context() as patch:
        patch.setattr(
            Batches, "__iter__", lambda self: ([x * (math.nan if i == 4 else 1)] for i, (x,) in enumerate(sound(self)))
        )
        message = train(*small(out_dir="'a run'", checkpoint_every=1, **SCORED, **rates), status=3).err.splitlines()[-1]
    assert "a run/checkpoints/0000002.ckpt" in message
    program, *words = shlex.split(message.rpartition("run: ")[2])
    assert program == "fogda-train"
    train(*words)
    found = record(Path("a run"))
    assert found["status"] == "finished"
    assert [change["new"] for change in found["changes"]] == [0.005, rates.get("lr_d", 0.01) / 2]
    assert "(1 of 1 diverged)" in fogda("report", "a run").out


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("resume=run lr=0.1 iterations=7", "lr_d=0.03"),
        ("resume=run clip=1", "raise iterations"),
        ("resume=run accumulate=3 iterations=7", "accumulate=3"),
        (f"{kept(2)} alpha=5 out_dir=branch", "alpha=5"),
        (f"{kept(4)} iterations=3", "iterations=3"),
    ],
)
def test_a_refusal_changes_nothing(train, small, words, named):
    train(*small(lr_d=0.03))
    before = files_in(Path.cwd())
    assert named in train(*words.split(), status=2).err
    assert files_in(Path.cwd()) == before


def test_a_refusal_does_not_blame_what_was_not_typed(train, small):
    train(*small(alpha=10, experiment="recommended", optimizer="fogda", iterations=1))
    same = {"experiment": "recommended", "optimizer": "fogda", "resume": "auto"}
    assert "alpha=10" in train(*small(**same, iterations=1), status=2).err
    assert "resume=run " in train(*small(**same, alpha=10, iterations=60), status=2).err
    assert train(*small(**same, iterations=1, lr=0.5), status=2).err.startswith("error: lr=0.5 ")
    assert train("resume=run", "experiment=study_dcgan", status=2).err.startswith("error: experiment=study_dcgan ")

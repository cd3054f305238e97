"""A run goes on from its own checkpoint, or starts from the networks of another."""

import json
import shutil
import signal
from unittest import mock

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from fogda_torch.runs._training.signals import Signals
from tests.runs.users_networks import NAMING_THE_CLASSES, custom
from tests.tiny_runs import assert_same_training, checkpoint, record, rows, tiny


@pytest.fixture
def run(finished_run, tmp_path):
    """A copy of the finished run, as `run` in the working folder."""
    return shutil.copytree(finished_run, tmp_path / "run")


@pytest.fixture
def assert_resumes_exactly(train, tmp_path):
    """Compares an unbroken run with one that SIGTERM stops after its third iteration."""

    def compare(words, words_to_resume=()):
        train(*words, "out_dir=whole")
        with mock.patch.object(Signals, "poll", side_effect=[0, 0, signal.SIGTERM]):
            train(*words, "out_dir=broken", status=128 + signal.SIGTERM)
        assert record(tmp_path / "broken")["iteration"] == 3
        train("resume=broken", *words_to_resume)
        assert_same_training(tmp_path / "whole", tmp_path / "broken")

    return compare


@pytest.mark.parametrize(
    "recipe",
    [
        "model=small loss=wgan_gp conditional=true schedule=cosine trainer.precision=bf16-mixed",
        "model=dcgan loss=relativistic augment=[flip,color,translation,cutout] trainer.precision=16-mixed",
        "model=dcgan loss=nonsaturating loss.r1=1 optimizer=extra_adam conditional=true schedule=linear accumulate=2",
        "model=dcgan optimizer=optimistic_adam augment=[cutout] loss=least_squares accumulate=2 clip=0.1",
        "model=dcgan optimizer=lagda optimizer.lookahead_k=2 optimizer.lookahead_outer_k=4",
    ],
)
def test_recipes_combine_with_exact_resume(assert_resumes_exactly, images, recipe):
    assert_resumes_exactly([*recipe.split(), *tiny(images, iterations=5)])


def test_a_users_networks_resume_exactly(assert_resumes_exactly, images):
    words = custom(images, optimizer="adam", conditional="true", loss__gp=1, iterations=5)
    assert_resumes_exactly(words, words_to_resume=NAMING_THE_CLASSES)


def test_a_moved_run_resumes_bit_for_bit_with_its_scores(train, images, tmp_path, finished_run):
    settings = {"optimizer": "la_fogda", "metrics": "proxy", "metrics.samples": 40, "metrics.last_iterate": "true"}
    train(*tiny(images, **settings, iterations=4, out_dir="broken"))
    (tmp_path / "broken").rename(tmp_path / "moved")
    assert "Run finished" in train("resume=moved", "iterations=8").out
    assert_same_training(finished_run, tmp_path / "moved")
    assert rows(finished_run) == rows(tmp_path / "moved")


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("alpha=10", "alpha=10.0 conflicts with the run, which has 100"),
        ("optimizer=adam", "optimizer=adam conflicts"),
        ("lr=0.5", "raise iterations"),
        ("metrics.samples=50", "metrics.samples=50 conflicts"),
        ("experiment=demo", "conflicts"),
        ("loss=wgan_gp", "loss=wgan_gp conflicts"),
        ("iterations=3", "less than the 8"),
        ("data.path=other.npy", "20 images"),
    ],
)
def test_a_conflicting_resume_is_refused_by_name(train, run, finished_run, tmp_path, word, message):
    np.save(tmp_path / "other.npy", np.zeros((20, 32, 32), np.uint8))
    assert message in train("resume=run", word, status=2).err
    assert record(run) == record(finished_run)


def test_resuming_a_finished_run_only_restores_its_table(train, run, finished_run):
    (run / "metrics.csv").write_text("spoilt")
    assert "best proxy_fd" in train("resume=run", "alpha=100").out
    assert rows(run) == rows(finished_run)
    assert record(run) == record(finished_run)


def test_damaged_and_newer_files_are_named(train, run):
    torch.save(checkpoint(run) | {"format": 99}, run / "checkpoints/last.ckpt")
    assert "last.ckpt has format 99" in train("resume=run", status=2).err

    (run / "checkpoints/last.ckpt").write_bytes(b"half")
    assert "last.ckpt is damaged" in train("resume=run", status=2).err

    (run / "run.json").write_text(json.dumps(record(run) | {"format": 99}))
    assert "run.json has format 99" in train("resume=run", status=2).err


def test_init_from_takes_the_networks_and_nothing_else(train, images, tmp_path, finished_run):
    # At this rate the weights stay where they start.
    train(*tiny(images, init_from=finished_run, optimizer="lagda", lr=1e-12, iterations=5, out_dir="run"))
    new = checkpoint(tmp_path / "run")
    old = checkpoint(finished_run)
    assert_close(new["weights"]["ema"], old["weights"]["last"], check_dtype=False)
    assert_close(new["discriminator"]["linear.bias"], old["discriminator"]["linear.bias"])
    assert new["generator_optimizer"]["state"][0]["step"] == 5


@pytest.mark.parametrize("change", [{"model.g_width": 3}, {"conditional": "true"}, {"model": "dcgan"}])
def test_init_from_other_networks_gets_one_line(train, images, finished_run, change):
    err = train(*tiny(images, init_from=finished_run / "checkpoints/best.ckpt", **change), status=2).err
    assert "init_from=" in err
    assert err.count("\n") == 1

"""Checkpoints that are damaged, foreign or diverged, an edited run.json, and output that goes away."""

import json
import math
import os
import shutil
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import torch

from fogda_torch.gan import GAN
from fogda_torch.runs import load_generator
from fogda_torch.runs._training.signals import Signals
from tests.processes import QUICK_TRAIN, environment, wait_for
from tests.tiny_runs import assert_same_training, checkpoint, files_in, record, tiny

RUN = Path("run")
LAST = RUN / "checkpoints/last.ckpt"


@pytest.fixture
def small(images):
    return lambda **changes: tiny(images, **{"model": "dcgan", "iterations": 5, "d_steps": 1, "out_dir": RUN} | changes)


def zero_a_block(file):
    """As a bad copy may, inside the largest tensor."""
    with zipfile.ZipFile(file) as archive:
        largest = max((entry for entry in archive.infolist() if "/data/" in entry.filename), key=lambda e: e.file_size)
    content = bytearray(file.read_bytes())
    content[largest.header_offset + 512 : largest.header_offset + 1024] = bytes(512)
    file.write_bytes(content)


@pytest.mark.parametrize("spoil", [zero_a_block, lambda file: os.truncate(file, 5000), Path.unlink])
def test_a_bad_checkpoint_is_refused_with_the_newest_good_one_which_resumes(train, fogda, small, spoil):
    train(*small(keep_every=2))
    shutil.copytree(RUN, "whole")
    spoil(LAST)
    spoil(RUN / "checkpoints/0000004.ckpt")
    for refused in (
        train("resume=run", status=2),
        fogda("sample", RUN, status=2),
        train(*small(init_from=RUN, out_dir="new"), status=2),
    ):
        assert refused.err.endswith("run/checkpoints/0000002.ckpt\n")
    with pytest.raises(ValueError, match=r"0000002\.ckpt"):
        load_generator(RUN)
    train("resume=run/checkpoints/0000002.ckpt")
    assert_same_training(RUN, Path("whole"))


def test_a_run_resumes_from_its_best_checkpoint(train, finished_run):
    shutil.copytree(finished_run, RUN)
    LAST.write_bytes(b"half")
    assert "best.ckpt" in train("resume=run", status=2).err
    train("resume=run/checkpoints/best.ckpt")
    assert_same_training(RUN, finished_run)


def edit_record(**settings):
    content = record(RUN)
    content["settings"].update(settings)
    (RUN / "run.json").write_text(json.dumps(content))


def test_a_learning_rate_that_is_edited_into_run_json_is_used_and_recorded(train, small):
    train(*small(iterations=2))
    edit_record(lr_g=1e-5)
    assert "lr 1e-05 and 0.01" in train("resume=run", "iterations=3").out
    assert checkpoint(RUN)["generator_optimizer"]["param_groups"][0]["lr"] == 1e-5
    assert record(RUN)["changes"] == [{"iteration": 2, "setting": "lr_g", "old": 0.01, "new": 1e-5}]


@pytest.mark.parametrize("edit", [{"lr": 1e-5}, {"alpha": 5}, {"seed": 3}, {"ema_decay": 0.5}])
def test_any_other_edit_is_refused(train, small, edit):
    train(*small(iterations=1))
    edit_record(**edit)
    assert f"{next(iter(edit))}=" in train("resume=run", "iterations=2", status=2).err


@pytest.mark.parametrize("has_id", [True, False], ids=["today's", "from before format 4"])
def test_another_runs_checkpoint_is_refused(train, small, has_id):
    train(*small(iterations=1))
    train(*small(iterations=1, lr=0.5, out_dir="other"))
    torch.save(checkpoint(Path("other")) | ({} if has_id else {"id": None}), LAST)
    before = files_in(RUN)
    assert "last.ckpt" in train("resume=run", "iterations=2", status=2).err
    assert files_in(RUN) == before


SPOILERS = {
    "buffers": lambda gan: gan.generator.norms[0].running_var.fill_(math.inf),
    "moments": lambda gan: next(iter(gan.trainer.optimizers[1].state.values()))["exp_avg_sq"].fill_(math.inf),
    "samples": lambda gan: gan.generator.linear.weight.data.fill_(3e38),
}


@pytest.mark.parametrize("when", ["metrics.every", "checkpoint_every"])
@pytest.mark.parametrize("what", SPOILERS)
def test_a_diverged_state_never_replaces_a_good_one(train, fogda, small, monkeypatch, what, when):
    step = GAN.training_step

    def spoiling_step(gan, batch):
        step(gan, batch)
        if gan.iteration == 4:
            SPOILERS[what](gan)

    monkeypatch.setattr(GAN, "training_step", spoiling_step)
    assert what in train(*small(**{"metrics.every": 100, when: 2}), status=3).err
    assert checkpoint(RUN)["iteration"] == 2
    fogda("sample", RUN)


# Each is one rename, because TensorBoard's thread creates a missing log again whenever it writes.
def remove_the_logs():
    (RUN / "tensorboard").rename("removed")


def fill_the_disk():
    (log,) = (RUN / "tensorboard").iterdir()
    Path("full").symlink_to("/dev/full")
    Path("full").replace(log)


@pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")
@pytest.mark.parametrize("spoil", [remove_the_logs, *[fill_the_disk] * os.path.exists("/dev/full")])
def test_a_run_outlives_its_logger(train, small, monkeypatch, spoil):
    polls = iter([False, True])
    monkeypatch.setattr(Signals, "poll", lambda _: (next(polls, False) and spoil()) or 0)
    err = train(*small(iterations=8, log_every=1)).err
    assert err.count("warning: the logger") == 1
    assert record(RUN)["status"] == "finished"


@pytest.mark.long
@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_a_run_outlives_its_pipe_and_saves_when_its_terminal_goes(small, tmp_path):
    """The pipe closes first, as `tee` does at Ctrl-C. The scorings then print into it, and so does the signal."""
    run = tmp_path / RUN
    words = small(iterations=10**6, metrics="proxy", metrics__samples=20, metrics__every=10)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    command = [sys.executable, QUICK_TRAIN, *map(str, words)]
    before = signal.signal(signal.SIGHUP, signal.SIG_DFL)  # the tests may run under nohup
    with subprocess.Popen(command, cwd=tmp_path, env=environment(), start_new_session=True, **pipes) as process:
        signal.signal(signal.SIGHUP, before)
        try:
            process.stdout.close()
            wait_for(run, 20, process)
            process.send_signal(signal.SIGHUP)
            assert process.wait(60) == 128 + signal.SIGHUP
        finally:
            process.kill()
    assert record(run)["status"] == "stopped"
    assert checkpoint(run)["iteration"] >= 20


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_under_nohup_a_hangup_is_still_ignored():
    before = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        signals = Signals()
        with signals.caught():
            signal.raise_signal(signal.SIGHUP)
            assert signals.poll() == 0
    finally:
        signal.signal(signal.SIGHUP, before)

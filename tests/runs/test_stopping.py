"""A run that cannot reach its end: it diverges, or runs out of time or memory."""

import errno
import math
from unittest import mock

import pytest
import torch

from fogda_torch.data._batches import Batches
from tests.tiny_runs import checkpoint, record, tiny


def test_a_non_finite_loss_stops_the_run_and_keeps_the_checkpoint(train, images, tmp_path, monkeypatch):
    sound_batches = Batches.__iter__

    def spoilt_batches(batches):
        for number, (real,) in enumerate(sound_batches(batches)):
            # An iteration takes two, so this one is the last of the sixth.
            if number == 11:
                real = real * math.nan
            yield [real]

    monkeypatch.setattr(Batches, "__iter__", spoilt_batches)
    assert "not finite" in train(*tiny(images, out_dir="run", checkpoint_every=1), status=3).err
    assert record(tmp_path / "run")["status"] == "diverged"
    saved = checkpoint(tmp_path / "run")
    assert saved["iteration"] == 5
    assert all(tensor.isfinite().all() for tensor in saved["discriminator"].values())


def test_a_time_limit_saves_and_stops(train, images, tmp_path):
    words = tiny(images, out_dir="run", iterations=10**6, metrics__every=10**6, trainer__max_time="00:00:00:01")
    assert "resume=run" in train(*words).out
    assert record(tmp_path / "run")["status"] == "stopped"
    assert checkpoint(tmp_path / "run")["iteration"] == record(tmp_path / "run")["iteration"]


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
    assert "memory" in err
    assert setting in err
    assert err.count("\n") == 1

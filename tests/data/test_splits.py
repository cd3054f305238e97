"""Folders of several splits are all used, and the user is told how to choose one."""

import re
import shutil

import numpy as np
import pytest

from fogda_torch.data._splits import MixedSplits
from tests.data.sets import STACK, encoded, load, pixels, write_folder
from tests.tiny_runs import tiny


def write_splits(path, training, held_out):
    """Six images in the one folder, and two in the other."""
    folders = [training] * 6 + [held_out] * 2
    files = {f"{folder}/{index}.png": encoded(STACK[index]) for index, folder in enumerate(folders)}
    return write_folder(path, files)


@pytest.mark.parametrize(
    ("folders", "counts", "pattern"),
    [
        (("train/cat", "test/cat"), "train/ (6), test/ (2)", "train"),
        (("cat/Train", "cat/val"), "Train/ (6), val/ (2)", "*/Train"),
        (("all/train", "all/test"), "train/ (6), test/ (2)", "*/train"),
    ],
)
def test_they_are_found_with_the_pattern_that_chooses_one(tmp_path, folders, counts, pattern):
    path = write_splits(tmp_path / "set", *folders)
    assert load(path).notes.mixed_splits == MixedSplits(counts, pattern, in_archive=False)
    assert np.array_equal(pixels(path / pattern), STACK[:6])
    assert load(path / pattern).notes.splits == ""
    archive = shutil.make_archive(tmp_path / "packed", "zip", path)
    assert re.search(f"unpack.* /{re.escape(pattern)} ", load(archive).notes.splits)


def test_training_names_its_setting(train, tmp_path):
    path = write_splits(tmp_path / "set", "cat/train", "cat/test")
    lines = train(*tiny(path, model="dcgan", iterations=1)).out.splitlines()
    (line,) = (line for line in lines if line.startswith("Splits:"))
    assert re.search(r"train/ \(6\), test/ \(2\).* /\*/train .*data.path", line)


def test_evaluate_names_its_flag(fogda, finished_run, tmp_path):
    path = write_splits(tmp_path / "set", "train", "test")
    said = fogda("evaluate", finished_run, "--weights", "last", "--data", path).err
    assert re.search(r"train/ \(6\), test/ \(2\).* /train .*--data", said)

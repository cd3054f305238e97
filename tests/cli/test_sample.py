"""`fogda sample`."""

import numpy as np
import pytest
from PIL import Image


def test_the_grid_the_array_and_the_folder_hold_the_same_images(fogda, finished_run, tmp_path):
    for out in ("grid.png", "x.npy", "folder"):
        fogda("sample", finished_run, "--weights", "ema", "--count", 4, "--seed", 3, "--out", tmp_path / out)
    array = np.load(tmp_path / "x.npy")
    assert array.shape == (4, 32, 32, 3)
    assert array.dtype == np.uint8

    files = sorted((tmp_path / "folder").iterdir())
    assert np.array_equal([np.asarray(Image.open(file)) for file in files], array)
    # The grid has a margin of 2 pixels around each image, and this is its second one.
    grid = np.asarray(Image.open(tmp_path / "grid.png"))
    assert np.array_equal(grid[2:34, 36:68], array[1])

    for other in (["--weights", "ema", "--seed", 4], ["--weights", "last", "--seed", 3]):
        fogda("sample", finished_run, *other, "--count", 4, "--out", tmp_path / "y.npy")
        assert not np.array_equal(np.load(tmp_path / "y.npy"), array)


def test_it_redraws_the_grid_that_training_wrote(fogda, finished_run, tmp_path):
    fogda("sample", finished_run / "checkpoints/last.ckpt", "--weights", "uniform", "--out", tmp_path / "grid.png")
    assert (tmp_path / "grid.png").read_bytes() == (finished_run / "samples/0000008-uniform.png").read_bytes()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--count", 0], "--count"),
        (["--count", 5000], "4096"),
        (["--count", 10**12, "--out", "x.npy"], "lower --count"),
        (["--label", 1], "conditional=true"),
        (["--out", "x.gif"], "x.gif"),
        (["--out", "."], "not empty"),
        (["--device", "abacus"], "not available"),
    ],
)
def test_refusals(fogda, finished_run, tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "old").touch()
    assert message in fogda("sample", finished_run, *options, status=2).err

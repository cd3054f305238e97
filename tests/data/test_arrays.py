"""Images kept as one array."""

import numpy as np
import pytest

from tests.data.sets import STACK, load, pixels
from tests.tiny_runs import tiny

CLASSES = np.arange(8) % 3


@pytest.mark.parametrize(
    "array",
    [
        STACK,
        STACK.transpose(0, 3, 1, 2),
        np.asfortranarray(STACK),
        STACK / 255,
        (STACK / 127.5 - 1).astype(np.float32),
        STACK.astype(np.float16),
        STACK.astype(">i8"),
        STACK.astype(np.uint16) * 257,
        np.concatenate([STACK, np.full((8, 32, 32, 1), 255, np.uint8)], 3),
    ],
    ids=lambda array: f"{array.dtype}{array.shape}",
)
def test_arrays_in_any_layout_and_usual_range(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    np.savez_compressed(tmp_path / "a.npz", x_train=array, y_train=np.arange(8)[:, None] // 4 + 5)
    assert np.array_equal(pixels(tmp_path / "a.npy"), STACK)
    assert np.array_equal(pixels(tmp_path / "a.npz"), STACK)
    assert load(tmp_path / "a.npz").labels.tolist() == [0] * 4 + [1] * 4


@pytest.mark.parametrize("labels", [CLASSES, CLASSES[None], np.eye(3)[CLASSES]], ids=["vector", "row", "one-hot"])
def test_labels_in_any_usual_shape(tmp_path, labels):
    np.savez(tmp_path / "a.npz", images=STACK, labels=labels)
    assert np.array_equal(load(tmp_path / "a.npz").labels, CLASSES)


@pytest.mark.filterwarnings("ignore:.*sliver")
def test_grey_arrays_other_sizes_and_a_given_range(tmp_path):
    np.save(tmp_path / "a.npy", np.full((2, 28, 20), 1.0))
    assert np.array_equal(pixels(tmp_path / "a.npy", size=128, range=(0, 5)), np.full((2, 128, 128, 3), 51))


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.random.default_rng(0).normal(size=(9, 8, 8, 3)), "data.range"),
        (STACK / 255 - 0.1, "unclear"),
        (np.full((9, 8, 8), np.nan), "NaN"),
        (STACK[:3], "3 images, fewer than one batch of 8"),
        (STACK[0], "has shape (32, 32, 3)"),
        (np.zeros((9, 3072), np.uint8), "has shape"),
        (np.array([{}], object), "never unpickled"),
    ],
)
def test_unusable_arrays_are_refused(train, tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    assert message in train(*tiny("a.npy", out_dir="run"), status=2).err
    assert not (tmp_path / "run").exists()

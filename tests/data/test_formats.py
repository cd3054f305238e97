"""Every format gives the same set, and what is not read is named."""

import sys

import numpy as np
import pytest
from PIL import Image

from tests.data.sets import (
    DIGITS,
    LABELS,
    SOURCES,
    STACK,
    encoded,
    load,
    png_files,
    write_folder,
    write_parquet,
    write_zip,
)
from tests.tiny_runs import assert_same_training, tiny


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("source", SOURCES)
def test_every_source_gives_the_same_images_and_labels(source, tmp_path):
    found = load(SOURCES[source](tmp_path))
    resized = [Image.fromarray(digit).convert("RGB").resize((32, 32), Image.Resampling.BICUBIC) for digit in DIGITS]
    assert np.array_equal(found.pixels, np.stack(resized))
    assert found.labels.tolist() == LABELS.tolist()
    assert found.classes == [str(label) for label in range(12)]


def test_every_source_trains_to_the_same_weights(train, tmp_path):
    for source in ("array", "folder", "webdataset", "parquet", "idx"):
        path = SOURCES[source](tmp_path)
        train(*tiny(path, model="dcgan", conditional="true", iterations=2, out_dir=f"run-{source}"))
        assert_same_training(tmp_path / f"run-{source}", tmp_path / "run-array")


def test_the_hubs_class_names_are_kept_and_its_test_split_is_named(tmp_path):
    for split in ("train", "test"):
        write_parquet(tmp_path / f"{split}-00000-of-00001.parquet", slice(0, 3), ["zebra", "ant", "cow"])
    with pytest.warns(UserWarning, match="^1 files.*'test-00000"):
        found = load(tmp_path)
    assert len(found.pixels) == 3
    assert found.classes == ["zebra", "ant", "cow"]


def test_parquet_names_its_extra(tmp_path, monkeypatch):
    path = SOURCES["parquet"](tmp_path)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ValueError, match=r"pyarrow.*\[parquet\]"):
        load(path)


def test_whatever_is_left_out_is_counted_by_kind_at_every_start(tmp_path):
    files = png_files()
    files["p.tif"] = encoded(STACK[0], "TIFF", save_all=True, append_images=[Image.fromarray(STACK[1])])
    files |= {"train.zip": b"PK", "a.HEIC": b"", "b.heic": b"", "notes.txt": b"", ".old/x.png": files["0.png"]}
    path = write_zip(tmp_path / "a.zip", files)
    for _ in range(2):
        with pytest.warns(UserWarning, match="left out|further pages") as caught:
            found = load(path)
        said = " ".join(str(warning.message) for warning in caught)
        for part in ("2 .heic", "1 .zip ('train.zip')", "1 hidden images", "'p.tif'"):
            assert part in said
        assert ".txt" not in said
        assert len(found.pixels) == 9
        assert found.notes.left_out == [
            "1 hidden images",
            "2 .heic",
            "1 .zip",
            "1 .txt",
            "the further pages or frames of 1 files",
        ]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.h5", b"\x89HDF", "HDF5"),
        ("a.tfrecord-00000-of-00001", b"x", "TFRecords"),
        ("a.7z", b"7z", "unpack them"),
        ("a.pkl", b"x", "never unpickled"),
        ("a.parquet", b"version https://git-lfs.github.com/spec/v1", "git lfs pull"),
        ("a.parquet", b"PAR1 cut", "complete Parquet"),
        ("train-images-idx3-ubyte", b"\0\0\x08\x03" + bytes([0, 0, 0, 9]) * 3, "damaged"),
    ],
)
def test_other_formats_are_named_for_what_they_are(tmp_path, name, content, message):
    for path in (write_folder(tmp_path, {name: content}), tmp_path / name):
        with pytest.raises(ValueError, match=message):
            load(path)

import os
import sys
import tarfile

import numpy as np
import pytest
from PIL import Image

from fogda_torch.data import _containers
from tests.data.sets import (
    DIGITS,
    LABELS,
    SOURCES,
    STACK,
    encoded,
    load,
    pixels,
    write_folder,
    write_parquet,
    write_tar,
    write_zip,
)
from tests.tiny_runs import assert_same_training, tiny

FILES = {f"{index}.png": encoded(image) for index, image in enumerate(STACK)}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("source", SOURCES)
def test_every_source_gives_the_same_images_and_labels(source, tmp_path):
    found = load(SOURCES[source](tmp_path))
    resized = [np.asarray(Image.fromarray(x).convert("RGB").resize((32, 32), Image.Resampling.BICUBIC)) for x in DIGITS]
    assert np.array_equal(found.pixels, resized)
    assert (found.labels.tolist(), found.classes) == (LABELS.tolist(), list(map(str, range(12))))


def test_every_source_trains_to_the_same_weights(train, tmp_path):
    for source in ("array", "folder", "webdataset", "parquet", "idx"):
        train(
            *tiny(SOURCES[source](tmp_path), model="dcgan", conditional="true", iterations=2, out_dir=f"run-{source}")
        )
        assert_same_training(tmp_path / f"run-{source}", tmp_path / "run-array")


def test_the_hubs_class_names_are_kept_and_its_test_split_is_named(tmp_path):
    for split in ("train", "test"):
        write_parquet(tmp_path / f"{split}-00000-of-00001.parquet", slice(0, 3), ["zebra", "ant", "cow"])
    with pytest.warns(UserWarning, match="1 files of test or validation splits are left out: 'test-00000"):
        found = load(tmp_path)
    assert (len(found.pixels), found.classes) == (3, ["zebra", "ant", "cow"])


def test_parquet_names_its_extra(tmp_path, monkeypatch):
    path = SOURCES["parquet"](tmp_path)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ValueError, match=r"pyarrow.*\[parquet\]"):
        load(path)


@pytest.mark.parametrize(
    ("folders", "classes"),
    [
        (["train/cat", "train/dog", "test/cat", "test/dog"], ["cat", "dog"]),
        (["10", "9", "2", "9"], ["2", "9", "10"]),
        (["a/x", "b/x", "a/x", "a/x"], ["a/x", "b/x"]),
    ],
)
def test_folders_as_classes(tmp_path, folders, classes):
    write_folder(tmp_path, {f"{folder}/{name}": content for folder, (name, content) in zip(folders, FILES.items())})
    assert load(tmp_path).classes == classes


def test_shards_are_no_classes_and_missing_labels_are_named(tmp_path):
    shards = {f"0000{index // 4}/{name}": content for index, (name, content) in enumerate(FILES.items())}
    assert load(write_zip(tmp_path / "a.zip", shards | {"dataset.json": b'{"labels": null}'})).labels is None
    with pytest.warns(UserWarning, match="1 of 9 images have no label"):
        assert load(write_zip(tmp_path / "b.zip", shards | {"x.png": FILES["0.png"]})).labels is None


def test_whatever_is_left_out_is_counted_by_kind_at_every_start(tmp_path):
    frames = {"save_all": True, "append_images": [Image.fromarray(STACK[1])]}
    others = {"train.zip": b"PK", "a.HEIC": b"", "b.heic": b"", "notes.txt": b"", ".old/x.png": FILES["0.png"]}
    path = write_zip(tmp_path / "a.zip", FILES | others | {"p.tif": encoded(STACK[0], "TIFF", **frames)})
    for _ in range(2):
        with pytest.warns(UserWarning, match="left out|further pages") as caught:
            found = load(path)
        said = " ".join(str(warning.message) for warning in caught)
        assert all(part in said for part in ("2 .heic", "1 .zip ('train.zip')", "1 hidden images", "'p.tif'"))
        assert (len(found.pixels), ".txt" in said, "1 .txt" in found.notes.left_out) == (9, False, True)


def test_links_inside_a_tar_are_followed_and_nothing_leaves_it(tmp_path):
    write_folder(tmp_path / "set", FILES)
    os.link(tmp_path / "set/0.png", tmp_path / "set/8.png")
    (tmp_path / "set/9.png").symlink_to("1.png")
    with tarfile.open(tmp_path / "a.tar", "w") as archive:
        archive.add(tmp_path / "set", "../escaped")
    assert np.array_equal(pixels(tmp_path / "a.tar"), STACK[[*range(8), 0, 1]])
    assert not (tmp_path.parent / "escaped").exists()
    (tmp_path / "set/outside.png").symlink_to(tmp_path / "set/0.png")
    with tarfile.open(tmp_path / "b.tar", "w") as archive:
        archive.add(tmp_path / "set", "set")
    with pytest.raises(ValueError, match="leaves the archive"):
        load(tmp_path / "b.tar")


@pytest.mark.parametrize("name", ["a.tar", "a.tar.gz"])
@pytest.mark.parametrize("kept", [2000, 4096 + 100, 8192])
def test_a_cut_archive_is_refused(tmp_path, name, kept):
    path = write_tar(tmp_path / name, {key: content.ljust(3584) for key, content in FILES.items()})
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(ValueError, match="not a whole tar"):
        load(path)


@pytest.mark.parametrize(("write", "name"), [(write_zip, "a.zip"), (write_tar, "a.tar.gz"), (write_tar, "a.tar.xz")])
def test_a_bomb_is_refused(tmp_path, monkeypatch, write, name):
    monkeypatch.setattr(_containers, "BOMB_BYTES", 2**20)
    with pytest.raises(ValueError, match="bomb"):
        load(write(tmp_path / name, {f"{index}.png": bytes(2**20) for index in range(4)}))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.h5", b"\x89HDF", "HDF5"),
        ("a.tfrecord-00000-of-00001", b"x", "TFRecords"),
        ("a.7z", b"7z", "unpack them"),
        ("a.pkl", b"x", "never unpickled"),
        ("a.parquet", b"version https://git-lfs.github.com/spec/v1", "git lfs pull"),
        ("a.parquet", b"PAR1 cut", "not a whole parquet"),
        ("train-images-idx3-ubyte", b"\0\0\x08\x03" + bytes([0, 0, 0, 9]) * 3, "damaged"),
    ],
)
def test_other_formats_are_named_for_what_they_are(tmp_path, name, content, message):
    for path in (write_folder(tmp_path, {name: content}), tmp_path / name):
        with pytest.raises(ValueError, match=message):
            load(path)

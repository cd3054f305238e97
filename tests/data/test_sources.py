"""The user's own files: folders with clutter, unreadable files, and paths that lead to no images."""

import shutil
from types import SimpleNamespace

import numpy as np
import pytest

from tests.data.sets import STACK, encoded, load, write_folder
from tests.tiny_runs import checkpoint, tiny


@pytest.fixture
def folder(tmp_path):
    classes = ["cats"] * 4 + ["hunde ü"] * 4
    files = {f"all/{name}/{index}.png": encoded(STACK[index]) for index, name in enumerate(classes)}
    for stray in (".DS_Store", "Thumbs.db", "notes.txt", "__MACOSX/0.png", "all/._0.png"):
        files[stray] = b"stray"
    return write_folder(tmp_path / "Fotos (März)", files)


def test_folders_and_zips_give_the_same_images_and_labels(folder, tmp_path):
    archive = shutil.make_archive(tmp_path / "packed", "zip", tmp_path, folder.name)
    (folder / "loop").symlink_to(folder)
    for path in (folder, archive):
        found = load(path)
        assert np.array_equal(found.pixels, STACK)
        assert found.labels.tolist() == [0] * 4 + [1] * 4
        assert found.classes == ["cats", "hunde ü"]
    assert load(folder / "all/cats").labels is None


def test_unreadable_files_are_named_and_can_be_skipped(train, folder, tmp_path):
    (folder / "empty.jpg").touch()
    (folder / "cut.png").write_bytes((folder / "all/cats/0.png").read_bytes()[:500])
    message = train(*tiny(folder), status=2).err
    assert "'empty.jpg'" in message
    assert "'cut.png'" in message
    assert "data.skip_unreadable=true" in message
    warning = train(*tiny(folder, iterations=1, data__skip_unreadable="true", data__size=64, out_dir="run")).err
    assert "warning: 2 of 10 images" in warning
    assert "blocks.3.conv_in.weight" in checkpoint(tmp_path / "run")["generator"]


def test_missing_empty_and_oversized_data_is_refused(train, tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=2**30))
    (tmp_path / "empty").mkdir()
    (tmp_path / "cut.zip").write_bytes(b"PK\x03\x04")
    np.lib.format.open_memmap(tmp_path / "huge.npy", "w+", np.uint8, (3_000_000, 5, 5))
    cases = {
        "absent": "does not exist",
        "empty": "no image files",
        "cut.zip": "complete zip",
        "huge.npy": "8.61 GiB",
    }
    for path, message in cases.items():
        said = train(*tiny(path), status=2).err
        assert message in said
    assert "data.size" in said

"""Decoded sets in the cache."""

import json
import os
import re
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest

from fogda_torch._disk.storage import fingerprint
from fogda_torch.data import _store
from fogda_torch.data._batches import channels_first
from fogda_torch.data._decoding import Options
from fogda_torch.data._splits import MixedSplits
from tests.data.sets import STACK, encoded, load, pixels, png_files, write_folder


@pytest.fixture
def decodings(tmp_path, monkeypatch):
    """Counts the sets that are decoded into a new cache. It also writes `STACK` to a.npy."""
    monkeypatch.setenv("FOGDA_CACHE", str(tmp_path / "cache"))
    decode = mock.Mock(wraps=_store.decode)
    monkeypatch.setattr(_store, "decode", decode)
    np.save(tmp_path / "a.npy", STACK)
    return decode


def test_jobs_that_start_together_decode_once(decodings, tmp_path):
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(load, [tmp_path / "a.npy"] * 3))
    assert decodings.call_count == 1
    assert {data.fingerprint for data in found} == {fingerprint([channels_first(STACK)])}


def test_entries_have_the_names_that_version_0_2_gave_them():
    assert _store._shared_name("digits", Options()) == "images-b133c8cccf4dfea4"


@pytest.mark.parametrize(("step", "in_archive"), [("", False), ("unpack the archive, and ", True)])
def test_an_entry_of_version_0_2_is_used_with_its_notes(decodings, tmp_path, step, in_archive):
    counts = "train/ (1,006), test/ (2)"
    splits = f"{counts} are all trained on and scored against; to use one, {step}add /*/train to data.path"
    description = {
        "count": 2,
        "classes": ["a", "b"],
        "ranges": {"uint8": [0, 255]},
        "notes": {"left_out": ["1 .heic"], "warnings": ["name them in data.path."], "splits": splits},
        "fingerprint": "0123456789abcdef",
    }
    text = json.dumps(description).encode()
    entry = STACK[:2].tobytes() + np.array([1, 0], "<i8").tobytes() + text + len(text).to_bytes(8, "little")
    file = load(tmp_path / "a.npy").file
    file.unlink()
    file.write_bytes(entry)

    with pytest.warns(UserWarning, match=r"name them in data\.path"):
        found = load(tmp_path / "a.npy")
    assert decodings.call_count == 1
    assert np.array_equal(found.pixels, STACK[:2])
    assert found.labels.tolist() == [1, 0]
    assert found.classes == ["a", "b"]
    assert found.fingerprint == "0123456789abcdef"
    assert found.notes.left_out == ["1 .heic"]
    assert found.notes.mixed_splits == MixedSplits(counts, "*/train", in_archive)


def test_a_changed_source_is_decoded_again_and_its_old_entries_go_when_asked_unless_in_use(decodings, tmp_path):
    path = tmp_path / "a.npy"
    in_use = load(path)
    for shift in (1, 2):
        before = path.stat()
        np.save(path, np.roll(STACK, shift, 0))
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
        assert np.array_equal(pixels(path), np.roll(STACK, shift, 0))
    assert len(list(tmp_path.glob("cache/*.bin"))) == 3
    _store.remove_replaced_entries(load(path))
    assert np.array_equal(in_use.pixels, STACK)
    assert set(tmp_path.glob("cache/*.bin")) == {in_use.file, load(path).file}


@pytest.mark.parametrize(
    ("removed", "written", "named"),
    [
        (["3.png"], [], r"8 .* 7; missing: '3.png';"),
        ([], ["9.png"], r"8 .* 9; new: '9.png';"),
        (["3.png"], ["9.png"], r"^missing: '3.png'; new: '9.png';"),
        ([], ["5.png"], r" '5.png';"),
    ],
)
def test_a_change_is_named_and_the_earlier_pixels_stay(decodings, tmp_path, removed, written, named):
    folder = write_folder(tmp_path / "set", png_files())
    earlier = load(folder)
    file, earlier_fingerprint = earlier.file, earlier.fingerprint
    del earlier  # as when a run has ended
    for name in removed:
        (folder / name).unlink()
    data = load(write_folder(folder, dict.fromkeys(written, encoded(STACK[0]))))

    change = _store.describe_change(data, earlier_fingerprint)
    assert re.search(named, change)
    assert str(file) in change
    assert file.read_bytes().startswith(STACK.tobytes())

    _store.remove_replaced_entries(data)
    assert {path.stem for path in file.parent.iterdir() if path.suffix != ".lock"} == {data.file.stem}
    assert f"{len(data.pixels)} images" in _store.describe_change(data, earlier_fingerprint)


def test_a_change_in_an_array_is_named_by_its_index(decodings, tmp_path):
    earlier = load(tmp_path / "a.npy")
    np.save(tmp_path / "a.npy", STACK[[0, 1, 2, 3, 4, 5, 7, 6]])
    assert "index 6" in _store.describe_change(load(tmp_path / "a.npy"), earlier.fingerprint)


def test_what_a_killed_decoding_left_is_removed_before_the_next(decodings, tmp_path):
    file = load(tmp_path / "a.npy").file
    leftover = file.rename(file.with_suffix(".partial"))
    load(tmp_path / "a.npy")
    assert not leftover.exists()


@pytest.mark.parametrize("kept", [0, 3, 5000, -1])
def test_a_damaged_entry_is_made_again(decodings, tmp_path, kept):
    file = load(tmp_path / "a.npy").file
    file.write_bytes(file.read_bytes()[:kept])
    assert np.array_equal(pixels(tmp_path / "a.npy"), STACK)
    assert decodings.call_count == 2


def test_a_failed_decoding_leaves_nothing(decodings, tmp_path):
    write_folder(tmp_path / "set", {"a.png": encoded(STACK[0]), "b.png": b"bad"})
    with pytest.raises(ValueError, match="cannot be read"):
        load(tmp_path / "set")
    assert {file.suffix for file in (tmp_path / "cache").iterdir()} == {".lock"}


def test_skipped_images_take_their_labels_with_them(tmp_path):
    files = {f"{folder}/{index}.png": encoded(STACK[index]) for index, folder in enumerate("aaaabbbb")}
    for name in ("a/0.png", "a/3.png", "b/4.png", "b/7.png"):
        files[name] = b"bad"
    with pytest.warns(UserWarning, match="4 of 8"):
        found = load(write_folder(tmp_path, files), skip_unreadable=True)
    assert np.array_equal(found.pixels, STACK[[1, 2, 5, 6]])
    assert found.labels.tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize("save", [np.save, np.savez])
def test_loading_holds_a_small_part_of_the_set(decodings, tmp_path, monkeypatch, save):
    monkeypatch.setattr("fogda_torch.data._decoding.workers", lambda: 2)
    path = tmp_path / "large.npz"
    with path.open("wb") as file:
        save(file, np.tile(STACK, (30, 2, 2, 1)))
    tracemalloc.start()
    found = load(path, size=256)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < found.pixels.nbytes / 4

import os
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from fogda_torch._disk.storage import fingerprint
from fogda_torch.data import _store
from fogda_torch.data._batches import as_tensor
from tests.data.sets import STACK, encoded, load, pixels, write_folder


@pytest.fixture
def decodings(tmp_path, monkeypatch):
    monkeypatch.setenv("FOGDA_CACHE", str(tmp_path / "cache"))
    calls, decode = [], _store.decode
    monkeypatch.setattr(_store, "decode", lambda *arguments: calls.append(0) or decode(*arguments))
    np.save(tmp_path / "a.npy", STACK)
    return calls


def test_jobs_that_start_together_decode_once(decodings, tmp_path):
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(load, [tmp_path / "a.npy"] * 3))
    assert (len(decodings), {data.fingerprint for data in found}) == (1, {fingerprint([as_tensor(STACK)])})


def test_a_changed_source_is_decoded_again_and_its_old_entry_goes_unless_in_use(decodings, tmp_path):
    path, in_use = tmp_path / "a.npy", load(tmp_path / "a.npy")
    for shift in (1, 2):
        before = path.stat()
        np.save(path, np.roll(STACK, shift, 0))
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
        assert np.array_equal(pixels(path), np.roll(STACK, shift, 0))
    assert np.array_equal(in_use.pixels, STACK)
    assert (in_use.file.exists(), len(list((tmp_path / "cache").glob("*.bin")))) == (True, 2)


@pytest.mark.parametrize("kept", [0, 3, 5000, -1])
def test_a_damaged_entry_is_made_again(decodings, tmp_path, kept):
    file = load(tmp_path / "a.npy").file
    file.write_bytes(file.read_bytes()[:kept])
    assert np.array_equal(pixels(tmp_path / "a.npy"), STACK)


def test_a_failed_decoding_leaves_nothing(decodings, tmp_path):
    write_folder(tmp_path / "set", {"a.png": encoded(STACK[0]), "b.png": b"bad"})
    with pytest.raises(ValueError, match="cannot be read"):
        load(tmp_path / "set")
    assert {file.suffix for file in (tmp_path / "cache").iterdir()} == {".lock"}


def test_skipped_images_take_their_labels_with_them(tmp_path):
    files = {f"{'ab'[i // 4]}/{i}.png": b"bad" if i in (0, 3, 4, 7) else encoded(x) for i, x in enumerate(STACK)}
    with pytest.warns(UserWarning, match="4 of 8"):
        found = load(write_folder(tmp_path, files), skip_unreadable=True)
    assert np.array_equal(found.pixels, STACK[[1, 2, 5, 6]])
    assert found.labels.tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize("save", [np.save, np.savez])
def test_loading_holds_a_small_part_of_the_set(decodings, tmp_path, monkeypatch, save):
    monkeypatch.setattr("fogda_torch.data._decoding.workers", lambda: 2)
    with (path := tmp_path / "large.npz").open("wb") as file:
        save(file, np.tile(STACK, (30, 2, 2, 1)))
    tracemalloc.start()
    found, peak = load(path, size=256), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < found.pixels.nbytes / 4

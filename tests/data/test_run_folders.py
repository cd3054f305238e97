"""What a run writes is never read as data, and a refused resume leaves its data in the cache."""

import gc
import shutil

import numpy as np
import pytest

from fogda_torch._common.checks import InputError
from tests.data.sets import STACK, encoded, load, pixels, png_files, write_folder
from tests.processes import ROOT
from tests.tiny_runs import record, tiny


def add_run(folder, release="format-3"):
    """The record that a release wrote, with pictures in the places where a run puts them."""
    write_folder(folder, dict.fromkeys(["real.png", "samples/0000002-ema.png"], encoded(STACK[0])))
    shutil.copy(ROOT / f"tests/stored/{release}/runs/adam/run.json", folder)
    return folder


@pytest.mark.parametrize("release", ["format-1", "format-2", "format-3"])
@pytest.mark.parametrize(
    ("pattern", "run"),
    [("", "run"), ("", "cats/sweep/0"), ("*", "run"), ("*/*.png", "run"), ("*/*", "run")],
)
def test_a_run_among_the_images_is_skipped_and_causes_no_new_decoding(tmp_path, release, pattern, run):
    write_folder(tmp_path / "cats", png_files())
    before = load(tmp_path / pattern)
    add_run(tmp_path / run, release)
    after = load(tmp_path / pattern)
    assert np.array_equal(after.pixels, STACK)
    assert after.file == before.file
    assert after.notes.left_out == ["1 run folders"]


def test_a_run_itself_is_refused_and_a_folder_that_is_named_inside_it_is_read(tmp_path):
    run = add_run(tmp_path / "run")
    with pytest.raises(InputError, match=str(run)):
        load(run)
    assert np.array_equal(pixels(run / "samples"), STACK[:1])


@pytest.mark.parametrize("content", [b'{"format": "png", "settings": {}}', b"[]", b"\xff"])
def test_another_programs_run_json_hides_no_images(tmp_path, content):
    write_folder(tmp_path / "scan", png_files() | {"run.json": content})
    assert np.array_equal(pixels(tmp_path), STACK)


def test_a_run_inside_its_data_resumes(train, tmp_path):
    write_folder(tmp_path / "photos", png_files())
    train(*tiny("photos", model="dcgan", iterations=1, out_dir="photos/run"))
    assert "8 images" in train("resume=photos/run", "iterations=2").out
    assert record(tmp_path / "photos/run")["iteration"] == 2


def test_a_refused_resume_names_the_image_and_keeps_the_cached_pixels(train, tmp_path, monkeypatch):
    monkeypatch.setenv("FOGDA_CACHE", str(tmp_path / "cache"))
    photos = write_folder(tmp_path / "photos", png_files())
    train(*tiny(photos, model="dcgan", batch_size=4, iterations=1, out_dir="run"))
    (entry,) = tmp_path.glob("cache/*.bin")
    gc.collect()  # the finished run must not map the entry any more

    (photos / "3.png").unlink()
    assert "'3.png'" in train("resume=run", "iterations=2", status=2).err
    assert entry.read_bytes().startswith(STACK.tobytes())

    # With the image back the run resumes, and only then do the other entries go.
    write_folder(photos, png_files())
    gc.collect()
    train("resume=run", "iterations=2")
    assert len(list(tmp_path.glob("cache/*.bin"))) == 1

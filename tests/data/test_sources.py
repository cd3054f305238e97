import pickle
import shutil
import socket
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image
from torchvision.datasets import CIFAR10

from fogda_torch._disk import downloads
from tests.data.sets import STACK, encoded, load, pixels, write_folder
from tests.server import served
from tests.tiny_runs import checkpoint, tiny

# Four flat quarters, so that a flip or a turn shows.
PICTURE = np.kron(np.array([[[255, 0, 0], [0, 255, 0]], [[0, 0, 255], [255, 255, 255]]]), np.ones((16, 16, 1))).astype(
    np.uint8
)
GREY = np.tile(np.arange(32, dtype=np.uint8) * 8, (32, 1))


def turned():
    image, exif = Image.fromarray(np.rot90(PICTURE)), Image.Exif()
    exif[0x0112] = 6
    return image, {"exif": exif}


def see_through():
    rgba = np.dstack([PICTURE, np.full((32, 32), 255, np.uint8)])
    rgba[16:, 16:] = 0
    return Image.fromarray(rgba), {}


@pytest.mark.parametrize(
    ("name", "make", "expected"),
    [
        ("BIG.PNG", lambda: (Image.fromarray(PICTURE), {}), PICTURE),
        ("grüße 猫.bmp", lambda: (Image.fromarray(PICTURE), {}), PICTURE),
        ("palette.gif", lambda: (Image.fromarray(PICTURE).convert("P"), {}), PICTURE),
        ("cmyk.tif", lambda: (Image.fromarray(PICTURE).convert("CMYK"), {}), PICTURE),
        ("cmyk.JPG", lambda: (Image.fromarray(PICTURE).convert("CMYK"), {"quality": 100}), PICTURE),
        ("turned.png", turned, PICTURE),
        ("alpha.png", see_through, PICTURE),
        ("wide.png", lambda: (Image.fromarray(np.pad(PICTURE, ((0, 0), (9, 9), (0, 0)), "edge")), {}), PICTURE),
        ("grey.png", lambda: (Image.fromarray(GREY), {}), GREY[..., None]),
        ("deep.png", lambda: (Image.fromarray(GREY.astype(np.uint16) * 257), {}), GREY[..., None]),
        # Without antialiasing, stripes of one pixel would come out black or white.
        ("stripes.png", lambda: (Image.fromarray(np.tile(np.uint8([0, 255]), (320, 160))), {}), 127),
    ],
)
def test_every_kind_of_image_gives_the_clean_ones_pixels(tmp_path, name, make, expected):
    image, options = make()
    image.save(tmp_path / name, **options)
    assert np.abs(pixels(tmp_path)[0].astype(int) - expected).max() <= (4 if name in ("stripes.png", "cmyk.JPG") else 0)


@pytest.fixture
def folder(tmp_path):
    root = tmp_path / "Fotos (März)"
    for index, image in enumerate(STACK):
        (parent := root / "all" / ("cats", "hunde ü")[index // 4]).mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(parent / f"{index}.png")
    (root / "__MACOSX").mkdir()
    for stray in (".DS_Store", "Thumbs.db", "notes.txt", "__MACOSX/0.png", "all/._0.png"):
        (root / stray).write_bytes(b"stray")
    return root


def test_folders_and_zips_give_the_same_images_and_labels(folder, tmp_path):
    archive = shutil.make_archive(tmp_path / "packed", "zip", tmp_path, folder.name)
    (folder / "loop").symlink_to(folder)
    for path in (folder, archive):
        assert np.array_equal(pixels(path), STACK)
        assert (load(path).labels.tolist(), load(path).classes) == ([0] * 4 + [1] * 4, ["cats", "hunde ü"])
    assert load(folder / "all/cats").labels is None


def test_unreadable_files_are_named_and_can_be_skipped(train, folder, tmp_path):
    (folder / "empty.jpg").touch()
    (folder / "cut.png").write_bytes((folder / "all/cats/0.png").read_bytes()[:500])
    message = train(*tiny(folder), status=2).err
    assert all(part in message for part in ("'empty.jpg'", "'cut.png'", "data.skip_unreadable=true"))
    warning = train(*tiny(folder, iterations=1, data__skip_unreadable="true", data__size=64, out_dir="run")).err
    assert "warning: 2 of 10 images" in warning
    assert "blocks.3.conv_in.weight" in checkpoint(tmp_path / "run")["generator"]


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


@pytest.mark.filterwarnings("ignore:.*sliver")
def test_grey_arrays_other_sizes_and_a_given_range(tmp_path):
    np.save(tmp_path / "a.npy", np.full((2, 28, 20), 1.0))
    assert np.array_equal(pixels(tmp_path / "a.npy", size=128, range=(0, 5)), np.full((2, 128, 128, 3), 51))


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.random.default_rng(0).normal(size=(9, 8, 8, 3)), "black and white are unclear; set data.range"),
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


def test_missing_empty_and_oversized_data_is_refused(train, tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=2**30))
    (tmp_path / "empty").mkdir()
    (tmp_path / "cut.zip").write_bytes(b"PK\x03\x04")
    np.lib.format.open_memmap(tmp_path / "huge.npy", "w+", np.uint8, (3_000_000, 5, 5))
    cases = {
        "absent": "does not exist",
        "empty": "no image files",
        "cut.zip": "whole zip",
        "huge.npy": "need 8.61 GiB in the cache",
    }
    for path, message in cases.items():
        assert message in train(*tiny(path), status=2).err


@pytest.mark.filterwarnings("error:.*align")
@pytest.mark.parametrize("path", ["copy", f"copy/{CIFAR10.base_folder}", CIFAR10.filename, "."])
def test_cifar10_from_a_local_copy(cifar, path):
    assert np.array_equal(pixels(cifar / path, name="cifar10"), STACK)


def test_cifar10_is_downloaded_once(cifar, monkeypatch):
    with served(cifar) as url:
        monkeypatch.setattr(CIFAR10, "url", f"{url}/{CIFAR10.filename}")
        assert np.array_equal(pixels(None, name="cifar10"), STACK)
    assert load(None, name="cifar10").labels.tolist() == [0, 1] * 4


def test_a_silent_mirror_times_out_and_an_altered_copy_is_not_unpickled(cifar, train, monkeypatch):
    monkeypatch.setattr(downloads, "TIMEOUT", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"http://127.0.0.1:{silent.getsockname()[1]}/cifar.tar.gz"
        assert "Set data.path" in train(*tiny(url, data="cifar10"), status=2).err
    with served(cifar, cut=True) as url:
        assert "broke off" in train(*tiny(f"{url}/{CIFAR10.filename}", data="cifar10"), status=2).err
    (cifar / "copy" / CIFAR10.base_folder / "data_batch_1").write_bytes(pickle.dumps("altered"))
    assert "not a whole copy" in train(*tiny(cifar / "copy", data="cifar10"), status=2).err


@pytest.mark.parametrize(
    ("folders", "pattern"),
    [
        (("train/cat", "test/cat"), "train"),
        (("cat/Train", "cat/val"), "*/Train"),
        (("all/train", "all/test"), "*/train"),
    ],
)
def test_folders_of_several_splits_are_named_with_the_way_to_choose(train, tmp_path, folders, pattern):
    names = [f"{folders[index >= 6]}/{index}.png" for index in range(8)]
    write_folder(tmp_path / "set", {name: encoded(image) for name, image in zip(names, STACK)})
    out = train(*tiny("set", model="dcgan", iterations=1)).out
    (line,) = (line for line in out.splitlines() if line.startswith("Splits:"))
    assert "/ (6), " in line
    assert line.endswith(f"/ (2) are all trained on and scored against; to use one, add /{pattern} to data.path")
    assert np.array_equal(pixels(tmp_path / "set" / pattern), STACK[:6])
    assert load(tmp_path / "set" / pattern).notes.splits == ""
    archive = shutil.make_archive(tmp_path / "packed", "zip", tmp_path / "set")
    assert "unpack the archive" in load(archive).notes.splits

"""One rule for black and white, whatever holds the values."""

import struct
import zlib

import numpy as np
import pytest
from PIL import Image, ImageOps

from tests.data.sets import STACK, encoded, pixels, write_folder

GREY = STACK[..., 0]
TWELVE_BITS = (STACK * (4095 / 255)).round().astype(np.uint16)


def png48(image):
    """Pillow does not write 16-bit colour."""

    def chunk(kind, content):
        return struct.pack(">I", len(content)) + kind + content + struct.pack(">I", zlib.crc32(kind + content))

    rows = b"".join(b"\0" + row.astype(">u2").tobytes() for row in image)
    header = chunk(b"IHDR", struct.pack(">2I5B", 32, 32, 16, 2, 0, 0, 0))
    return b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", zlib.compress(rows)) + chunk(b"IEND", b"")


def as_file(image):
    """In a format that holds its dtype."""
    if image.ndim == 3 and image.dtype == np.uint16:
        return png48(image)
    if image.dtype.kind in "fi":
        return encoded(image, "TIFF")
    return encoded(image)


def stored(folder, values, kind):
    if kind == "array":
        np.save(folder / "a.npy", values)
        return folder / "a.npy"
    return write_folder(folder, {f"{index}.png": as_file(image) for index, image in enumerate(values)})


kinds = pytest.mark.parametrize("kind", ["array", "files"])


@kinds
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("values", "given", "expected"),
    [
        (TWELVE_BITS[..., 0], (0, 4095), GREY),
        (TWELVE_BITS, (0, 4095), STACK),
        (STACK.astype(np.uint16) * 257, None, STACK),
        (GREY.astype(np.float32) / 255, None, GREY),
        (GREY.astype(np.float32) / 127.5 - 1, None, GREY),
        (GREY.astype(np.int32) * 8 - 1000, (-1000, 1040), GREY),
        (GREY // 51, (0, 5), GREY // 51 * 51),
        (GREY > 100, None, (GREY > 100) * 255),
    ],
)
def test_a_usual_or_given_range_is_applied(tmp_path, kind, values, given, expected):
    found = pixels(stored(tmp_path, values, kind), range=given)
    assert (found == expected.reshape(8, 32, 32, -1)).all()


@kinds
@pytest.mark.parametrize(
    ("values", "expected", "message"),
    [
        (TWELVE_BITS[..., 0], GREY, "4095 .*white"),
        (TWELVE_BITS, STACK, "4095 .*white"),
        (GREY // 128, GREY // 128 * 255, " 1 .*white"),
        (GREY // 32, GREY // 32, r"contrast.* range=\[0,7\]"),
    ],
)
def test_a_set_that_fills_little_of_its_range_is_scaled_or_named(tmp_path, kind, values, expected, message):
    with pytest.warns(UserWarning, match=message):
        found = pixels(stored(tmp_path, values, kind))
    assert (found == expected.reshape(8, 32, 32, -1)).all()


@kinds
@pytest.mark.parametrize(
    ("values", "given", "message"),
    [
        (GREY.astype(np.float32) * 7, None, "range="),
        (TWELVE_BITS[..., 0], (0, 255), "range="),
        (np.where(np.arange(8)[:, None, None] == 3, np.nan, GREY).astype(np.float32), None, "NaN"),
    ],
)
def test_an_unclear_range_is_refused(tmp_path, kind, values, given, message):
    with pytest.raises(ValueError, match=message):
        pixels(stored(tmp_path, values, kind), range=given)


def test_a_given_range_is_that_of_the_deeper_files_of_a_mixed_set(tmp_path):
    write_folder(tmp_path, {"a.png": encoded(GREY[0]), "b.png": encoded(TWELVE_BITS[1, ..., 0])})
    assert (pixels(tmp_path, range=(0, 4095)) == GREY[:2, ..., None]).all()


def test_runs_of_the_first_format_get_the_pixels_that_they_had(tmp_path):
    photo = np.asarray(Image.fromarray(STACK[0]).resize((600, 400), Image.Resampling.BICUBIC))
    write_folder(
        tmp_path,
        {"a.jpg": encoded(photo, "JPEG"), "b.png": encoded(TWELVE_BITS[0, ..., 0]), "c.png": png48(TWELVE_BITS[0])},
    )
    whole = np.asarray(ImageOps.fit(Image.open(tmp_path / "a.jpg"), (32, 32), Image.Resampling.BICUBIC))
    old = pixels(tmp_path, decoder=1, range=(0, 4095))
    assert np.array_equal(old[0], whole)
    assert np.array_equal(old[1, ..., 0], (TWELVE_BITS[0, ..., 0] / 257).round())
    assert np.array_equal(old[2], TWELVE_BITS[0] // 256)
    new = pixels(tmp_path, range=(0, 4095))
    assert 0 < np.abs(new[0].astype(int) - whole).mean() < 3

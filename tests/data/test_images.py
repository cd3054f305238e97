"""Image files of every mode give clean RGB pixels."""

import numpy as np
import pytest
from PIL import ExifTags, Image

from tests.data.sets import pixels

# Four flat quarters, so that a flip or a turn shows.
COLOURS = np.uint8([[[255, 0, 0], [0, 255, 0]], [[0, 0, 255], [255, 255, 255]]])
PICTURE = COLOURS.repeat(16, axis=0).repeat(16, axis=1)
GREY = np.tile(np.arange(32, dtype=np.uint8) * 8, (32, 1))


def turned():
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = 6  # to be turned clockwise
    return Image.fromarray(np.rot90(PICTURE)), {"exif": exif}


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
    (found,) = pixels(tmp_path)
    tolerance = 4 if name in ("stripes.png", "cmyk.JPG") else 0
    assert np.abs(found.astype(int) - expected).max() <= tolerance

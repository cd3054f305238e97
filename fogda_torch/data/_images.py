"""From one image file, or a chunk of an array, to square RGB pixels."""

import io
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageOps

from fogda_torch._common.checks import InputError
from fogda_torch.data._pillow_private import is_16_bit_colour, switch_to_low_bytes
from fogda_torch.data._ranges import BYTE_RANGE, BYTES, SIXTEEN_BIT_RANGE, Extremes, Range, as_bytes

# The dtype under which all files of 16-bit and 32-bit integers share one range.
DEEP_INTEGERS = "integer"

# Pillow's other decoders are kept away from users' files: EPS, for one, starts a program.
_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP", "PPM", "AVIF", "JPEG2000")
_CHANNELS = (1, 3, 4)


class Target(NamedTuple):
    """What images are decoded to.

    Attributes:
        size: the side of the square.
        ranges: black and white, for the dtypes where they are known yet.
        legacy: whether to give the pixels of `decoder=1`.
    """

    size: int
    ranges: Mapping[str, Range]
    legacy: bool


class Decoded(NamedTuple):
    """One or more decoded images.

    Attributes:
        pixels: (N, size, size, 3) uint8; `None` while the range of the dtype is not known.
        dtype: that of the source's values.
        extremes: those of the source's values.
        has_more_frames: whether the file has further pages or frames, which are not used.
    """

    pixels: np.ndarray | None
    dtype: str
    extremes: Extremes
    has_more_frames: bool = False


def from_file(content: bytes, target: Target) -> Decoded:
    """The first frame of an image file, rotated as its EXIF orientation says."""
    with _opened(content) as file:
        # A phone's JPEG may carry a preview or a depth map as a second frame.
        has_more_frames = getattr(file, "is_animated", False) and file.format != "MPO"
        low_bytes = None
        if not target.legacy:
            # JPEG scales by ½, ¼ or ⅛ almost for free. Twice the size leaves the last step to a good filter.
            file.draft(None, (2 * target.size, 2 * target.size))
            if is_16_bit_colour(file):
                low_bytes = _low_bytes(content)
        ImageOps.exif_transpose(file, in_place=True)

        if low_bytes is not None:
            values = np.asarray(file).astype(np.uint16) * 256 + low_bytes
            decoded = _from_deep_values(values, DEEP_INTEGERS, target)
        elif file.mode.startswith("I"):
            decoded = _from_deep_values(np.asarray(file), DEEP_INTEGERS, target)
        elif file.mode == "F":
            decoded = _from_deep_values(np.asarray(file), "float32", target)
        else:
            decoded = _from_8_bit_image(file, target)
    return decoded._replace(has_more_frames=has_more_frames)


def from_array(chunk: np.ndarray, dtype: str, target: Target) -> Decoded:
    """The images in a chunk (N, H, W, C), scaled by the range of `dtype`."""
    # An opaque alpha channel would hide that the colours fill only a small part of their range. A NaN in it must show.
    ignores_alpha = not target.legacy and np.isfinite(chunk[..., 3:]).all()
    measured = chunk[..., :3] if ignores_alpha else chunk
    extremes = Extremes(float(measured.min()), float(measured.max()))
    if dtype not in target.ranges:
        return Decoded(None, dtype, extremes)

    values = as_bytes(chunk, target.ranges[dtype])
    count, height, width, channels = values.shape
    if height == width == target.size and channels in (1, 3):
        pixels = np.broadcast_to(values, (count, height, width, 3))
    else:
        pixels = np.stack([_square_rgb(_as_image(image), target.size) for image in values])
    return Decoded(pixels, dtype, extremes)


def check_array(shape: tuple[int, ...], dtype: np.dtype) -> None:
    """Raise an `InputError` unless an array of this shape and dtype holds images."""
    sides = _sides_of(shape)
    if sides is None:
        raise InputError(
            f"the array has shape {shape}; images need (N, H, W), (N, H, W, C) or (N, C, H, W), "
            "with 1, 3 or 4 channels and sides above 4"
        )
    # Pillow refuses image files from the same size on.
    if math.prod(sides) > 2 * (Image.MAX_IMAGE_PIXELS or math.inf):
        raise InputError(f"the array has shape {shape}, and images of that size exceed Pillow's limit; resize them")
    if dtype.kind not in "buif":  # booleans, unsigned and signed integers, and floats
        raise InputError(f"the array has dtype {dtype}; save the images as uint8")


def channels_last(chunk: np.ndarray) -> np.ndarray:
    """A chunk of an array that has passed `check_array`, as (N, H, W, C)."""
    if chunk.ndim == 3:
        return chunk[..., None]
    if chunk.shape[-1] in _CHANNELS:
        return chunk
    return chunk.transpose(0, 2, 3, 1)


def _sides_of(shape: tuple[int, ...]) -> tuple[int, int] | None:
    """The height and width of the images in an array of this shape, or `None` if it holds no images."""
    if len(shape) == 3:
        count, height, width = shape
        channels = 1
    elif len(shape) == 4 and shape[-1] in _CHANNELS:
        count, height, width, channels = shape
    elif len(shape) == 4:
        count, channels, height, width = shape
    else:
        return None
    # Sides longer than any count of channels make the layout certain.
    if count == 0 or channels not in _CHANNELS or min(height, width) <= max(_CHANNELS):
        return None
    return height, width


def _opened(content: bytes) -> Image.Image:
    Image.init()
    installed = [name for name in _FORMATS if name in Image.OPEN]
    return Image.open(io.BytesIO(content), formats=installed)


def _low_bytes(content: bytes) -> np.ndarray:
    with _opened(content) as file:
        switch_to_low_bytes(file)
        return np.asarray(ImageOps.exif_transpose(file))


def _from_deep_values(values: np.ndarray, dtype: str, target: Target) -> Decoded:
    """One image, (H, W) or (H, W, C), with more than 8 bits to a value."""
    if target.legacy:
        fits_16_bits = dtype == DEEP_INTEGERS and values.min() >= 0 and values.max() <= SIXTEEN_BIT_RANGE.white
        if not fits_16_bits:
            raise ValueError("its 32-bit values have no clear range")
    return from_array(np.atleast_3d(values)[None], dtype, target)


def _from_8_bit_image(image: Image.Image, target: Target) -> Decoded:
    if image.mode in ("RGBA", "LA", "PA") or "transparency" in image.info:
        image = image.convert("RGBA")
    elif image.mode not in ("L", "RGB"):
        image = image.convert("RGB")

    # The histogram has a row for each channel, and alpha's is the fourth.
    colour_counts = np.reshape(image.histogram(), (-1, 256))[:3]
    levels = np.flatnonzero(colour_counts.any(0))
    extremes = Extremes(float(levels[0]), float(levels[-1]))

    if target.ranges[BYTES] != BYTE_RANGE:
        values = np.atleast_3d(np.array(image))
        values[..., :3] = as_bytes(values[..., :3], target.ranges[BYTES])
        image = _as_image(values)
    return Decoded(_square_rgb(image, target.size)[None], BYTES, extremes)


def _as_image(values: np.ndarray) -> Image.Image:
    """(H, W, C) uint8 as one of Pillow's images."""
    is_grey = values.shape[-1] == 1
    return Image.fromarray(values[..., 0] if is_grey else values)


def _square_rgb(image: Image.Image, size: int) -> np.ndarray:
    """The central square of the image on a white background, as RGB, resized with antialiasing."""
    if image.mode == "RGBA":
        background = Image.new("RGBA", image.size, "white")
        image = Image.alpha_composite(background, image).convert("RGB")
    if image.size != (size, size):
        image = ImageOps.fit(image, (size, size), Image.Resampling.BICUBIC)
    if image.mode != "RGB":
        image = image.convert("RGB")
    return np.asarray(image)

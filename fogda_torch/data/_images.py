"""From one image file, or a piece of an array, to square RGB pixels."""

import io
import sys
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageOps

from fogda_torch._common.checks import InputError
from fogda_torch.data._ranges import BYTE_RANGE, BYTES, Range, scaled

_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP", "PPM", "AVIF", "JPEG2000")
_CHANNELS = (1, 3, 4)
_OTHER_BYTE = {"16B": "16L", "16L": "16B", "16N": "16B" if sys.byteorder == "little" else "16L"}


class Decoded(NamedTuple):
    pixels: np.ndarray | None  # (N, size, size, 3) uint8; `None` until the range of the dtype is known
    dtype: str
    span: Range  # the least and the greatest value
    has_frames: bool = False


def from_file(content: bytes, size: int, ranges: Mapping[str, Range], decoder: int) -> Decoded:
    with Image.open(io.BytesIO(content), formats=_formats()) as file:
        # A phone's JPEG may carry a preview or a depth map as a second frame.
        has_frames = getattr(file, "is_animated", False) and file.format != "MPO"
        if decoder > 1:
            # JPEG scales by ½, ¼ or ⅛ almost for free. Twice the size leaves the last step to a good filter.
            file.draft(None, (2 * size, 2 * size))
        low_bytes = _low_bytes(file, content) if decoder > 1 else None
        ImageOps.exif_transpose(file, in_place=True)
        image: Image.Image = file
        if image.mode.startswith("I") or image.mode == "F" or low_bytes is not None:
            deep = np.asarray(image) if low_bytes is None else np.asarray(image).astype(np.uint16) * 256 + low_bytes
            if decoder == 1 and (image.mode == "F" or deep.min() < 0 or deep.max() > 65535):
                raise ValueError("its 32-bit values have no clear range")
            dtype = "float32" if image.mode == "F" else "integer"
            return from_array(deep.reshape(1, *deep.shape[:2], -1), size, ranges, dtype, decoder)._replace(
                has_frames=has_frames
            )
        if image.mode not in ("L", "RGB") or "transparency" in image.info:
            see_through = image.mode in ("RGBA", "LA", "PA") or "transparency" in image.info
            image = image.convert("RGBA" if see_through else "RGB")
        levels = np.flatnonzero(np.reshape(image.histogram(), (-1, 256))[:3].any(0))
        if ranges[BYTES] != BYTE_RANGE:
            values = np.array(image).reshape(image.height, image.width, -1)
            values[..., :3] = scaled(values[..., :3], *ranges[BYTES])
            image = _as_image(values)
        return Decoded(_fitted(image, size)[None], BYTES, (float(levels[0]), float(levels[-1])), has_frames)


def from_array(chunk: np.ndarray, size: int, ranges: Mapping[str, Range], dtype: str, decoder: int) -> Decoded:
    """`chunk` is (N, H, W, C)."""
    # An opaque alpha channel would hide that the colours fill a sliver of their range.
    colours = chunk[..., :3] if decoder > 1 and np.isfinite(chunk[..., 3:]).all() else chunk
    span = float(colours.min()), float(colours.max())
    if dtype not in ranges:
        return Decoded(None, dtype, span)
    values = scaled(chunk, *ranges[dtype])
    if values.shape[1:] in ((size, size, 1), (size, size, 3)):
        return Decoded(np.broadcast_to(values, (len(values), size, size, 3)), dtype, span)
    return Decoded(np.stack([_fitted(_as_image(image), size) for image in values]), dtype, span)


def channel_axes(shape: tuple[int, ...], dtype: np.dtype) -> tuple[int, ...]:
    """The transposition that puts the channels of an array last. One of three dimensions gains an axis first."""
    full = (*shape, 1) if len(shape) == 3 else shape
    axes = (0, 1, 2, 3) if len(full) != 4 or full[3] in _CHANNELS else (0, 2, 3, 1)
    # Sides longer than any count of channels make the layout certain.
    if len(full) != 4 or not full[0] or full[axes[3]] not in _CHANNELS or min(full[axes[1]], full[axes[2]]) <= 4:
        raise InputError(
            f"the array has shape {shape}; images need (N, H, W), (N, H, W, C) or (N, C, H, W), "
            "with 1, 3 or 4 channels and sides above 4"
        )
    if full[axes[1]] * full[axes[2]] > 2 * (Image.MAX_IMAGE_PIXELS or float("inf")):
        raise InputError(f"the array has shape {shape}, and images of that size are past the limit; resize them")
    if dtype.kind not in "buif":
        raise InputError(f"the array has dtype {dtype}; save the images as uint8")
    return axes


def _as_image(values: np.ndarray) -> Image.Image:
    return Image.fromarray(values[..., 0] if values.shape[2] == 1 else values)


def _fitted(image: Image.Image, size: int) -> np.ndarray:
    """The central square of the image on a white ground, as RGB, resized with antialiasing."""
    if image.mode == "RGBA":
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image).convert("RGB")
    if image.size != (size, size):
        image = ImageOps.fit(image, (size, size), Image.Resampling.BICUBIC)
    return np.asarray(image if image.mode == "RGB" else image.convert("RGB"))


def _low_bytes(file: Image.Image, content: bytes) -> np.ndarray | None:
    """Of 16-bit colour, Pillow keeps the high bytes. Told the other byte order, it gives the low ones."""

    def raw_mode(tile: tuple) -> str:
        return str(tile[3][0] if isinstance(tile[3], tuple) and tile[3] else tile[3])

    tiles = getattr(file, "tile", [])
    if file.mode not in ("RGB", "RGBA") or not tiles:
        return None
    if not all(raw_mode(tile) in [f"{file.mode};{order}" for order in _OTHER_BYTE] for tile in tiles):
        return None
    with Image.open(io.BytesIO(content), formats=_formats()) as again:
        other = f"{file.mode};{_OTHER_BYTE[raw_mode(tiles[0])[-3:]]}"
        again.tile = [t._replace(args=(other, *t[3][1:]) if isinstance(t[3], tuple) else other) for t in again.tile]
        return np.asarray(ImageOps.exif_transpose(again))


def _formats() -> list[str]:
    """The decoders to try. The others are kept away from users' files: EPS, for one, starts a program."""
    Image.init()
    return [name for name in _FORMATS if name in Image.OPEN]

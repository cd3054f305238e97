"""16-bit colour from Pillow, which has no public way to give it. This module alone uses an image file's `tile`.

Of each 16-bit value of a colour image, Pillow keeps the high byte. Told that the file has the other byte order, it
keeps the low one. A file's tiles say how it is decoded, and a tile's raw mode, such as `RGB;16B`, holds that order.
"""

import sys
from typing import Any

from PIL import Image

# Big-endian, little-endian and native.
_OTHER_ORDER = {"16B": "16L", "16L": "16B", "16N": "16B" if sys.byteorder == "little" else "16L"}


def is_16_bit_colour(file: Image.Image) -> bool:
    """The file must not be loaded yet, since that clears its tiles."""
    tiles = getattr(file, "tile", [])
    if file.mode not in ("RGB", "RGBA") or not tiles:
        return False
    raw_modes = [f"{file.mode};{order}" for order in _OTHER_ORDER]
    return all(_raw_mode(tile) in raw_modes for tile in tiles)


def switch_to_low_bytes(file: Any) -> None:
    """Make a file of 16-bit colour, which is not loaded yet, give the low byte of each value."""
    mode, _, order = _raw_mode(file.tile[0]).partition(";")
    raw_mode = f"{mode};{_OTHER_ORDER[order]}"
    file.tile = [_with_raw_mode(tile, raw_mode) for tile in file.tile]


def _raw_mode(tile: Any) -> str:
    """A tile's arguments are its raw mode, or a tuple that begins with it."""
    _decoder, _box, _offset, arguments = tile
    if isinstance(arguments, tuple) and arguments:
        return str(arguments[0])
    return str(arguments)


def _with_raw_mode(tile: Any, raw_mode: str) -> Any:
    if isinstance(tile.args, tuple):
        return tile._replace(args=(raw_mode, *tile.args[1:]))
    return tile._replace(args=raw_mode)

"""Which values stand for black and white: one rule for every source and dtype."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fogda_torch._common.checks import InputError
from fogda_torch.data._notes import Notes


class Range(NamedTuple):
    """The values that stand for black and for white."""

    black: float
    white: float


class Extremes(NamedTuple):
    """The least and the greatest value that some images hold."""

    least: float
    most: float

    def joined(self, other: "Extremes") -> "Extremes":
        values = [*self, *other]
        # NumPy's min and max keep a NaN, which Python's may drop.
        return Extremes(float(np.min(values)), float(np.max(values)))


BYTES = "uint8"
BYTE_RANGE = Range(0, 255)
SIXTEEN_BIT_RANGE = Range(0, 2**16 - 1)

# Cameras and scanners keep these depths in 16-bit files, which do not say so. Taking one of them is a guess.
_GUESSED_DEPTHS = (10, 12, 14)
_SLACK = 1e-3  # the fraction of a range by which rounding may exceed its ends
_LOW_CONTRAST = 1 / 4  # images that fill less of their range have little contrast


def black_and_white(found: Mapping[str, Extremes], given: Sequence[float] | None, notes: Notes) -> dict[str, Range]:
    """The range for each dtype of a set.

    Args:
        found: the extremes of the set's images of each dtype.
        given: the user's range, if any. In a set that mixes 8-bit images with deeper ones, it is that of the deeper.
        notes: get a warning where a range is guessed, or hardly filled.
    """
    option = notes.option_names.range
    ranges = {}
    for dtype, extremes in found.items():
        least, most = extremes
        if not math.isfinite(least + most):
            raise InputError("the images hold NaN or infinite values; remove those images")
        finding = f"the images' {dtype} values run from {least:g} to {most:g}"

        are_bytes_beside_deeper = dtype == BYTES and len(found) > 1
        if given is None or are_bytes_beside_deeper:
            chosen = _inferred(dtype, extremes, finding, notes)
        else:
            chosen = Range(*given)
            if not _covers(chosen, extremes):
                raise InputError(f"{finding}, which {option}={list(given)} does not cover; give [black,white]")

        if most - least < _LOW_CONTRAST * (chosen.white - chosen.black):
            notes.warnings.append(
                f"{finding}, a small part of {chosen.black:g} to {chosen.white:g}, so they have low contrast; "
                f"{option}=[{least:g},{most:g}] would stretch them"
            )
        ranges[dtype] = chosen
    return ranges


def as_bytes(values: np.ndarray, value_range: Range) -> np.ndarray:
    """The values as uint8, with black at 0 and white at 255."""
    if values.dtype == np.uint8 and value_range == BYTE_RANGE:
        return values
    black, white = value_range
    scaled = (values.astype(np.float64) - black) * (255 / (white - black))
    return scaled.round().clip(0, 255).astype(np.uint8)


def _inferred(dtype: str, extremes: Extremes, finding: str, notes: Notes) -> Range:
    """The usual range that fits, with a warning if it is a guess. `finding` begins the messages."""
    option = notes.option_names.range
    usual = _usual_range(dtype, extremes)
    if usual is None:
        raise InputError(f"{finding}, so black and white are unclear; set {option}=[black,white] or save as uint8")
    is_guessed_depth = any(usual.white == 2**bits - 1 for bits in _GUESSED_DEPTHS)
    is_mask = dtype == BYTES and usual != BYTE_RANGE
    if is_guessed_depth or is_mask:
        notes.warnings.append(f"{finding}, so {usual.white:g} is assumed to be white; if it is not, set {option}")
    return usual


def _usual_range(dtype: str, extremes: Extremes) -> Range | None:
    """The first of the usual ranges that covers the values, and that they reach well into."""
    least, most = extremes
    if dtype == BYTES:
        return Range(0, 1) if most == 1 else BYTE_RANGE

    reached = []
    if most > 0.5:
        reached.append(Range(0, 1))
    if least < -0.5:
        reached.append(Range(-1, 1))
    if most > 127:
        reached.append(BYTE_RANGE)
    if "int" in dtype:
        for bits in (*_GUESSED_DEPTHS, 16):
            if most >= 2**bits / 4:
                reached.append(Range(0, 2**bits - 1))

    for candidate in reached:
        if _covers(candidate, extremes):
            return candidate
    return None


def _covers(value_range: Range, extremes: Extremes) -> bool:
    black, white = value_range
    slack = _SLACK * (white - black)
    return black < white and black - slack <= extremes.least and extremes.most <= white + slack

"""Which values stand for black and white: one rule for every source and dtype."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from fogda_torch._common.checks import InputError
from fogda_torch.data._listing import Notes

Range = tuple[float, float]
BYTES, BYTE_RANGE = "uint8", (0, 255)


def black_and_white(found: Mapping[str, Range], given: Sequence[float] | None, notes: Notes) -> dict[str, Range]:
    """The range for each dtype of a set, from the least and the greatest value that it has.

    In a set that mixes 8-bit images with deeper ones, a given range is that of the deeper ones.
    """
    ranges = {}
    for dtype, (least, most) in found.items():
        values = f"the images' {dtype} values run from {least:g} to {most:g}"
        if not math.isfinite(least + most):
            raise InputError("the images hold NaN or infinite values; remove those images")
        if given is not None and (dtype != BYTES or len(found) == 1):
            if not _covers(chosen := (given[0], given[1]), least, most):
                raise InputError(f"{values}, which data.range={list(given)} does not cover; give [black,white]")
        elif not (chosen := _usual(dtype, least, most)):  # type: ignore[assignment]
            raise InputError(f"{values}, so black and white are unclear; set data.range=[black,white] or save as uint8")
        elif chosen[1] in (1023, 4095, 16383) or (dtype == BYTES and chosen != BYTE_RANGE):
            notes.warnings.append(f"{values}, so {chosen[1]:g} is taken for white; if it is not, set data.range")
        if most - least < (chosen[1] - chosen[0]) / 4:
            notes.warnings.append(
                f"{values}, a sliver of {chosen[0]:g} to {chosen[1]:g}, so they have little contrast; "
                f"data.range=[{least:g},{most:g}] would stretch them"
            )
        ranges[dtype] = chosen
    return ranges


def scaled(values: np.ndarray, low: float, high: float) -> np.ndarray:
    if values.dtype == np.uint8 and (low, high) == BYTE_RANGE:
        return values
    return ((values.astype(np.float64) - low) * (255 / (high - low))).round().clip(0, 255).astype(np.uint8)


def _usual(dtype: str, least: float, most: float) -> Range | None:
    """A range is inferred only if the data reaches well into it."""
    if dtype == BYTES:
        return (0, 1) if most == 1 else BYTE_RANGE
    usual = [((0, 1), most > 0.5), ((-1, 1), least < -0.5), (BYTE_RANGE, most > 127)]
    if "int" in dtype:
        usual += [((0, 2**bits - 1), most >= 2 ** (bits - 2)) for bits in (10, 12, 14, 16)]
    return next((span for span, plausible in usual if plausible and _covers(span, least, most)), None)


def _covers(span: Range, least: float, most: float) -> bool:
    slack = 1e-3 * (span[1] - span[0])
    return span[0] < span[1] and span[0] - slack <= least and most <= span[1] + slack

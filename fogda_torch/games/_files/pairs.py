"""Games that give each player a payoff. Each player maximises its own, so the row player maximises."""

import re
import warnings

import numpy as np

from fogda_torch._common.checks import InputError
from fogda_torch.games._files.cells import PAIR, Row, is_number

_NUMBER = r"[+\-−]?(?:\d+\.?\d*|\.\d+)"
_PAIR = re.compile(rf"({_NUMBER})\s*[,;/]\s*({_NUMBER})")


def with_bare_pairs_joined(rows: list[Row]) -> list[Row]:
    """A table with one cell such as `3,-3` or `3/-3`, which is no ordinary number, is one of pairs throughout."""
    found = [cell for row in rows[-50:] for cell in row.cells[:50] if _PAIR.fullmatch(cell)]
    if not any(not is_number(cell) or re.search(r"/\s*[-−]", cell) for cell in found):
        _name_doubtful(rows)
        return rows
    if any(is_number(cell) and not _PAIR.fullmatch(cell) for cell in rows[-1].cells[1:]):
        return rows
    return [
        Row(row.line, [m[1] + PAIR + m[2] if (m := _PAIR.fullmatch(cell)) else cell for cell in row.cells])
        for row in rows
    ]


def _name_doubtful(rows: list[Row]) -> None:
    """3,3 and 0,5 may be decimals. If their halves make a symmetric or constant-sum game, they may well not be."""
    cells = [found for row in rows[-50:] if (found := [c.split(",") for c in row.cells if re.fullmatch(r"\d+,\d", c)])]
    if len(cells) > 1 and len(set(map(len, cells))) == 1 and len(cells[0]) >= max(len(rows[-1].cells) - 1, 2):
        first, second = np.moveaxis(np.array(cells, float), 2, 0)
        if np.array_equal(first, second.T) or np.ptp(first + second) == 0:
            warnings.warn(
                "cells such as 3,3 are read as decimals; if they are pairs, write them as (3,3)", stacklevel=2
            )


def check_constant_sum(first: np.ndarray, second: np.ndarray) -> None:
    sums = first + second
    if (off := np.abs(sums - sums[0, 0]) > 1e-12 * max(np.abs(first).max(), np.abs(second).max())).any():
        row, column = np.argwhere(off)[0]
        raise InputError(
            f"its pairs of payoffs are not zero-sum: they add up to {sums[0, 0]:g} in row 1, column 1, and to "
            f"{sums[row, column]:g} in row {row + 1}, column {column + 1}. Use a solver for general games."
        )

"""Games that give each player a payoff. Each player maximises its own, so the row player maximises.

A pair is first joined into one cell by `PAIR_JOINER`, so that its comma is taken for no delimiter or decimal mark.
"""

import re
import warnings

import numpy as np

from fogda_torch._common.checks import FogdaWarning, InputError
from fogda_torch.games._files.cells import PAIR_JOINER, is_number
from fogda_torch.games._files.rows import Row

_DECIMAL = r"[+\-−]?(?:\d+\.?\d*|\.\d+)"
_NUMBER = rf"{_DECIMAL}(?:[eE][+-]?\d+)?(?:/\d+)?"  # perhaps with an exponent or a denominator
_PAIR_IN_PARENTHESES = re.compile(rf"\(\s*(?P<first>{_NUMBER})\s*[,;]\s*(?P<second>{_NUMBER})\s*\)")
_BARE_PAIR = re.compile(rf"(?P<first>{_DECIMAL})\s*[,;/]\s*(?P<second>{_DECIMAL})")
_ANY_DELIMITER = re.compile(r"[\t;|\" ]+|(?<!\d),|,(?!\d)")  # but no comma between two digits
_NEGATIVE_DENOMINATOR = re.compile(r"/\s*[-−]")
_SHORT_DECIMAL = re.compile(r"\d+,\d")

_SAMPLE = 50  # the last rows, and the first cells of each, that a guess looks at
_ROUNDING = 1e-12  # by which constant sums may differ, relative to the largest payoff


def with_pairs_joined(text: str) -> str:
    """Make one cell of each pair such as (3, -3). Beside plain numbers, (1,5) is an accountant's −1.5 instead."""
    _, _, last_line = text.rstrip().rpartition("\n")
    if not _PAIR_IN_PARENTHESES.search(last_line):
        return text
    with_words_for_pairs = _PAIR_IN_PARENTHESES.sub("x", last_line)
    # The first cell is left out, since a label may be a number.
    _, *cells = _ANY_DELIMITER.split(with_words_for_pairs.strip(" |"))
    if any(map(is_number, cells)):
        return text
    return _PAIR_IN_PARENTHESES.sub(_joined, text)


def with_bare_pairs_joined(rows: list[Row]) -> list[Row]:
    """A table with one cell such as `3,-3` or `3/-3`, which is no ordinary number, is one of pairs throughout."""
    if not _has_a_sure_pair(rows[-_SAMPLE:]):
        _warn_if_decimals_may_be_pairs(rows[-_SAMPLE:])
        return rows
    has_single_payoffs = any(is_number(cell) and not _BARE_PAIR.fullmatch(cell) for cell in rows[-1].cells[1:])
    if has_single_payoffs:
        return rows
    return [Row(row.line, list(map(_joined_if_bare_pair, row.cells))) for row in rows]


def has_pairs(row: Row) -> bool:
    return any(PAIR_JOINER in cell for cell in row.cells)


def split_pairs(rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """The row player's table and the column player's. A cell that is no pair leaves a gap in the second."""
    firsts = []
    seconds = []
    for row in rows:
        parts = [cell.partition(PAIR_JOINER) for cell in row.cells]
        firsts.append(Row(row.line, [first for first, _, _ in parts]))
        seconds.append(Row(row.line, [second for _, _, second in parts]))
    return firsts, seconds


def check_constant_sum(first: np.ndarray, second: np.ndarray) -> None:
    """Refuse the two players' payoffs unless they have the same sum everywhere, which makes the game zero-sum."""
    sums = first + second
    largest = max(np.abs(first).max(), np.abs(second).max())
    differs = np.abs(sums - sums[0, 0]) > _ROUNDING * largest
    if differs.any():
        row, column = np.argwhere(differs)[0]
        raise InputError(
            f"its pairs of payoffs are not zero-sum: they add up to {sums[0, 0]:g} in row 1, column 1, and to "
            f"{sums[row, column]:g} in row {row + 1}, column {column + 1}. Use a solver for general games."
        )


def _joined(pair: re.Match[str]) -> str:
    return pair["first"] + PAIR_JOINER + pair["second"]


def _joined_if_bare_pair(cell: str) -> str:
    pair = _BARE_PAIR.fullmatch(cell)
    return _joined(pair) if pair else cell


def _has_a_sure_pair(rows: list[Row]) -> bool:
    """Whether a cell is a bare pair that nobody would write for a decimal or a fraction."""
    for row in rows:
        for cell in filter(_BARE_PAIR.fullmatch, row.cells[:_SAMPLE]):
            if not is_number(cell) or _NEGATIVE_DENOMINATOR.search(cell):
                return True
    return False


def _warn_if_decimals_may_be_pairs(rows: list[Row]) -> None:
    """3,3 and 0,5 may be decimals. If their halves make a symmetric or constant-sum game, they may well not be."""
    halves = []
    for row in rows:
        halves_of_row = [cell.split(",") for cell in row.cells if _SHORT_DECIMAL.fullmatch(cell)]
        if halves_of_row:
            halves.append(halves_of_row)

    # Such cells must fill the table, but for a column of labels.
    widths = {len(halves_of_row) for halves_of_row in halves}
    if len(halves) < 2 or len(widths) > 1:
        return
    if widths.pop() < max(len(rows[-1].cells) - 1, 2):
        return

    first, second = np.moveaxis(np.array(halves, float), -1, 0)
    is_symmetric = np.array_equal(first, second.T)
    if is_symmetric or np.ptp(first + second) == 0:
        warnings.warn(
            "cells such as 3,3 are read as decimals; if they are pairs, write them as (3,3)", FogdaWarning, stacklevel=2
        )

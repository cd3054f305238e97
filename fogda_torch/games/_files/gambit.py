"""Gambit's strategic-form files (.nfg), with payoffs or with outcomes.

    NFG 1 R "title" { "Row" "Column" } { 2 1 }                    3 -3  -2 2
    NFG 1 R "title" { "Row" "Column" } { { "U" "D" } { "L" } }    { { "win" 3, -3 } { "loss" -2, 2 } }  1 2

After the players come their strategies, as counts or as names. The cells of the matrix follow, column by column: each
as its two payoffs, or as the number of an outcome in a list.
"""

import math
import re
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np

from fogda_torch._common.checks import InputError
from fogda_torch.games._files.limits import check_size
from fogda_torch.games._files.pairs import check_constant_sum
from fogda_torch.games._files.payoffs import Payoffs, numbered

_TOKEN = re.compile(
    r"""
      " (?: [^"\\] | \\. )* "    # a text, in which a backslash escapes
    | [{}]
    | [^\s{},"]+                 # a word or a number
    """,
    re.DOTALL | re.VERBOSE,
)
_HEADER_TOKENS = 3  # NFG 1 R

# A token, or a list of items that stood in braces. An item of the wrong kind raises one of these where it is used.
Item = Any
_MALFORMED = (ValueError, TypeError, AttributeError, LookupError, ArithmeticError, RecursionError)


def read(text: str) -> Payoffs:
    """Read a zero-sum game of two players."""
    try:
        return _parsed(text)
    except InputError:
        raise
    except _MALFORMED:
        raise InputError(
            "it is not a complete .nfg file with two payoffs for each pair of strategies; save it again"
        ) from None


def _parsed(text: str) -> Payoffs:
    tokens = (match.group() for match in _TOKEN.finditer(text))
    items = _nested(tokens)[_HEADER_TOKENS:]
    # The texts outside all braces are the title and a comment.
    players, strategies, *cells = [item for item in items if not _is_text(item)]
    if len(players) != 2:
        raise InputError(f"it is a game of {len(players)} players, and only those of two are solved")
    row_strategies, column_strategies = strategies
    m = _count(row_strategies)
    n = _count(column_strategies)
    check_size(m, n)

    first, second = _payoffs(cells).reshape(n, m, 2).T
    row_names = _names(row_strategies)
    column_names = _names(column_strategies)
    check_constant_sum(first, second)
    return Payoffs(first, row_names, column_names, row_maximizes=True)


def _nested(tokens: Iterator[str]) -> list[Item]:
    """The items up to the next closing brace, or to the end."""
    items: list[Item] = []
    for token in tokens:
        if token == "}":
            break
        items.append(_nested(tokens) if token == "{" else token)
    return items


def _is_text(item: Item) -> bool:
    return isinstance(item, str) and item.startswith('"')


def _count(strategies: Item) -> int:
    return len(strategies) if isinstance(strategies, list) else int(strategies)


def _names(strategies: Item) -> list[str]:
    if not isinstance(strategies, list):
        return numbered(int(strategies))
    return [quoted[1:-1].replace('\\"', '"') for quoted in strategies]


def _payoffs(cells: list[Item]) -> np.ndarray:
    """Both payoffs of every cell, in the file's order."""
    has_outcomes = isinstance(cells[0], list)
    if not has_outcomes:
        return np.array([_number(token) for token in cells])

    outcomes, *chosen = cells
    payoffs_of = {"0": [0.0, 0.0]}  # outcome 0 is not listed, and pays nothing
    for number, outcome in enumerate(outcomes, 1):
        after_its_name = outcome[1:]
        payoffs_of[str(number)] = [_number(token) for token in after_its_name]
    return np.array([payoffs_of[number] for number in chosen])


def _number(token: str) -> float:
    value = float(Fraction(token)) if "/" in token else float(token)
    if not math.isfinite(value):
        raise ValueError(token)
    return value

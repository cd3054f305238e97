"""Gambit's strategic-form files (.nfg), with payoffs or with outcomes."""

import re
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np

from fogda_torch._common.checks import InputError
from fogda_torch.games._files.limits import check_size
from fogda_torch.games._files.pairs import check_constant_sum
from fogda_torch.games._files.table import Payoffs, numbered

_TOKEN = re.compile(r'"(?:[^"\\]|\\.)*"|[{}]|[^\s{},"]+', re.DOTALL)


def read(text: str) -> Payoffs:
    try:
        items = _nested(match[0] for match in _TOKEN.finditer(text))
        players, strategies, *rest = (item for item in items[3:] if not _is_text(item))
        if len(players) != 2:
            raise InputError(f"it is a game of {len(players)} players, and only those of two are solved")
        sizes = [len(entry) if isinstance(entry, list) else int(entry) for entry in strategies]
        check_size(*sizes)
        if isinstance(rest[0], list):
            # Outcome 0 pays nothing.
            outcomes = {"0": [0.0, 0.0]} | {str(i): [*map(_number, o[1:])] for i, o in enumerate(rest[0], 1)}
            values = [outcomes[number] for number in rest[1:]]
        else:
            values = [[_number(token)] for token in rest]
        # The first player's strategy changes fastest.
        first, second = np.array(values).reshape(sizes[1], sizes[0], 2).T
        names = [
            [name[1:-1].replace('\\"', '"') for name in s] if isinstance(s, list) else numbered(int(s))
            for s in strategies
        ]
        check_constant_sum(first, second)
    except InputError:
        raise
    except (ValueError, TypeError, LookupError, ArithmeticError, RecursionError):
        raise InputError(
            "it is not a whole .nfg file with two payoffs for each pair of strategies; save it again"
        ) from None
    return Payoffs(first, names[0], names[1], row_maximizes=True)


def _nested(tokens: Iterator[str]) -> list[Any]:
    items: list[Any] = []
    for token in tokens:
        if token == "}":
            break
        items.append(_nested(tokens) if token == "{" else token)
    return items


def _is_text(item: object) -> bool:
    return isinstance(item, str) and item.startswith('"')


def _number(token: str) -> float:
    if not np.isfinite(value := float(Fraction(token)) if "/" in token else float(token)):
        raise ValueError(token)
    return value

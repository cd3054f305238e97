"""What every reader of a payoff file returns."""

from dataclasses import dataclass

import numpy as np


@dataclass
class Payoffs:
    """A game as a file gives it.

    Attributes:
        matrix: the payoffs. Where the file has one for each player, these are the row player's.
        rows: the names of the row player's actions.
        columns: the names of the column player's actions.
        row_maximizes: whether the file itself says that the row player maximises.
    """

    matrix: np.ndarray
    rows: list[str]
    columns: list[str]
    row_maximizes: bool = False


def numbered(count: int) -> list[str]:
    """The names of actions that have no labels: 1, 2, 3, …"""
    return [str(number) for number in range(1, count + 1)]

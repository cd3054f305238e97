"""Learning-rate schedules. It imports no torch, since the settings are checked against their names."""

import math
from collections.abc import Callable

# Each maps the share of the decay that is over, from 0 to 1, to a factor.
SCHEDULES: dict[str, Callable[[float], float]] = {
    "constant": lambda share: 1.0,
    "linear": lambda share: 1 - share,
    "cosine": lambda share: (1 + math.cos(math.pi * share)) / 2,
}


def factor(schedule: str, iteration: int, total: float, start: float) -> float:
    """The rate's factor at an iteration counted from 0, if the decay begins after the share `start` of `total`."""
    share = (iteration / max(total, 1) - start) / (1 - start)
    return SCHEDULES[schedule](min(max(share, 0), 1))

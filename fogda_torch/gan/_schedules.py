"""Learning-rate schedules. Each maps the share of the decay that is over, from 0 to 1, to a factor."""

import math
from collections.abc import Callable

SCHEDULES: dict[str, Callable[[float], float]] = {
    "constant": lambda share: 1.0,
    "linear": lambda share: 1 - share,
    "cosine": lambda share: (1 + math.cos(math.pi * share)) / 2,
}


def factor(schedule: str, iteration: int, total: float, start: float) -> float:
    """For the iteration counted from 0, when the decay begins after the share `start` of `total`."""
    share = (iteration / max(total, 1) - start) / (1 - start)
    return SCHEDULES[schedule](min(max(share, 0), 1))

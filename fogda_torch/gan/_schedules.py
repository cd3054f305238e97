"""Learning-rate schedules. It imports no torch, since the settings are checked against their names."""

import math
from collections.abc import Callable

from fogda_torch._common.checks import number

# A name in `SCHEDULES`, or a user's function from the iteration to a factor on the learning rate.
Schedule = str | Callable[[int], float]

# Each maps the progress of the decay, from 0 to 1, to a factor.
SCHEDULES: dict[str, Callable[[float], float]] = {
    "constant": lambda progress: 1.0,
    "linear": lambda progress: 1 - progress,
    "cosine": lambda progress: (1 + math.cos(math.pi * progress)) / 2,
}


def factor(schedule: Schedule, iteration: int, total: float, start: float) -> float:
    """The factor on the learning rate at an iteration counted from 0.

    A named schedule decays from the fraction `start` of `total` iterations to their end.
    """
    if callable(schedule):
        return number(f"the schedule's factor at iteration {iteration}", schedule(iteration), least=0)
    progress = (iteration / max(total, 1) - start) / (1 - start)
    return SCHEDULES[schedule](min(max(progress, 0), 1))

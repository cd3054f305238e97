"""Means and differences over seeds, with 95% intervals from Student's t."""

import math
import statistics
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from scipy.special import stdtrit

BySeed = Mapping[int, float]


class Estimate(NamedTuple):
    mean: float
    margin: float | None  # half the interval; `None` if there are too few runs

    @property
    def excludes_zero(self) -> bool:
        return self.margin is not None and abs(self.mean) > self.margin


def mean(values: Sequence[float]) -> Estimate:
    if len(values) < 2 or not all(map(math.isfinite, values)):
        return Estimate(sum(values) / len(values), None)
    return Estimate(statistics.fmean(values), _margin(statistics.variance(values) / len(values), len(values) - 1))


def difference(ours: BySeed, theirs: BySeed) -> Estimate:
    """A seed fixes the initial weights and the batches, so equal seeds are paired. Otherwise it is Welch's interval."""
    if ours.keys() == theirs.keys():
        return mean([ours[seed] - theirs[seed] for seed in ours])
    sides = [list(side.values()) for side in (ours, theirs)]
    gap = mean(sides[0]).mean - mean(sides[1]).mean
    if min(map(len, sides)) < 2 or not math.isfinite(gap):
        return Estimate(gap, None)
    if not any(errors := [statistics.variance(side) / len(side) for side in sides]):
        return Estimate(gap, 0.0)
    freedom = sum(errors) ** 2 / sum(error**2 / (len(side) - 1) for error, side in zip(errors, sides))
    return Estimate(gap, _margin(sum(errors), freedom))


def _margin(variance: float, freedom: float) -> float:
    return float(stdtrit(freedom, 0.975)) * math.sqrt(variance)

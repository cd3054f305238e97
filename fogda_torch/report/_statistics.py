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
    return Estimate(statistics.fmean(values), _margin(_variance_of_mean(values), freedom=len(values) - 1))


def mean_and_deviation(values: Sequence[float]) -> tuple[float, float | None]:
    """The mean, and the sample standard deviation if there are two values or more."""
    deviation = statistics.stdev(values) if len(values) > 1 else None
    return statistics.fmean(values), deviation


def difference(ours: BySeed, theirs: BySeed) -> Estimate:
    """Ours minus theirs. A seed fixes the initial weights and the batches, so equal seeds are paired."""
    if ours.keys() == theirs.keys():
        return mean([ours[seed] - theirs[seed] for seed in ours])
    return _welchs_difference(list(ours.values()), list(theirs.values()))


def _welchs_difference(ours: list[float], theirs: list[float]) -> Estimate:
    gap = mean(ours).mean - mean(theirs).mean
    if len(ours) < 2 or len(theirs) < 2 or not math.isfinite(gap):
        return Estimate(gap, None)

    our_variance = _variance_of_mean(ours)
    their_variance = _variance_of_mean(theirs)
    variance = our_variance + their_variance
    if variance == 0:
        return Estimate(gap, 0.0)
    freedom = variance**2 / (our_variance**2 / (len(ours) - 1) + their_variance**2 / (len(theirs) - 1))
    return Estimate(gap, _margin(variance, freedom))


def _variance_of_mean(values: Sequence[float]) -> float:
    return statistics.variance(values) / len(values)


def _margin(variance: float, freedom: float) -> float:
    return float(stdtrit(freedom, 0.975)) * math.sqrt(variance)

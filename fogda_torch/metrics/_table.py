"""The metrics' names, and the rows of metrics.csv. This module imports nothing slow.

An extractor turns samples into features. A measure, such as the Fréchet distance `fd`, is a formula on those. A
metric is a measure on one extractor's features, such as `proxy_fd` or `fid`.
"""

from collections.abc import Sequence
from typing import NamedTuple

from fogda_torch._common.checks import one_of

IS_SPLITS = 10
# The Inception score needs two samples in each of its splits.
MIN_SAMPLES = 2 * IS_SPLITS
# The extractors whose weights are downloaded, unless the user names a copy.
DOWNLOADED = ("inception", "dinov2", "dinov2_small")
EXTRACTORS = (*DOWNLOADED, "efficientnet", "proxy")
EXTRAS = ("kid", "precision_recall")
MEASURES = ("fd", "is", "kid", "precision", "recall")


def metric_name(extractor: str, measure: str) -> str:
    """The name of a measure on an extractor's features. Only Inception's may go by the published names."""
    if extractor != "inception":
        return f"{extractor}_{measure}"
    return "fid" if measure == "fd" else measure


def checked_extras(extra: Sequence[str]) -> list[str]:
    """The argument `extra` of `score` and `Scoring`. One name needs no list around it."""
    names = [extra] if isinstance(extra, str) else extra
    return [one_of("each of extra", name, EXTRAS) for name in names]


def is_distance(metric: str) -> bool:
    """Whether this is the Fréchet distance, by which weights and checkpoints are chosen."""
    return metric == "fid" or metric.endswith("_fd")


def place_of_metric(metric: str) -> tuple[int, str]:
    """A key by which metrics sort in the order of `MEASURES`, with the distance first."""
    measure = "fd" if metric == "fid" else metric.rpartition("_")[2]
    return (MEASURES.index(measure) if measure in MEASURES else len(MEASURES)), metric


def lower_is_better(metric: str) -> bool:
    return is_distance(metric) or metric.endswith("kid")


class Score(NamedTuple):
    """The value of one metric for one kind of weights at one iteration.

    Attributes:
        iteration: the iterations that had been trained.
        weights: the kind of weights, such as `last` or `ema`.
        metric: the score's name, such as `fid` or `proxy_fd`.
        value: the score.
    """

    iteration: int
    weights: str
    metric: str
    value: float

    @property
    def loss(self) -> float:
        """The value, with the sign that makes lower better."""
        return self.value if lower_is_better(self.metric) else -self.value

    @property
    def rank(self) -> tuple[bool, float]:
        """A key by which the best score sorts first. The untrained weights come last, whatever their score."""
        is_untrained = self.iteration == 0
        return is_untrained, self.loss


def best_scores(scores: list[Score]) -> dict[tuple[str, str], Score]:
    """The best row for each (weights, metric); the earliest one on a tie."""
    best: dict[tuple[str, str], Score] = {}
    for score in scores:
        key = (score.weights, score.metric)
        if key not in best or score.rank < best[key].rank:
            best[key] = score
    return best

"""The scores' names, and rows of them."""

from typing import NamedTuple

IS_SPLITS = 10
# The Inception score needs two samples in each of its splits.
FEWEST_SAMPLES = 2 * IS_SPLITS
EXTRACTORS = ("inception", "efficientnet", "proxy")
EXTRAS = ("kid", "precision_recall")
MEASURES = ("fd", "is", "kid", "precision", "recall")


def metric_name(extractor: str, measure: str) -> str:
    """Only Inception's scores may go by the published names."""
    return {"fd": "fid"}.get(measure, measure) if extractor == "inception" else f"{extractor}_{measure}"


def is_distance(metric: str) -> bool:
    """Whether this is the Fréchet distance, by which weights and checkpoints are chosen."""
    return metric == "fid" or metric.endswith("_fd")


def lower_is_better(metric: str) -> bool:
    return is_distance(metric) or metric.endswith("kid")


class Score(NamedTuple):
    """One row of metrics.csv."""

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
        """Lower is better. The untrained weights come last, whatever their score."""
        return self.iteration == 0, self.loss


def best_scores(scores: list[Score]) -> dict[tuple[str, str], Score]:
    """The best row for each (weights, metric); the earliest one on a tie."""
    best: dict[tuple[str, str], Score] = {}
    for score in scores:
        key = (score.weights, score.metric)
        if key not in best or score.rank < best[key].rank:
            best[key] = score
    return best

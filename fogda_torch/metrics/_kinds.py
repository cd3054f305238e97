"""Scores of each kind of a GAN's weights."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from torch import nn

from fogda_torch.gan import GAN
from fogda_torch.gan.internal import log_values, ranks_of, sampler_of, share_labels
from fogda_torch.metrics._scorer import Scorer
from fogda_torch.metrics._table import Score


class ScoredKind(NamedTuple):
    """One kind of weights, such as `ema`, with a generator that holds them and its scores."""

    kind: str
    generator: nn.Module
    scores: list[Score]


def score_kinds(
    gan: GAN,
    scorer: Scorer | None,
    samples: int,
    last_iterate: bool,
    between_batches: Callable[[], None] = lambda: None,
) -> Iterator[ScoredKind]:
    """A snapshot of each kind of the GAN's weights, with its scores. All ranks must call this.

    Args:
        gan: the module in training.
        scorer: without one, the snapshots come with no scores.
        samples: how many to draw for each kind.
        last_iterate: whether to include fOGDA's z, the kind `last_z`.
        between_batches: is called before each batch of samples, and may raise to stop the scoring.
    """
    share_labels(gan)
    sampler = sampler_of(gan)
    for kind in gan.weights():
        if kind == "last_z" and not last_iterate:
            continue
        # Before the first step all kinds are the same weights, so the others repeat `last`, which comes first.
        if gan.iteration > 0 or kind == "last":
            generator = gan.snapshot(kind)
            values = {}
            if scorer is not None:
                values = scorer.score_generator(generator, sampler, samples, ranks_of(gan), between_batches)
        scores = [Score(gan.iteration, kind, metric, value) for metric, value in values.items()]
        yield ScoredKind(kind, generator, scores)


def log_scores(gan: GAN, scores: list[Score]) -> None:
    """Log each score as `METRIC/KIND`, such as `fid/ema`."""
    values = {f"{score.metric}/{score.weights}": score.value for score in scores}
    if values:
        log_values(gan.trainer, values, gan.iteration)

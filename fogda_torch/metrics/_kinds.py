"""Scores of each kind of a GAN's weights."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from torch import nn

from fogda_torch.gan import GAN
from fogda_torch.gan.internal import log_values, ranks_of, sampler_of, share_labels
from fogda_torch.metrics._scorer import Scorer
from fogda_torch.metrics._table import Score


class ScoredKind(NamedTuple):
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
    """A snapshot of each kind, with its scores if there is a scorer. All ranks must call this."""
    share_labels(gan)
    sampler = sampler_of(gan)
    for kind in gan.weights():
        if kind == "last_z" and not last_iterate:
            continue
        # Before the first step all kinds are the same weights, and `last` comes first.
        if gan.iteration > 0 or kind == "last":
            generator = gan.snapshot(kind)
            values = {}
            if scorer is not None:
                values = scorer.score_generator(generator, sampler, samples, ranks_of(gan), between_batches)
        yield ScoredKind(kind, generator, [Score(gan.iteration, kind, name, value) for name, value in values.items()])


def log_scores(gan: GAN, scores: list[Score]) -> None:
    if scores:
        log_values(gan.trainer, {f"{score.metric}/{score.weights}": score.value for score in scores}, gan.iteration)

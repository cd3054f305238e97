"""Scores of each kind of a generator's weights."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from torch import nn

from fogda_torch.gan import GAN, Adversarial
from fogda_torch.gan.internal import kinds_of_weights, log_values, ranks_of, sampler_of, share_labels
from fogda_torch.metrics._scorer import Scorer
from fogda_torch.metrics._table import Score

# From a snapshot of the generator to the values of its metrics, by name.
ScoreSnapshot = Callable[[nn.Module], dict[str, float]]


class ScoredKind(NamedTuple):
    """One kind of weights, such as `ema`, with a generator that holds them and its scores."""

    kind: str
    generator: nn.Module
    scores: list[Score]


def score_kinds(module: Adversarial, score_snapshot: ScoreSnapshot, last_iterate: bool) -> Iterator[ScoredKind]:
    """A snapshot of each kind of the generator's weights, with its scores. All ranks must call this.

    fOGDA's z, the kind `last_z`, is included only with `last_iterate`.
    """
    for kind in kinds_of_weights(module):
        if kind == "last_z" and not last_iterate:
            continue
        # Before the first step all kinds are the same weights, so the others repeat `last`, which comes first.
        if module.iteration > 0 or kind == "last":
            generator = module.snapshot(kind)
            values = score_snapshot(generator)
        scores = [Score(module.iteration, kind, metric, value) for metric, value in values.items()]
        yield ScoredKind(kind, generator, scores)


def on_latents(
    gan: GAN, scorer: Scorer | None, samples: int, between_batches: Callable[[], None] = lambda: None
) -> ScoreSnapshot:
    """The way to score a GAN's snapshot: on so many of its own latents and labels. All ranks must call this.

    Without a `scorer` it gives no values. `between_batches` may raise to stop the scoring.
    """
    share_labels(gan)
    if scorer is None:
        return lambda generator: {}
    sampler = sampler_of(gan)
    return lambda generator: scorer.score_generator(generator, sampler, samples, ranks_of(gan), between_batches)


def log_scores(module: Adversarial, scores: list[Score]) -> None:
    """Log each score as `METRIC/KIND`, such as `fid/ema`."""
    values = {f"{score.metric}/{score.weights}": score.value for score in scores}
    if values:
        log_values(module.trainer, values, module.iteration)

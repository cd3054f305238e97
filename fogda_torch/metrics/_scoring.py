"""The callback that scores each kind of a GAN's weights."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from fogda_torch._common.checks import InputError, one_of, whole
from fogda_torch._common.memory import blaming
from fogda_torch._common.tensors import as_tensor
from fogda_torch._disk.storage import fingerprint
from fogda_torch.gan import GAN
from fogda_torch.gan.internal import (
    USUAL_RANGE,
    WEIGHTS,
    Monitors,
    as_gan,
    check_samples,
    extent,
    has_thinned_labels,
    note_batch_size,
    pl,
    real_samples,
    sampler_of,
    warn_if_ambiguous,
)
from fogda_torch.metrics._kinds import log_scores, score_kinds
from fogda_torch.metrics._proxy import proxy_from, proxy_weights
from fogda_torch.metrics._scorer import Extractor, Scorer, as_rgb, pretrained
from fogda_torch.metrics._table import EXTRACTORS, EXTRAS, FEWEST_SAMPLES, MEASURES, Score, metric_name

_WITHOUT_INCEPTION = (
    'pass weights= a copy of {file}, or use metrics="efficientnet" or metrics="proxy" (other scores, which need no '
    "download)"
)
_ROUNDING = 0.01  # by which real images may leave their range
_FEW_CONDITIONS = 1000


class Scoring(pl.Callback):
    """Scores the last weights and each average at the start, every `every` iterations and at the end.

    The scores are logged as `METRIC/KIND`, such as `fid/ema`. An `EarlyStopping` or a `ModelCheckpoint` that monitors
    one acts once on each score after the start, with the weights that earned it. Scoring leaves the training
    trajectory as it is.

    Args:
        real: images (N, 1 or 3, H, W), as uint8 or as floats in the GAN's `sample_range`, which must then lie within
            [−1, 1]; with an extractor of your own, any samples.
        labels: what the `proxy` classifier learns; without them it learns rotations.
        metrics: `inception`, `efficientnet`, `proxy`, or a function from samples to features (N, F), whose
            Fréchet distance is `feature_fd`.
        extra: any of `kid` and `precision_recall`.
        every: the iterations between two scorings.
        samples: how many to draw; by default 50,000 for `inception`, and else 5,000.
        batch_size: the extractor's. The generator gets batches of the size that it trains on.
        weights: a file or URL with the Inception weights.
        last_iterate: score fOGDA's z as well.

    Attributes:
        scores: every score so far, as (iteration, weights, metric, value).

    Raises:
        ValueError: for a bad argument, if the module is no `GAN`, or if the Inception weights cannot be had.

    Examples:
        >>> import pytorch_lightning as pl
        >>> from fogda_torch.gan import GAN
        >>> real = torch.randn(64, 2)
        >>> gan = GAN(torch.nn.Linear(4, 2), torch.nn.Linear(2, 1), latent_dim=4)
        >>> scoring = Scoring(real, metrics=lambda samples: samples, every=2, samples=100)
        >>> pl.Trainer(max_steps=3, callbacks=[scoring], barebones=True).fit(gan, torch.utils.data.DataLoader(real, 16))
        >>> [score.iteration for score in scoring.scores]
        [0, 2, 3]
    """

    def __init__(
        self,
        real: Tensor,
        labels: Tensor | None = None,
        *,
        metrics: str | Extractor = "inception",
        extra: Sequence[str] = (),
        every: int = 10_000,
        samples: int | None = None,
        batch_size: int = 250,
        weights: str | None = None,
        last_iterate: bool = False,
    ) -> None:
        warn_if_ambiguous()
        self._metrics = metrics if callable(metrics) else one_of("metrics", metrics, EXTRACTORS)
        self._real = as_tensor(real, "the real samples must be a tensor or an array").detach()
        self._labels = None if labels is None else as_tensor(labels, "the labels must be numbers")
        if not callable(metrics):
            _check_images(self._real)
        if weights is not None and metrics != "inception":
            raise InputError("weights are those of Inception, and would be ignored with other metrics")
        self._weights = weights and str(weights)
        self._extra = [one_of("each of extra", name, EXTRAS) for name in ([extra] if isinstance(extra, str) else extra)]
        if samples is None:
            samples = 50_000 if metrics == "inception" else 5_000
        self._samples = whole("samples", samples, least=FEWEST_SAMPLES)
        self._every = whole("every", every)
        self._batch_size = whole("batch_size", batch_size)
        self._last_iterate = last_iterate

        self.scores: list[Score] = []
        self._scorer: Scorer | None = None
        self._monitors = Monitors()
        self._awaits_first_batch = False
        self._is_only_evaluating = False

    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        gan = as_gan(pl_module, self)
        self._is_only_evaluating = stage != "fit"
        if self._scorer is None:
            self._scorer = self._new_scorer(gan, trainer.strategy.root_device)

    def _new_scorer(self, gan: GAN, device: torch.device) -> Scorer:
        kind = "feature"
        real = self._real
        extractor = self._metrics
        if isinstance(extractor, str):
            kind = extractor
            if real.is_floating_point():
                check_samples(extent(real), gan.sample_range, "the real images", "Scoring")
            real = as_rgb(real, gan.sample_range or USUAL_RANGE)
            if kind == "proxy":
                extractor = proxy_from(proxy_weights(real, self._labels, fingerprint([real]), device))
            else:
                extractor = pretrained(kind, self._weights, _WITHOUT_INCEPTION)
        scorer = Scorer(kind, extractor, device, self._batch_size, self._extra)
        with blaming("Scoring's batch_size"):
            scorer.compare_with(real)
        scorer.check_memory(self._samples, sampler_of(gan).latent_size, "Scoring's samples")
        return scorer

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        assert self._scorer is not None
        gan = as_gan(pl_module, self)
        if self.scores and (gan.iteration == 0 or gan.iteration < self.scores[-1].iteration):
            warnings.warn("Scoring's scores were those of another run, so its list starts again", stacklevel=1)
            self.scores = []
        names = [f"{metric_name(self._scorer.kind, measure)}/{kind}" for measure in MEASURES for kind in WEIGHTS]
        self._monitors.hold(trainer, names, self._every, gan.iteration)
        self._awaits_first_batch = True

    def on_train_batch_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule, batch: Any, *_: Any) -> None:
        """The start is scored here, since the first batch shows the samples' range and a size that fits."""
        if not self._awaits_first_batch:
            return
        self._awaits_first_batch = False
        gan = as_gan(pl_module, self)
        real = real_samples(gan, batch)
        note_batch_size(gan, len(real))
        if isinstance(self._metrics, str):
            check_samples(extent(real), gan.sample_range, "the training samples", "Scoring")
        # A conditional GAN may not know yet which labels there are.
        if gan.iteration == 0 and (gan.conditional is False or gan.labels is not None):
            self.evaluate(gan)

    def on_train_batch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule, *_: Any) -> None:
        gan = as_gan(pl_module, self)
        if gan.between_iterations and (gan.iteration % self._every == 0 or gan.iteration == gan.total):
            self.evaluate(gan)

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self.evaluate(as_gan(pl_module, self))

    def teardown(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        self._is_only_evaluating = False
        self._monitors.release()

    def on_exception(self, trainer: pl.Trainer, pl_module: pl.LightningModule, exception: BaseException) -> None:
        self._monitors.release()

    def evaluate(self, gan: GAN) -> list[Score]:
        """Score and log this iteration, unless that is done. All ranks must call this."""
        if self.scores and self.scores[-1].iteration == gan.iteration:
            return []
        new = []
        with blaming("Scoring's samples or batch_size"):
            for scored in score_kinds(gan, self._scorer, self._samples, self._last_iterate):
                new += scored.scores
        self._warn_of_few_conditions(gan)
        self.scores += new
        log_scores(gan, new)
        # The untrained weights are no candidate for the best, and no mark to beat.
        if gan.iteration > 0:
            self._monitors.notify(gan.trainer)
        return new

    def _warn_of_few_conditions(self, gan: GAN) -> None:
        labels = gan.labels
        if labels is not None and has_thinned_labels(gan) and len(labels) < min(self._samples, _FEW_CONDITIONS):
            warnings.warn(
                f"the conditions are large, so the GAN keeps only {len(labels)} of them, and all {self._samples:,} "
                "scored samples are drawn from those; give GAN more of them as labels=",
                stacklevel=1,
            )

    def state_dict(self) -> dict[str, Any]:
        return {"scores": [list(score) for score in self.scores]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        # Validating an earlier checkpoint must not cut the list of a finished fit short.
        if not (self._is_only_evaluating and self.scores):
            self.scores = [Score(*row) for row in state_dict["scores"]]


def _check_images(real: Tensor) -> None:
    as_rgb(real[:1])
    if real.dtype == torch.uint8:
        return
    low, high = extent(real)
    if not real.is_floating_point() or max(-low, high) > 1 + _ROUNDING:
        raise InputError(
            f"the real images must be uint8, or floats in [−1, 1] like the generator's; got {real.dtype} from "
            f"{low:g} to {high:g}. If the generator has another range, pass uint8, and give GAN its sample_range."
        )

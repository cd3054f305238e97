"""The callback that scores each kind of a GAN's weights."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from fogda_torch._common.checks import FogdaWarning, InputError, one_of, whole
from fogda_torch._common.memory import explaining_out_of_memory
from fogda_torch._common.tensors import as_tensor
from fogda_torch._disk.storage import fingerprint
from fogda_torch.gan import GAN
from fogda_torch.gan.internal import (
    USUAL_RANGE,
    WEIGHTS,
    Monitors,
    as_gan,
    check_samples,
    has_thinned_labels,
    note_batch_size,
    pl,
    real_samples,
    sampler_of,
    value_range,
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
_FEW_CONDITIONS = 1000  # samples that are drawn from fewer are worth a warning
_PUBLISHED_SAMPLES = 50_000  # as FID and IS are reported
_QUICK_SAMPLES = 5_000


class Scoring(pl.Callback):
    """A Lightning callback that scores the samples of a `GAN` against real ones while it trains.

    It scores the last weights and each of `Averaging`'s averages: at the start, every `every` iterations, and at the
    end. An extractor turns the samples into features. With μ and Σ their mean and covariance, over the generated
    samples (g) and the real ones (r), the main score is the Fréchet distance, of which lower is better:

        d² = ‖μ_g − μ_r‖² + tr(Σ_g + Σ_r − 2·√(Σ_g·Σ_r))

    An extractor that also gives class probabilities p, as `inception` and `proxy` do, adds the Inception score, of
    which higher is better. It is the mean over ten splits of the samples x of

        exp(mean KL(p(y | x) ‖ p(y)))

    Only Inception's scores have the published names `fid`, `is`, `kid`, `precision` and `recall`. The others cannot
    be compared with those, and begin with their extractor's name, as `efficientnet_fd` and `proxy_is` do. With a
    function of your own they begin with `feature`, as in `feature_fd`.

    The scores are logged as `METRIC/KIND`, such as `fid/ema`. An `EarlyStopping` or a `ModelCheckpoint` that monitors
    one acts once on each score after the start, with the weights that earned it. Every scoring draws the same
    latents, works in full float32, and leaves the training trajectory as it is.

    Args:
        real: the real samples, as a tensor or an array. The built-in extractors need images (N, 1 or 3, H, W), as
            uint8 or as floats in the GAN's `sample_range`, which must then lie within [−1, 1]. A function of your
            own may take any samples.
        labels: the classes of `real`, which the `proxy` classifier learns. Without them it learns rotations.
        metrics: the extractor. `"inception"` gives FID and IS, and downloads its weights once. `"efficientnet"` has
            ImageNet's features too, and needs no download. `"proxy"` is a small classifier that is trained on
            `real`. Or pass a function from a batch of samples to their features (N, F), or to their features and
            logits.
        extra: further measures: any of `"kid"` and `"precision_recall"`.
        every: the iterations between two scorings.
        samples: how many to draw for each score, at least 20. By default 50,000 for `"inception"`, and else 5,000.
        batch_size: the extractor's. The generator gets batches of the size that it trains on.
        weights: a file or URL with the Inception weights, in place of the usual download.
        last_iterate: whether to score fOGDA's z as well, as the kind `last_z`.

    Attributes:
        scores: every score so far, as named tuples `(iteration, weights, metric, value)`, where `weights` is the kind,
            such as `"last"` or `"ema"`. Lightning's checkpoints keep the list.

    Raises:
        ValueError: for a bad argument. Once the `Trainer` starts, also if its module is no `GAN`, if the Inception
            weights cannot be had, or if there is not enough memory.
        FloatingPointError: during a scoring, if the samples or their features are not finite.

    Examples:
        Points in the plane serve as their own features.

        >>> import pytorch_lightning as pl
        >>> from fogda_torch.gan import GAN
        >>> from fogda_torch.metrics import Scoring
        >>> real = torch.randn(64, 2)
        >>> loader = torch.utils.data.DataLoader(real, batch_size=16)
        >>> gan = GAN(torch.nn.Linear(4, 2), torch.nn.Linear(2, 1), latent_dim=4)
        >>> scoring = Scoring(real, metrics=lambda samples: samples, every=2, samples=100)
        >>> trainer = pl.Trainer(max_steps=3, callbacks=[scoring], barebones=True)
        >>> trainer.fit(gan, loader)
        >>> for score in scoring.scores:
        ...     print(score.iteration, score.weights, score.metric)
        0 last feature_fd
        2 last feature_fd
        3 last feature_fd

    References:
        Heusel et al., GANs Trained by a Two Time-Scale Update Rule Converge to a Local Nash Equilibrium, NeurIPS 2017.

        Salimans et al., Improved Techniques for Training GANs, NeurIPS 2016.

        Bińkowski et al., Demystifying MMD GANs, ICLR 2018.

        Kynkäänniemi et al., Improved Precision and Recall Metric for Assessing Generative Models, NeurIPS 2019.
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
        self._weights = str(weights) if weights else None
        if isinstance(extra, str):
            extra = [extra]
        self._extra = [one_of("each of extra", name, EXTRAS) for name in extra]
        if samples is None:
            samples = _PUBLISHED_SAMPLES if metrics == "inception" else _QUICK_SAMPLES
        self._samples = whole("samples", samples, least=FEWEST_SAMPLES)
        self._every = whole("every", every)
        self._batch_size = whole("batch_size", batch_size)
        self._last_iterate = last_iterate

        self.scores: list[Score] = []
        self._scorer: Scorer | None = None
        self._monitors = Monitors()
        self._awaits_first_batch = False
        self._is_only_evaluating = False

    def evaluate(self, gan: GAN) -> list[Score]:
        """Score and log the GAN as it is now, unless this iteration has been scored.

        The callback does this by itself. Call it for a score at another time, once the `Trainer` has started. With
        several ranks, all must call it.

        Args:
            gan: the module that is being trained.

        Returns:
            The rows that this has added to `scores`.
        """
        if self.scores and self.scores[-1].iteration == gan.iteration:
            return []
        new = []
        with explaining_out_of_memory("Scoring's samples or batch_size"):
            for scored in score_kinds(gan, self._scorer, self._samples, self._last_iterate):
                new += scored.scores
        self._warn_of_few_conditions(gan)
        self.scores += new
        log_scores(gan, new)
        # The untrained weights are no candidate for the best, and no mark to beat.
        if gan.iteration > 0:
            self._monitors.notify(gan.trainer)
        return new

    # Lightning's hooks, in the order of a fit.

    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        """Load the extractor and pass the real samples through it, the first time."""
        gan = as_gan(pl_module, self)
        self._is_only_evaluating = stage != "fit"
        if self._scorer is None:
            self._scorer = self._new_scorer(gan, trainer.strategy.root_device)

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        """Drop the scores of another run, and take over the callbacks that monitor a score."""
        gan = as_gan(pl_module, self)
        if self._has_scores_of_another_run(gan):
            warnings.warn(
                "Scoring's scores were those of another run, so its list starts again", FogdaWarning, stacklevel=1
            )
            self.scores = []
        self._monitors.hold(trainer, self._logged_names(), self._every, gan.iteration)
        self._awaits_first_batch = True

    def on_train_batch_start(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, batch: object, *_: object
    ) -> None:
        """Score the start, once the first batch has shown the samples' range and a batch size that fits."""
        if not self._awaits_first_batch:
            return
        self._awaits_first_batch = False
        gan = as_gan(pl_module, self)
        real = real_samples(gan, batch)
        note_batch_size(gan, len(real))
        if isinstance(self._metrics, str):
            check_samples(value_range(real), gan.sample_range, "the training samples", "Scoring")
        # A conditional GAN may not know yet which labels there are.
        can_draw = gan.conditional is False or gan.labels is not None
        if gan.iteration == 0 and can_draw:
            self.evaluate(gan)

    def on_train_batch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule, *_: object) -> None:
        """Score every `every` iterations, and the last one."""
        gan = as_gan(pl_module, self)
        if not gan.between_iterations:
            return
        if gan.iteration % self._every == 0 or gan.iteration == gan.total:
            self.evaluate(gan)

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        """Score the end, also of a fit that has stopped early."""
        self.evaluate(as_gan(pl_module, self))

    def teardown(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        """Give the callbacks that monitor a score back to Lightning."""
        self._is_only_evaluating = False
        self._monitors.release()

    def on_exception(self, trainer: pl.Trainer, pl_module: pl.LightningModule, exception: BaseException) -> None:
        """Give them back after a failure too, when Lightning calls no `teardown`."""
        self._monitors.release()

    def state_dict(self) -> dict[str, list[list[int | str | float]]]:
        """What a checkpoint keeps: the `scores`, each as a plain list."""
        return {"scores": [list(score) for score in self.scores]}

    def load_state_dict(self, state_dict: dict[str, list[list[int | str | float]]]) -> None:
        """Take the `scores` of a checkpoint."""
        # Validating an earlier checkpoint must not cut the list of a finished fit short.
        if self._is_only_evaluating and self.scores:
            return
        self.scores = [Score._make(row) for row in state_dict["scores"]]

    # Their steps.

    def _new_scorer(self, gan: GAN, device: torch.device) -> Scorer:
        if isinstance(self._metrics, str):
            kind = self._metrics
            real = self._real_images(gan)
            extractor: Extractor = self._built_in_extractor(kind, real, device)
        else:
            kind = "feature"
            real = self._real
            extractor = self._metrics
        scorer = Scorer(kind, extractor, device, self._batch_size, self._extra)
        with explaining_out_of_memory("Scoring's batch_size"):
            scorer.compare_with(real)
        scorer.check_memory(self._samples, sampler_of(gan).latent_size, "Scoring's samples")
        return scorer

    def _real_images(self, gan: GAN) -> Tensor:
        """The real samples as the built-in extractors take them: (N, 3, H, W) uint8."""
        if self._real.is_floating_point():
            check_samples(value_range(self._real), gan.sample_range, "the real images", "Scoring")
        return as_rgb(self._real, gan.sample_range or USUAL_RANGE)

    def _built_in_extractor(self, kind: str, real: Tensor, device: torch.device) -> nn.Module:
        if kind == "proxy":
            return proxy_from(proxy_weights(real, self._labels, fingerprint([real]), device))
        return pretrained(kind, self._weights, _WITHOUT_INCEPTION)

    def _has_scores_of_another_run(self, gan: GAN) -> bool:
        if not self.scores:
            return False
        return gan.iteration == 0 or gan.iteration < self.scores[-1].iteration

    def _logged_names(self) -> list[str]:
        """Every name under which a score of this extractor may be logged."""
        assert self._scorer is not None
        names = []
        for measure in MEASURES:
            metric = metric_name(self._scorer.kind, measure)
            names += [f"{metric}/{kind}" for kind in WEIGHTS]
        return names

    def _warn_of_few_conditions(self, gan: GAN) -> None:
        labels = gan.labels
        if labels is None or not has_thinned_labels(gan):
            return
        if len(labels) < min(self._samples, _FEW_CONDITIONS):
            warnings.warn(
                f"the conditions are large, so the GAN keeps only {len(labels)} of them, and all {self._samples:,} "
                "scored samples are drawn from those; give GAN more of them as labels=",
                FogdaWarning,
                stacklevel=1,
            )


def _check_images(real: Tensor) -> None:
    """Raise an `InputError` unless the built-in extractors can take these samples."""
    as_rgb(real[:1])  # which checks the shape
    if real.dtype == torch.uint8:
        return
    low, high = value_range(real)
    if not real.is_floating_point() or max(-low, high) > 1 + _ROUNDING:
        raise InputError(
            f"the real images must be uint8, or floats in [−1, 1] like the generator's; got {real.dtype} from "
            f"{low:g} to {high:g}. If the generator has another range, pass uint8, and give GAN its sample_range."
        )

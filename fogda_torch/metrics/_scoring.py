"""The callback that scores each kind of a generator's weights."""

import warnings
from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor, nn

from fogda_torch._common.checks import FogdaWarning, InputError, whole
from fogda_torch._common.memory import explaining_out_of_memory
from fogda_torch._common.tensors import as_tensor
from fogda_torch.gan import GAN, Adversarial
from fogda_torch.gan.internal import (
    USUAL_RANGE,
    WEIGHTS,
    Monitors,
    Range,
    as_range,
    check_samples,
    has_thinned_labels,
    note_batch_size,
    pl,
    ranks_of,
    real_samples,
    rescaled,
    sampler_of,
    value_range,
    warn_if_ambiguous,
)
from fogda_torch.metrics._extractors import (
    Extractor,
    as_rgb,
    check_image_shape,
    checked_choice,
    pretrained,
    trained_proxy,
)
from fogda_torch.metrics._kinds import ScoreSnapshot, log_scores, on_latents, score_kinds
from fogda_torch.metrics._outputs import Outputs, own_randomness
from fogda_torch.metrics._scorer import Numbered, Scorer
from fogda_torch.metrics._table import MEASURES, MIN_SAMPLES, Score, checked_extras, metric_name

_ROUNDING = 0.01  # by which real images may leave their range
_FEW_CONDITIONS = 1000  # sampling from fewer distinct conditions gives a warning
_PUBLISHED_SAMPLES = 50_000  # as FID, IS and FD-DINOv2 are reported
_QUICK_SAMPLES = 5_000


class Scoring(pl.Callback):
    """A Lightning callback that compares a generator's samples with real ones while it trains.

    A `GAN` is sampled on its own latents. For any other `Adversarial`, give `inputs`, and `generate` if needed.

    It scores the last weights and each of `Averaging`'s averages: at the start, every `every` iterations, and at the
    end. A feature extractor turns the samples into features. With μ and Σ their mean and covariance, over the generated
    samples (g) and the real ones (r), the main score is the Fréchet distance, of which lower is better:

        d² = ‖μ_g − μ_r‖² + tr(Σ_g + Σ_r − 2·√(Σ_g·Σ_r))

    An extractor that also gives class probabilities p, as `inception` and `proxy` do, adds the Inception score, of
    which higher is better. It is the mean over ten splits of the samples x of

        exp(mean KL(p(y | x) ‖ p(y)))

    Only Inception's scores have the published names `fid`, `is`, `kid`, `precision` and `recall`. The others cannot
    be compared with those, and begin with their extractor's name, as `efficientnet_fd` and `proxy_is` do.
    `dinov2_fd` is the published FD-DINOv2. With a function of your own they begin with `feature`, as in `feature_fd`.

    The scores are logged as `METRIC/KIND`, such as `fid/ema`. An `EarlyStopping` or a `ModelCheckpoint` that monitors
    one acts once on each score after the start, with the weights that were scored. Every scoring uses the same
    latents or reads the same inputs, works in full float32, and leaves the training trajectory as it is. A
    `ModelCheckpoint` whose `every_n_train_steps` is a multiple of `every` keeps its own interval.

    Args:
        real: the real samples, as a tensor or an array. The built-in extractors need images (N, 1 or 3, H, W), as
            uint8 or as floats in `sample_range`. A function of your own may take any samples.
        labels: the classes of `real`, which the `proxy` classifier learns. Without them it learns rotations.
        metrics: the extractor. `"inception"` gives FID and IS. `"dinov2"` gives FD-DINOv2, and `"dinov2_small"` the
            same distance from a network that a CPU can afford; both need the `dinov2` extra. These three download
            their weights once. `"efficientnet"` has ImageNet's features, and needs no download. `"proxy"` is a
            small classifier that is trained on `real`. Or pass a function from a batch of samples to their
            features (N, F), or to their features and logits.
        extra: further metrics: any of `"kid"` and `"precision_recall"`.
        every: the iterations between two scorings.
        samples: how many to generate each time, at least 20. By default all of `inputs`; without those, 50,000
            for `"inception"` and `"dinov2"`, and else 5,000.
        batch_size: the extractor's. A GAN's generator gets batches of the size that it trains on.
        weights: in place of the download, a file or URL with Inception's weights, or a folder with DINOv2's.
        last_iterate: whether to score fOGDA's z as well, as the kind `last_z`.
        inputs: what the generator is scored on: a DataLoader, a list of batches, or a tensor. Give every rank the same
            inputs, with no `DistributedSampler`. The batches are split among the ranks.
        generate: `generate(G, batch)` returns the samples for one batch of `inputs`, which is on the module's device.
            G is a snapshot of the generator. By default it is `G(batch)`.
        sample_range: with `inputs`, the values of black and of white in float images; by default (−1, 1). A `GAN` has
            a `sample_range` of its own.

    Attributes:
        scores: every score so far, as named tuples `(iteration, weights, metric, value)`, where `weights` is the kind,
            such as `"last"` or `"ema"`. Lightning's checkpoints keep the list.

    Raises:
        ValueError: for a bad argument. Once the `Trainer` starts, also if its module needs `inputs`, if the extractor's
            weights cannot be loaded, or if there is not enough memory.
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

        A model that maps one image to another takes them from a loader:

        >>> pairs = [{"blurred": x / 2, "sharp": x} for x in real]
        >>> inputs = torch.utils.data.DataLoader(pairs, batch_size=16)
        >>> scoring = Scoring(real, metrics=lambda x: x, inputs=inputs, generate=lambda G, batch: G(batch["blurred"]))

    References:
        Heusel et al., GANs Trained by a Two Time-Scale Update Rule Converge to a Local Nash Equilibrium, NeurIPS 2017.

        Salimans et al., Improved Techniques for Training GANs, NeurIPS 2016.

        Bińkowski et al., Demystifying MMD GANs, ICLR 2018.

        Kynkäänniemi et al., Improved Precision and Recall Metric for Assessing Generative Models, NeurIPS 2019.

        Stein et al., Exposing Flaws of Generative Model Evaluation Metrics and Their Unfair Treatment of Diffusion
        Models, NeurIPS 2023.
    """

    # Also of a callback that was pickled without them.
    _outputs: Outputs | None = None
    _sample_range: Range | None = None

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
        inputs: Iterable[object] | None = None,
        generate: Callable[..., Tensor] | None = None,
        sample_range: Sequence[float] | None = None,
    ) -> None:
        warn_if_ambiguous()
        self._metrics = checked_choice(metrics, weights)
        self._weights = str(weights) if weights else None
        self._extra = checked_extras(extra)
        if inputs is None and (generate is not None or sample_range is not None):
            raise InputError("generate and sample_range go with inputs; a GAN needs neither, and has its own range")
        self._sample_range = None if sample_range is None else as_range("sample_range", sample_range)
        self._real = as_tensor(real, "the real samples must be a tensor or an array").detach()
        self._labels = None if labels is None else as_tensor(labels, "the labels must be numbers")
        if not callable(metrics):
            _check_images(self._real, self._sample_range or USUAL_RANGE)
        if samples is not None:
            samples = whole("samples", samples, least=MIN_SAMPLES)
        self._samples = samples or (_PUBLISHED_SAMPLES if metrics in ("inception", "dinov2") else _QUICK_SAMPLES)
        self._every = whole("every", every)
        self._batch_size = whole("batch_size", batch_size)
        self._last_iterate = last_iterate
        self._outputs = None if inputs is None else Outputs(inputs, generate, samples, self._batch_size)

        self.scores: list[Score] = []
        self._scorer: Scorer | None = None
        self._monitors = Monitors()
        self._awaits_first_batch = False
        self._is_only_evaluating = False

    def evaluate(self, gan: Adversarial) -> list[Score]:
        """Score and log the module as it is now, unless this iteration has been scored.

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
        # A snapshot may read a loader too, for its batch-norm statistics.
        with explaining_out_of_memory("Scoring's samples or batch_size"), own_randomness(gan.device):
            for scored in score_kinds(gan, self._way_to_score(gan), self._last_iterate):
                new += scored.scores
        self.scores += new
        log_scores(gan, new)
        # The untrained weights must not count as the best so far, so the monitors do not see them.
        if gan.iteration > 0:
            self._monitors.notify(gan.trainer)
        return new

    # Lightning's hooks, in the order of a fit.

    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        """Load the extractor and pass the real samples through it, the first time."""
        module = self._checked(pl_module)
        self._is_only_evaluating = stage != "fit"
        if self._scorer is None:
            self._scorer = self._new_scorer(module, trainer.strategy.root_device)

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        """Drop the scores of another run, and take over the callbacks that monitor a score."""
        module = self._checked(pl_module)
        if self._outputs is not None:
            self._outputs.check_apart_from_training(trainer)
        if self._has_scores_of_another_run(module):
            warnings.warn(
                "Scoring's scores were those of another run, so its list starts again", FogdaWarning, stacklevel=1
            )
            self.scores = []
        self._monitors.hold(trainer, self._logged_names(), self._every, module.iteration)
        self._awaits_first_batch = True

    def on_train_batch_start(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, batch: object, *_: object
    ) -> None:
        """Score the start, once the first batch has shown a GAN's range of samples and a batch size that fits."""
        if not self._awaits_first_batch:
            return
        self._awaits_first_batch = False
        module = self._checked(pl_module)
        can_sample = True
        if isinstance(module, GAN):
            real = real_samples(module, batch)
            note_batch_size(module, len(real))
            if isinstance(self._metrics, str):
                check_samples(value_range(real), module.sample_range, "the training samples", "Scoring")
            # A conditional GAN may not know yet which labels there are.
            can_sample = module.conditional is False or module.labels is not None
        if module.iteration == 0 and can_sample:
            self.evaluate(module)

    def on_train_batch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule, *_: object) -> None:
        """Score every `every` iterations, and the last one."""
        module = self._checked(pl_module)
        if not module.between_iterations:
            return
        if module.iteration % self._every == 0 or module.iteration == module.total:
            self.evaluate(module)

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        """Score the end, also of a fit that has stopped early."""
        self.evaluate(self._checked(pl_module))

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

    def _checked(self, module: pl.LightningModule) -> Adversarial:
        name = type(module).__name__
        if not isinstance(module, Adversarial):
            raise InputError(
                f"Scoring works with GAN or Adversarial, not with {name}; call fogda_torch.metrics.score on its samples"
            )
        if self._outputs is None and not isinstance(module, GAN):
            raise InputError(
                f"{name} is not a GAN, so Scoring must be told what its generator takes; pass inputs=loader and "
                "generate=lambda G, batch: G(...)"
            )
        return module

    def _stated_range(self, module: Adversarial) -> Range | None:
        return self._sample_range or (module.sample_range if isinstance(module, GAN) else None)

    def _new_scorer(self, module: Adversarial, device: torch.device) -> Scorer:
        real = self._real
        if isinstance(self._metrics, str):
            kind = self._metrics
            if real.is_floating_point():
                check_samples(value_range(real), self._stated_range(module), "the real images", "Scoring")
            real = as_rgb(real, self._stated_range(module) or USUAL_RANGE)
            extractor: Extractor = (
                trained_proxy(real, self._labels, device) if kind == "proxy" else pretrained(kind, self._weights)
            )
        else:
            kind = "feature"
            extractor = self._metrics
        scorer = Scorer(kind, extractor, device, self._batch_size, self._extra)
        with explaining_out_of_memory("Scoring's batch_size"):
            scorer.compare_with(real)
        if self._outputs is None:
            assert isinstance(module, GAN)
            scorer.check_memory(self._samples, sampler_of(module).latent_size, "Scoring's samples")
        return scorer

    def _way_to_score(self, module: Adversarial) -> ScoreSnapshot:
        scorer = self._scorer
        outputs = self._outputs
        if outputs is None:
            assert isinstance(module, GAN)
            score_snapshot = on_latents(module, scorer, self._samples)
            self._warn_of_few_conditions(module)
            return score_snapshot

        def on_inputs(generator: nn.Module) -> dict[str, float]:
            assert scorer is not None
            batches: Numbered = outputs.of(generator, module)
            if isinstance(self._metrics, str):
                batches = _in_usual_range(batches, self._stated_range(module), is_trained=module.iteration > 0)
            with outputs.in_fixed_order(module.device):  # so that each kind of weights gets the same inputs
                return scorer.score_batches(batches, ranks_of(module), fewest=MIN_SAMPLES)

        return on_inputs

    def _has_scores_of_another_run(self, module: Adversarial) -> bool:
        if not self.scores:
            return False
        return module.iteration == 0 or module.iteration < self.scores[-1].iteration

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
                "scored samples are conditioned on those; give GAN more of them as labels=",
                FogdaWarning,
                stacklevel=1,
            )


def _in_usual_range(batches: Numbered, stated: Range | None, is_trained: bool) -> Numbered:
    """The images as the scorer takes them. An untrained generator's values say nothing about its range."""
    for position, images in batches:
        if images.dtype != torch.uint8:
            if position == 0 and is_trained:
                check_samples(value_range(images), stated, "the generated images", "Scoring")
            images = rescaled(images, stated or USUAL_RANGE, USUAL_RANGE)
        yield position, images


def _check_images(real: Tensor, allowed: Range) -> None:
    """Raise an `InputError` unless the built-in extractors can take these samples."""
    check_image_shape(real, "the real samples")
    if real.dtype == torch.uint8:
        return
    low, high = value_range(real)
    black, white = allowed
    slack = _ROUNDING * (white - black) / 2
    if not (real.is_floating_point() and black - slack <= low <= high <= white + slack):
        raise InputError(
            f"the real images must be uint8, or floats in [{black:g}, {white:g}] like the generator's; got "
            f"{real.dtype} from {low:g} to {high:g}. For another range, pass uint8, and set sample_range."
        )

"""The callback that scores each kind of a GAN's weights."""

from collections.abc import Sequence
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor, nn

from fogda_torch._checks import InputError, one_of, whole
from fogda_torch._ranks import Ranks
from fogda_torch._storage import fingerprint
from fogda_torch._tensors import as_tensor
from fogda_torch.gan._logging import log_values
from fogda_torch.gan._module import GAN, as_gan
from fogda_torch.metrics._proxy import proxy_from, proxy_weights
from fogda_torch.metrics._scorer import Extractor, Scorer, as_rgb, pretrained
from fogda_torch.metrics._table import EXTRACTORS, EXTRAS, FEWEST_SAMPLES, Score


class Scoring(Callback):
    """Scores the last weights and each average at the start, every `every` iterations and at the end.

    The scores are logged as `METRIC/KIND`, such as `fid/ema`, which `ModelCheckpoint` can monitor. Scoring
    leaves the training trajectory as it is.

    Args:
        real: images (N, 1 or 3, H, W), as uint8 or in [−1, 1]; with an extractor of your own, any samples.
        labels: what the `proxy` classifier learns; without them it learns rotations.
        metrics: `inception`, `efficientnet`, `proxy`, or a function from samples to features (N, F), whose
            Fréchet distance is `feature_fd`.
        extra: any of `kid` and `precision_recall`.
        samples: how many to draw; by default 50,000 for `inception`, and else 5,000.
        weights: a file or URL with the Inception weights.
        last_iterate: score fOGDA's z as well.

    Attributes:
        scores: every score so far, as (iteration, weights, metric, value).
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
        self._metrics = metrics if callable(metrics) else one_of("metrics", metrics, EXTRACTORS)
        self._real = as_tensor(real, "the real samples must be a tensor or an array").detach()
        self._labels = None if labels is None else as_tensor(labels, "the labels must be numbers")
        if not callable(metrics):
            _check_images(self._real)
        if weights is not None and metrics != "inception":
            raise InputError("weights are those of Inception, and would be ignored with other metrics")
        self._extra = [one_of("each of extra", name, EXTRAS) for name in ([extra] if isinstance(extra, str) else extra)]
        usual = 50_000 if metrics == "inception" else 5_000
        self._samples = whole("samples", usual if samples is None else samples, least=FEWEST_SAMPLES)
        self._every, self._batch_size = whole("every", every), whole("batch_size", batch_size)
        self._weights, self._last_iterate = weights and str(weights), last_iterate
        self._scorer: Scorer | None = None
        self.scores: list[Score] = []

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        gan, device = as_gan(pl_module, self), trainer.strategy.root_device
        if self._scorer is None:
            kind, real, extractor = ("feature", self._real, self._metrics)
            if isinstance(self._metrics, str):
                kind, real = self._metrics, as_rgb(self._real)
                if kind == "proxy":
                    extractor = proxy_from(proxy_weights(real, self._labels, fingerprint([real]), device))
                else:
                    extractor = pretrained(kind, self._weights)
            assert callable(extractor)
            self._scorer = Scorer(kind, extractor, device, self._batch_size, self._extra)
            self._scorer.compare_with(real)
            self._scorer.check_memory(self._samples, gan.latent_dim, "samples")

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        gan = as_gan(pl_module, self)
        # Before its first batch, a conditional GAN may not know which labels there are.
        if gan.iteration == 0 and (gan.conditional is False or gan.labels is not None):
            self.evaluate(gan)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        gan = as_gan(pl_module, self)
        if gan.between_iterations and self._is_due(gan):
            self.evaluate(gan)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.evaluate(as_gan(pl_module, self))

    def evaluate(self, gan: GAN) -> list[Score]:
        """Score and log this iteration, unless that is done. All ranks must call this."""
        if self._is_scored(gan):
            return []
        new = []
        for kind in (kind for kind in gan.weights() if kind != "last_z" or self._last_iterate):
            # Before the first step, all kinds are the same weights.
            if gan.iteration > 0 or kind == "last":
                generator = gan.snapshot(kind)
                values = self._score(gan, generator)
            self._on_snapshot(gan, kind, generator)
            new += [Score(gan.iteration, kind, metric, value) for metric, value in values.items()]
        self.scores += new
        if new:
            log_values(gan.trainer, {f"{s.metric}/{s.weights}": s.value for s in new}, gan.iteration)
        return new

    def _is_due(self, gan: GAN) -> bool:
        return gan.iteration % self._every == 0 or gan.iteration == gan.total

    def _is_scored(self, gan: GAN) -> bool:
        return bool(self.scores) and self.scores[-1].iteration == gan.iteration

    def _score(self, gan: GAN, generator: nn.Module) -> dict[str, float]:
        if self._scorer is None:
            return {}
        drawing = (generator, gan.latent_dim, gan.labels, self._samples, gan.seed)
        return self._scorer.score_generator(*drawing, Ranks(gan.trainer.world_size), self._between_batches)

    def _on_snapshot(self, gan: GAN, kind: str, generator: nn.Module) -> None:
        """For a subclass that also uses the generators."""

    def _between_batches(self) -> None:
        """For a subclass that may have to stop."""

    def state_dict(self) -> dict[str, Any]:
        return {"scores": [list(score) for score in self.scores]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.scores = [Score(*row) for row in state_dict["scores"]]


def _check_images(real: Tensor) -> None:
    as_rgb(real[:1])
    if real.dtype != torch.uint8 and not (real.is_floating_point() and real.min() >= -1.01 and real.max() <= 1.01):
        found = f"{real.dtype} from {real.min():g} to {real.max():g}"
        raise InputError(f"the real images must be uint8, or floats in [−1, 1] like the generator's; got {found}")

"""Scores of samples against real ones, from one streamed pass through a feature extractor."""

import sys
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from fogda_torch._common.checks import InputError
from fogda_torch._common.devices import full_float32
from fogda_torch._common.memory import require_memory
from fogda_torch._common.ranks import Ranks
from fogda_torch._common.seeding import CPU, derived_seed, reseeded, seeded_generator
from fogda_torch._disk.storage import cached, fingerprint
from fogda_torch.gan.internal import USUAL_RANGE, Range, Sampler, is_built_in, rescaled, to_uint8
from fogda_torch.metrics._measures import EXTRA_MEASURES, NEIGHBOURS, frechet_distance, inception_score
from fogda_torch.metrics._summary import Summary, Sums
from fogda_torch.metrics._table import EXTRACTORS, metric_name

# From a batch of samples to their features, or to their features and logits.
Extractor = Callable[[Tensor], Tensor | Sequence[Tensor]]
# From a slice of a set to those samples.
Draw = Callable[[slice], Tensor]

# Of a larger real set, the features of this many are kept for the extra measures.
_MOST_REAL = 50_000
_INCEPTION_LOGITS = 1008
_COPIES_OF_LOGITS = 5  # in float32's worth, while the Inception score is computed
_FLOAT32_BYTES = 4


class _Extracted(NamedTuple):
    features: Tensor  # (N, F)
    logits: Tensor | None  # (N, classes)


def pretrained(kind: str, weights: str | None = None, fix: str = "") -> nn.Module:
    """The extractor `inception` or `efficientnet`. `weights` and `fix` are for the first, as `inception` takes them."""
    # Each is imported only when it is asked for, since the imports are slow.
    if kind == "inception":
        from fogda_torch.metrics._inception import inception

        return inception(weights, fix)
    from fogda_torch.metrics._efficientnet import EfficientNetFeatures

    return EfficientNetFeatures()


class Scorer:
    """Scores samples against a real set. Call `compare_with` or `compare_with_file` first, to give it that set.

    Args:
        kind: one of `EXTRACTORS`, which are given uint8 RGB images; or any other word, for a user's extractor,
            which is given the samples as they are.
        extractor: gives features, or features and logits.
        device: where the extractor works.
        batch_size: how many samples it gets at a time.
        extra: keys of `EXTRA_MEASURES`.
    """

    def __init__(
        self, kind: str, extractor: Extractor, device: torch.device, batch_size: int, extra: Sequence[str] = ()
    ) -> None:
        self.kind = kind
        self.extractor = extractor
        self._extra = list(extra)
        self._device = device
        self._batch_size = batch_size
        self._built_in = kind in EXTRACTORS
        self._fingerprint = ""  # of a built-in extractor's weights
        if isinstance(extractor, nn.Module):
            extractor.to(device).eval()
            if self._built_in:
                self._fingerprint = _fingerprint_of(extractor)

    def compare_with(self, real: Tensor, identity: str = "", use_cache: bool = True) -> None:
        """Take these samples as the real set. `identity` is their fingerprint, if that is known."""
        fewest = NEIGHBOURS + 1 if "precision_recall" in self._extra else 2
        if len(real) < fewest:
            raise InputError(f"{len(real)} real samples are too few to score against")
        self._reference = identity or fingerprint([real])

        def summarise() -> Summary:
            if use_cache:
                print("Computing the real samples' statistics, once for this data.", file=sys.stderr)
            return self._real_summary(real)

        # Nothing tells whether a user's extractor is the one of an earlier run.
        if self._built_in and use_cache:
            content = "features" if self._extra else "statistics"
            self._real = cached(f"{content}-float32-{self._reference}-{self._fingerprint}.pt", summarise)
        else:
            self._real = summarise()

    def compare_with_file(self, path: Path) -> None:
        """Take published statistics for the real set: a .npz file with `mu` and `sigma`, of any float type."""
        mu, sigma = _read_statistics(path)
        black_image = torch.zeros(1, 3, 32, 32, dtype=torch.uint8, device=CPU)
        size = self._extracted(black_image).features.shape[1]
        if mu.shape != (size,) or sigma.shape != (size, size):
            raise InputError(
                f"{path} has mu {tuple(mu.shape)} and sigma {tuple(sigma.shape)}, but the "
                f"{self.kind} extractor has {size} features; published statistics are those of inception"
            )
        if not (mu.isfinite().all() and sigma.isfinite().all()):
            raise InputError(f"{path} holds NaN or infinite values; get a whole copy")
        self._real = {"mu": mu, "sigma": sigma}
        self._reference = fingerprint([mu, sigma])

    def identity(self, samples: int) -> dict[str, Any]:
        """All that scores of so many samples depend on. They can be compared only where it is equal."""
        return {"kind": self.kind, "extractor": self._fingerprint, "real": self._reference, "samples": samples}

    def check_memory(self, samples: int, latent_size: int, setting: str) -> None:
        """Raise an `InputError` that says to lower `setting`, if what is kept of so many samples cannot fit."""
        values_per_sample = latent_size
        if self.kind == "inception":
            values_per_sample += _COPIES_OF_LOGITS * _INCEPTION_LOGITS
        if self._extra:
            values_per_sample += len(self._real["mu"])
        require_memory(samples * values_per_sample * _FLOAT32_BYTES, f"scoring {samples:,} samples", setting)

    def score_generator(
        self,
        generator: nn.Module,
        sampler: Sampler,
        count: int,
        ranks: Ranks | None = None,
        between_batches: Callable[[], None] = lambda: None,
    ) -> dict[str, float]:
        """The scores of `count` of the generator's samples, as `score` gives them.

        The sampler's seed gives the same latents, labels and noise each time.
        """
        latents, labels = sampler.inputs(count, "scores")

        def draw(part: slice) -> Tensor:
            part_labels = None if labels is None else labels[part]
            noise_seed = derived_seed(sampler.seed, "scoring noise", part.start)
            with reseeded(noise_seed, self._device), full_float32(self._device):
                samples = sampler.draw(generator, latents[part], part_labels)
            if self._built_in:
                return rescaled(samples, sampler.sample_range, USUAL_RANGE)
            return samples

        slice_size = None
        if not is_built_in(generator):
            # A user's generator is called on whole batches, so a slice is a number of those.
            batches = max(1, self._batch_size // sampler.batch_size)
            slice_size = batches * sampler.batch_size
        return self.score(count, draw, ranks, between_batches, slice_size)

    def score(
        self,
        count: int,
        draw: Draw,
        ranks: Ranks | None = None,
        between_batches: Callable[[], None] = lambda: None,
        slice_size: int | None = None,
    ) -> dict[str, float]:
        """The scores of a set of samples, by the names of their metrics.

        Args:
            count: the samples in the set.
            draw: gives a slice of them.
            ranks: share the slices, and must all call this.
            between_batches: is called before each slice, and may raise to stop the scoring.
            slice_size: how many are drawn at a time; by default one batch of the extractor.

        Raises:
            Diverged: if a sample or a feature is not finite.
        """
        is_kept = torch.ones(count, dtype=torch.bool, device=CPU) if self._extra else None
        fake = self._summary(
            count,
            draw,
            slice_size or self._batch_size,
            is_kept,
            with_logits=True,
            ranks=ranks or Ranks(),
            between_batches=between_batches,
        )
        values = {"fd": frechet_distance(fake, self._real)}
        if "logits" in fake:
            values["is"] = inception_score(fake["logits"])
        for name in self._extra:
            values |= EXTRA_MEASURES[name](fake["features"], self._real["features"])
        return {metric_name(self.kind, measure): value for measure, value in values.items()}

    def _real_summary(self, real: Tensor) -> Summary:
        is_kept = None
        if self._extra:
            lots = torch.randperm(len(real), generator=seeded_generator(0, "real"), device=CPU)
            is_kept = lots < _MOST_REAL
        return self._summary(
            len(real),
            lambda part: real[part],
            self._batch_size,
            is_kept,
            with_logits=False,
            ranks=Ranks(),
            between_batches=lambda: None,
        )

    @torch.no_grad()
    def _summary(
        self,
        count: int,
        draw: Draw,
        slice_size: int,
        is_kept: Tensor | None,
        *,
        with_logits: bool,
        ranks: Ranks,
        between_batches: Callable[[], None],
    ) -> Summary:
        """One pass over a set, in which only one slice of its samples exists at a time."""
        # One sample shows the sizes, which a rank that gets no slice needs too.
        first = self._extracted(draw(slice(0, 1)).nan_to_num(nan=0, posinf=0, neginf=0))
        logit_size = None
        if with_logits and first.logits is not None:
            logit_size = first.logits.shape[1]
        sums = Sums(count, first.features.shape[1], logit_size, is_kept)

        # In each round every rank takes one slice. All go through all rounds, since `between_batches` may need them.
        is_finite = True
        for round_start in range(0, count, slice_size * ranks.count):
            between_batches()
            start = round_start + ranks.index * slice_size
            if start >= count or not is_finite:
                continue
            part = slice(start, min(start + slice_size, count))
            samples = draw(part)
            is_finite = bool(samples.isfinite().all())
            if is_finite:
                features, logits = self._extracted(samples)
                sums.add(part, features, logits)
            else:
                sums.mark_as_not_finite()
        return sums.summary(ranks)

    @torch.no_grad()
    def _extracted(self, samples: Tensor) -> _Extracted:
        """What the extractor makes of any number of samples, on the CPU."""
        features = []
        logits = []
        for batch in samples.split(self._batch_size):
            with full_float32(self._device):
                inputs = as_rgb(batch) if self._built_in else batch
                output = self.extractor(inputs.to(self._device))
            batch_features, *others = [output] if isinstance(output, Tensor) else output
            features.append(batch_features.reshape(len(batch), -1).cpu())
            if others:
                logits.append(others[0].reshape(len(batch), -1).cpu())
        return _Extracted(torch.cat(features), torch.cat(logits) if logits else None)


def as_rgb(images: Tensor, sample_range: Range = USUAL_RANGE) -> Tensor:
    """Grey or colour images, which are uint8 or floats in `sample_range`, as (N, 3, H, W) uint8."""
    if images.ndim != 4 or images.shape[1] not in (1, 3):
        raise InputError(
            f"the built-in extractors need images (N, 1 or 3, H, W), and the samples have {tuple(images.shape)}; "
            "for other samples, pass a function that gives their features as metrics="
        )
    if images.dtype != torch.uint8:
        images = to_uint8(images, sample_range)
    return images.expand(-1, 3, -1, -1)


def _fingerprint_of(extractor: nn.Module) -> str:
    """That of its weights. One that has rearranged them knows the fingerprint that they had."""
    return getattr(extractor, "fingerprint", "") or fingerprint(extractor.state_dict().values())


def _read_statistics(path: Path) -> tuple[Tensor, Tensor]:
    try:
        with np.load(path, allow_pickle=False) as file:
            mu = file["mu"].astype(np.float64)
            sigma = file["sigma"].astype(np.float64)
    except (KeyError, ValueError, TypeError, AttributeError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{path} must be a .npz file with the numeric arrays mu and sigma") from None
    return torch.from_numpy(mu), torch.from_numpy(sigma)

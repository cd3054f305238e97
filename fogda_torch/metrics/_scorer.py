"""Scores of samples against real ones, from one streamed pass through a feature extractor."""

import sys
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

from fogda_torch._common.checks import InputError
from fogda_torch._common.devices import full_float32
from fogda_torch._common.memory import require_memory
from fogda_torch._common.ranks import Ranks
from fogda_torch._common.seeding import CPU, derived_seed, reseeded, seeded_generator
from fogda_torch._disk.storage import cached, fingerprint
from fogda_torch.gan.internal import USUAL_RANGE, Sampler, described, is_built_in, rescaled
from fogda_torch.metrics._extractors import Extractor, as_rgb
from fogda_torch.metrics._measures import EXTRA_MEASURES, NEIGHBOURS, frechet_distance, inception_score
from fogda_torch.metrics._summary import Summary, Sums, check_count
from fogda_torch.metrics._table import EXTRACTORS, metric_name

# From a slice of a set to those samples.
GetSlice = Callable[[slice], Tensor]
# One rank's batches of a set, each after its position among the batches of all ranks.
Numbered = Iterable[tuple[int, Tensor]]

# Of a larger real set, the features of this many are kept for the extra measures.
_MAX_REAL = 50_000
_INCEPTION_LOGITS = 1008
_COPIES_OF_LOGITS = 5  # in float32's worth, while the Inception score is computed
_FLOAT32_BYTES = 4
# The seconds before a progress bar appears, and between its updates. In a log file, each update stays.
_BAR_IN_TERMINAL = 2
_BAR_IN_LOG = 60


class _Extracted(NamedTuple):
    features: Tensor  # (N, F)
    logits: Tensor | None  # (N, classes)


class Scorer:
    """Scores samples against a real set. Call one of the `compare_with` methods first, to give it that set.

    Args:
        kind: one of `EXTRACTORS`, which are given uint8 RGB images; or any other word, for a user's extractor,
            which is given the samples as they are.
        extractor: gives features, or features and logits.
        device: where the extractor runs.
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
        self._fewest = NEIGHBOURS + 1 if "precision_recall" in self._extra else 2  # samples in a set
        self._fingerprint = ""  # of a built-in extractor's weights
        if isinstance(extractor, nn.Module):
            extractor.to(device).eval()
            if self._built_in:
                self._fingerprint = _fingerprint_of(extractor)

    def compare_with(self, real: Tensor, identity: str = "", use_cache: bool = True) -> None:
        """Take these samples as the real set. `identity` is their fingerprint, if that is known."""
        check_count(len(real), self._fewest, "the real samples")
        self._reference = identity or fingerprint([real])

        def summarise() -> Summary:
            if self._built_in and use_cache:
                print("Computing the real samples' statistics, once for this data.", file=sys.stderr)
            return self._real_summary(real)

        # Nothing tells whether a user's extractor is the one of an earlier run.
        if self._built_in and use_cache:
            content = "features" if self._extra else "statistics"
            self._real = cached(f"{content}-float32-{self._reference}-{self._fingerprint}.pt", summarise)
        else:
            self._real = summarise()

    def compare_with_batches(self, real: Iterable[Tensor]) -> None:
        """Take a stream of batches as the real set. It is not cached: its fingerprint is not known beforehand."""
        sums = Sums()
        for position, (features, _) in self._extracted_batches(enumerate(real), sums, None, "Real samples"):
            if self._extra:
                sums.keep("features", position, features)
        self._real = sums.summary(Ranks(), self._fewest, "the real samples")
        if self._extra:
            self._real["features"] = self._real["features"][_are_kept(len(self._real["features"]))]

    def compare_with_file(self, path: Path) -> None:
        """Take published statistics for the real set: a .npz file with `mu` and `sigma`, of any float type."""
        mu, sigma = _read_statistics(path)
        black_image = torch.zeros(1, 3, 32, 32, dtype=torch.uint8, device=CPU)
        size = self._extracted(black_image).features.shape[1]
        if mu.shape != (size,) or sigma.shape != (size, size):
            raise InputError(
                f"{path} has mu {tuple(mu.shape)} and sigma {tuple(sigma.shape)}, but the "
                f"{self.kind} extractor has {size} features; choose the extractor that they were computed with"
            )
        if not (mu.isfinite().all() and sigma.isfinite().all()):
            raise InputError(f"{path} holds NaN or infinite values; get an intact copy")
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

        def get_slice(part: slice) -> Tensor:
            part_labels = None if labels is None else labels[part]
            noise_seed = derived_seed(sampler.seed, "scoring noise", part.start)
            with torch.no_grad(), reseeded(noise_seed, self._device), full_float32(self._device):
                samples = sampler.sample(generator, latents[part], part_labels)
            if self._built_in:
                return rescaled(samples, sampler.sample_range, USUAL_RANGE)
            return samples

        slice_size = None
        if not is_built_in(generator):
            # A user's generator is called on whole batches, so a slice is a number of those.
            batches = max(1, self._batch_size // sampler.batch_size)
            slice_size = batches * sampler.batch_size
        return self.score(count, get_slice, ranks, between_batches, slice_size)

    def score(
        self,
        count: int,
        get_slice: GetSlice,
        ranks: Ranks | None = None,
        between_batches: Callable[[], None] = lambda: None,
        slice_size: int | None = None,
    ) -> dict[str, float]:
        """The scores of a set of samples, by the names of their metrics.

        Args:
            count: the samples in the set.
            get_slice: gives a slice of them.
            ranks: share the slices, and must all call this.
            between_batches: is called before each slice, and may raise to stop the scoring.
            slice_size: how many are generated at a time; by default one batch of the extractor.

        Raises:
            Diverged: if a sample or a feature is not finite.
        """
        ranks = ranks or Ranks()
        size = slice_size or self._batch_size

        def own_slices() -> Numbered:
            # In each round every rank takes one slice. All go through all rounds, as `between_batches` may need them.
            for round_start in range(0, count, size * ranks.count):
                between_batches()
                start = round_start + ranks.index * size
                if start < count:
                    yield start, get_slice(slice(start, min(start + size, count)))

        return self.score_batches(own_slices(), ranks, expected=count // ranks.count)

    def score_batches(
        self, batches: Numbered, ranks: Ranks, expected: int | None = None, fewest: int = 0
    ) -> dict[str, float]:
        """The scores of a stream of samples, of which only one batch exists at a time.

        Args:
            batches: this rank's share.
            ranks: must all call this.
            expected: about how many samples that share has, for the progress bar.
            fewest: a set with fewer samples is refused.
        """
        sums = Sums()
        title = "Scoring" if ranks.index == 0 else None
        for position, (features, logits) in self._extracted_batches(batches, sums, expected, title):
            if self._extra:
                sums.keep("features", position, features)
            if logits is not None:
                sums.keep("logits", position, logits)
        fake = sums.summary(ranks, max(fewest, self._fewest), "the generated samples")
        if fake["mu"].shape != self._real["mu"].shape:
            raise InputError(
                f"the generated samples have {len(fake['mu'])} features and the real ones {len(self._real['mu'])}; "
                "give both the same shape"
            )

        values = {"fd": frechet_distance(fake, self._real)}
        if "logits" in fake:
            values["is"] = inception_score(fake["logits"])
        for name in self._extra:
            values |= EXTRA_MEASURES[name](fake["features"], self._real["features"])
        return {metric_name(self.kind, measure): value for measure, value in values.items()}

    def _real_summary(self, real: Tensor) -> Summary:
        sums = Sums()
        are_kept = _are_kept(len(real)).split(self._batch_size)
        batches = enumerate(real.split(self._batch_size))
        for position, (features, _) in self._extracted_batches(batches, sums, len(real), "Real samples"):
            if self._extra:
                sums.keep("features", position, features[are_kept[position]])
        return sums.summary(Ranks(), self._fewest, "the real samples")

    def _extracted_batches(
        self, batches: Numbered, sums: Sums, expected: int | None, title: str | None
    ) -> Iterator[tuple[int, _Extracted]]:
        """Add each batch's features to `sums`, and yield them. Long work shows a progress bar, if it has a `title`."""
        seconds = _BAR_IN_TERMINAL if sys.stderr.isatty() else _BAR_IN_LOG
        timing = {"delay": seconds, "mininterval": seconds, "maxinterval": _BAR_IN_LOG}
        with tqdm(desc=title, total=expected, unit=" samples", leave=False, disable=not title, **timing) as bar:
            for position, samples in batches:
                # After a bad batch the rest is still generated, since other ranks may wait in a collective.
                sums.is_finite = sums.is_finite and bool(samples.isfinite().all())
                if sums.is_finite and len(samples) > 0:
                    extracted = self._extracted(samples)
                    sums.add(extracted.features)
                    yield position, extracted
                bar.update(len(samples))

    @torch.no_grad()
    def _extracted(self, samples: Tensor) -> _Extracted:
        """The extractor's output for any number of samples, on the CPU."""
        features = []
        logits = []
        for batch in samples.split(self._batch_size):
            with full_float32(self._device):
                inputs = as_rgb(batch) if self._built_in else batch
                output = self.extractor(inputs.to(self._device))
            batch_features, *others = [output] if isinstance(output, Tensor) else output
            if not isinstance(batch_features, Tensor) or batch_features.shape[:1] != (len(batch),):
                raise InputError(
                    f"the extractor returns {described(batch_features)} for {len(batch)} samples; it must return a "
                    "tensor with one row of features for each"
                )
            features.append(batch_features.reshape(len(batch), -1).cpu())
            if others:
                logits.append(others[0].reshape(len(batch), -1).cpu())
        return _Extracted(torch.cat(features), torch.cat(logits) if logits else None)


def _are_kept(count: int) -> Tensor:
    """For each of so many real samples, whether it is in the fixed random subset whose features are kept."""
    return torch.randperm(count, generator=seeded_generator(0, "real"), device=CPU) < _MAX_REAL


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

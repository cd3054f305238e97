"""Scores of samples against real ones, from one streamed pass through a feature extractor."""

import sys
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from fogda_torch._common.checks import Diverged, InputError
from fogda_torch._common.devices import full_float32
from fogda_torch._common.memory import require
from fogda_torch._common.ranks import Ranks
from fogda_torch._common.seeding import CPU, derived, reseeded, seeded
from fogda_torch._disk.storage import cached, fingerprint
from fogda_torch.gan.internal import USUAL_RANGE, Range, Sampler, is_built_in, rescaled, to_uint8
from fogda_torch.metrics._measures import EXTRA_MEASURES, NEIGHBOURS, Summary, frechet_distance, inception_score
from fogda_torch.metrics._table import EXTRACTORS, metric_name

Extractor = Callable[[Tensor], Tensor | Sequence[Tensor]]
# Of a larger real set, the features of this many are kept for the extra measures.
_MOST_REAL = 50_000


def pretrained(kind: str, weights: str | None = None, fix: str = "") -> nn.Module:
    """Each is imported when it is asked for, since the imports are slow. `weights` and `fix` are for Inception."""
    if kind == "inception":
        from fogda_torch.metrics._inception import inception

        return inception(weights, fix)
    from fogda_torch.metrics._efficientnet import EfficientNetFeatures

    return EfficientNetFeatures()


class Scorer:
    """Call `compare_with` or `compare_with_file` first.

    Args:
        kind: one of `EXTRACTORS`, which are given uint8 RGB images; or any other word, for a user's extractor,
            which is given the samples as they are.
        extractor: gives features, or features and logits.
        extra: keys of `EXTRA_MEASURES`.
    """

    def __init__(
        self, kind: str, extractor: Extractor, device: torch.device, batch_size: int, extra: Sequence[str] = ()
    ) -> None:
        self.kind, self.extractor, self._extra = kind, extractor, list(extra)
        self._device, self._batch_size, self._built_in = device, batch_size, kind in EXTRACTORS
        self._fingerprint = ""
        if isinstance(extractor, nn.Module):
            extractor.to(device).eval()
            self._fingerprint = fingerprint(extractor.state_dict().values()) if self._built_in else ""

    def compare_with(self, real: Tensor, identity: str = "", use_cache: bool = True) -> None:
        """`identity` is the fingerprint of `real`, if it is known."""

        def summary() -> Summary:
            if use_cache:
                print("Computing the real samples' statistics, once for this data.", file=sys.stderr)
            kept = None
            if self._extra:
                kept = torch.randperm(len(real), generator=seeded(0, "real"), device=CPU).lt(_MOST_REAL)
            return self._summary(
                len(real), lambda part: real[part], self._batch_size, kept, False, Ranks(), lambda: None
            )

        if len(real) <= (NEIGHBOURS if "precision_recall" in self._extra else 1):
            raise InputError(f"{len(real)} real samples are too few to score against")
        self._reference = identity or fingerprint([real])
        name = f"{'features' if self._extra else 'statistics'}-float32-{self._reference}-{self._fingerprint}.pt"
        # Nothing tells whether a user's extractor is the one of an earlier run.
        self._real = cached(name, summary) if self._built_in and use_cache else summary()

    def compare_with_file(self, path: Path) -> None:
        """Use published statistics: a .npz file with `mu` and `sigma`, of any float type."""
        try:
            with np.load(path, allow_pickle=False) as file:
                real = {key: torch.from_numpy(file[key].astype(np.float64)) for key in ("mu", "sigma")}
        except (KeyError, ValueError, TypeError, AttributeError, EOFError, zipfile.BadZipFile):
            raise InputError(f"{path} must be a .npz file with the numeric arrays mu and sigma") from None
        size = self._extracted(torch.zeros(1, 3, 32, 32, dtype=torch.uint8, device=CPU))[0].shape[1]
        if real["mu"].shape != (size,) or real["sigma"].shape != (size, size):
            raise InputError(
                f"{path} has mu {tuple(real['mu'].shape)} and sigma {tuple(real['sigma'].shape)}, but the "
                f"{self.kind} extractor has {size} features; published statistics are those of inception"
            )
        if not all(value.isfinite().all() for value in real.values()):
            raise InputError(f"{path} holds NaN or infinite values; get a whole copy")
        self._real, self._reference = real, fingerprint(real.values())

    def identity(self, samples: int) -> dict[str, Any]:
        """Scores can be compared only where all of this is equal."""
        return {"kind": self.kind, "extractor": self._fingerprint, "real": self._reference, "samples": samples}

    def check_memory(self, samples: int, latent_size: int, setting: str) -> None:
        logits = 1008 if self.kind == "inception" else 0
        values = latent_size + 5 * logits + (len(self._real["mu"]) if self._extra else 0)
        require(4 * samples * values, f"scoring {samples:,} samples", setting)

    def score_generator(
        self,
        generator: nn.Module,
        sampler: Sampler,
        count: int,
        ranks: Ranks | None = None,
        between_batches: Callable[[], None] = lambda: None,
    ) -> dict[str, float]:
        """A seed gives the same latents and labels each time. The ranks share the batches, and all must call this."""
        latents, labels = sampler.inputs(count, "scores")

        def draw(part: slice) -> Tensor:
            noise = derived(sampler.seed, "scoring noise", part.start)
            with reseeded(noise, self._device), full_float32(self._device):
                samples = sampler.draw(generator, latents[part], None if labels is None else labels[part])
            return rescaled(samples, sampler.sample_range, USUAL_RANGE) if self._built_in else samples

        # A user's generator is called on whole batches, so a slice is a number of those.
        whole_batches = max(1, self._batch_size // sampler.batch_size) * sampler.batch_size
        return self.score(count, draw, ranks, between_batches, None if is_built_in(generator) else whole_batches)

    def score(
        self,
        count: int,
        draw: Callable[[slice], Tensor],
        ranks: Ranks | None = None,
        between_batches: Callable[[], None] = lambda: None,
        slice_size: int | None = None,
    ) -> dict[str, float]:
        """The scores of `count` samples, of which `draw` gives a slice at a time: by default, one batch."""
        kept = torch.ones(count, dtype=torch.bool, device=CPU) if self._extra else None
        fake = self._summary(count, draw, slice_size or self._batch_size, kept, True, ranks or Ranks(), between_batches)
        values = {"fd": frechet_distance(fake, self._real)}
        if "logits" in fake:
            values["is"] = inception_score(fake["logits"])
        for name in self._extra:
            values |= EXTRA_MEASURES[name](fake["features"], self._real["features"])
        return {metric_name(self.kind, measure): value for measure, value in values.items()}

    @torch.no_grad()
    def _extracted(self, samples: Tensor) -> list[Tensor]:
        """The features, and the logits if there are any, on the CPU."""
        outputs = []
        for batch in samples.split(self._batch_size):
            with full_float32(self._device):
                output = self.extractor((as_rgb(batch) if self._built_in else batch).to(self._device))
            parts = [output] if isinstance(output, Tensor) else output
            outputs.append([part.reshape(len(batch), -1).cpu() for part in parts])
        return [torch.cat(column) for column in zip(*outputs)]

    @torch.no_grad()
    def _summary(
        self,
        count: int,
        draw: Callable[[slice], Tensor],
        size: int,
        kept: Tensor | None,
        with_logits: bool,
        ranks: Ranks,
        between_batches: Callable[[], None],
    ) -> Summary:
        """The features' first two moments, the logits and the `kept` features. Images live for one batch."""
        finite = True
        # One sample shows the widths, which a rank that gets no batch needs too.
        widths = [part.shape[1] for part in self._extracted(draw(slice(0, 1)).nan_to_num(0, 0, 0))]
        sums = {"total": torch.zeros(widths[0], dtype=torch.float64, device=CPU)}
        sums["outer"] = sums["total"].new_zeros(widths[0], widths[0])
        if with_logits and len(widths) > 1:
            sums["logits"] = torch.zeros(count, widths[1], dtype=torch.float32, device=CPU)
        if kept is not None:
            sums["features"] = torch.zeros(int(kept.sum()), widths[0], dtype=torch.float32, device=CPU)
            rows = kept.cumsum(0) - 1
        for start in range(0, count, size * ranks.count):
            between_batches()
            mine = slice(start + ranks.index * size, min(start + (ranks.index + 1) * size, count))
            # Raising here would leave the other ranks waiting; the sum tells them all.
            if mine.start >= count or not (finite := finite and bool((samples := draw(mine)).isfinite().all())):
                continue
            features, *logits = self._extracted(samples)
            if "logits" in sums:
                sums["logits"][mine] = logits[0]
            if kept is not None:
                sums["features"][rows[mine][kept[mine]]] = features[kept[mine]].float()
            features = features.double()
            sums["total"] += features.sum(0)
            sums["outer"].addmm_(features.T, features)
        if not finite:
            sums["total"].fill_(torch.nan)
        sums = {key: ranks.sum(value) for key, value in sums.items()}
        if not (mu := sums.pop("total") / count).isfinite().all():
            raise Diverged("the samples, or their features, are not finite")
        return {"mu": mu, "sigma": (sums.pop("outer") - count * mu.outer(mu)) / (count - 1), **sums}


def as_rgb(images: Tensor, sample_range: Range = USUAL_RANGE) -> Tensor:
    """Grey or colour images, as uint8 or in `sample_range` → (N, 3, H, W) uint8."""
    if images.ndim != 4 or images.shape[1] not in (1, 3):
        raise InputError(
            f"the built-in extractors need images (N, 1 or 3, H, W), and the samples have {tuple(images.shape)}; "
            "for other samples, pass a function that gives their features as metrics="
        )
    return (images if images.dtype == torch.uint8 else to_uint8(images, sample_range)).expand(-1, 3, -1, -1)

"""`score`, the plain function. It needs no Lightning."""

import itertools
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack

import numpy as np
import torch
from torch import Tensor, nn

from fogda_torch._common.checks import InputError, whole
from fogda_torch._common.devices import default_device
from fogda_torch._common.memory import explaining_out_of_memory
from fogda_torch._common.ranks import Ranks
from fogda_torch._common.tensors import as_tensor
from fogda_torch.gan.internal import USUAL_RANGE, Range, as_range, described, value_range
from fogda_torch.metrics._extractors import (
    Extractor,
    as_rgb,
    check_image_shape,
    checked_choice,
    pretrained,
    trained_proxy,
)
from fogda_torch.metrics._scorer import Scorer
from fogda_torch.metrics._summary import check_count
from fogda_torch.metrics._table import MIN_SAMPLES, checked_extras

Samples = Tensor | np.ndarray | Iterable[Tensor | np.ndarray]

# A model without a final tanh overshoots its range a little. Up to this share of the range's width is clamped.
_OVERSHOOT = 0.25


def score(
    fake: Samples,
    real: Samples,
    *,
    metrics: str | Extractor = "inception",
    extra: Sequence[str] = (),
    labels: Tensor | None = None,
    sample_range: Sequence[float] | None = None,
    batch_size: int = 250,
    weights: str | os.PathLike[str] | None = None,
    device: str | torch.device | None = None,
) -> dict[str, float]:
    """Compare the outputs of any model with real samples, by FID, FD-DINOv2 or the same formulas on other features.

    It needs the `gan` extra, and gives the values that `Scoring` gives for the same samples. Batches are streamed, so
    memory does not grow with their number, apart from one row for each sample of the logits for the Inception
    score, and of the features for `extra`. Long work shows a progress bar.

    Args:
        fake: the generated samples, at least 20, as one tensor or array, or as an iterable of batches. The built-in
            extractors need images (N, 1 or 3, H, W), as uint8 or as floats in `sample_range`.
        real: the real samples, in the same forms. For one tensor or array, a built-in extractor's statistics are
            cached on disk, so a later call is faster.
        metrics: the feature extractor: `"inception"`, `"dinov2"`, `"dinov2_small"`, `"efficientnet"`, `"proxy"`, or a
            function from a batch of samples to their features. `Scoring` describes them. `"proxy"` is trained on
            `real`, which it therefore holds in memory.
        extra: further metrics: any of `"kid"` and `"precision_recall"`.
        labels: the classes of `real`, which the `proxy` classifier learns. Without them it learns rotations.
        sample_range: the values of black and of white in float images. By default it is (−1, 1), and images without
            a negative value are refused, since they probably lie in (0, 1).
        batch_size: the most samples that the extractor gets at a time.
        weights: a local copy of the weights of Inception or DINOv2, in place of the download.
        device: where the extractor runs. A built-in one takes a GPU if there is one. A module of your own stays
            where it is, and a function gets the samples on the device of the first batch of `fake`.

    Returns:
        Each metric's value by its name, such as `fid` and `is`, or `dinov2_fd` and `dinov2_kid`.

    Raises:
        ValueError: for a bad argument; for samples that are too few, not finite, or of the wrong shape or range; or
            if the extractor's weights cannot be loaded.
        FloatingPointError: if the features are not finite.

    Examples:
        Points in the plane serve as their own features. Moved by (3, 4), they are a squared distance of 25 away.

        >>> from fogda_torch.metrics import score
        >>> real = torch.randn(500, 2)
        >>> fake = (batch + torch.tensor([3.0, 4.0]) for batch in real.split(100))
        >>> round(score(fake, real, metrics=lambda points: points)["feature_fd"], 3)
        25.0
    """
    # Check all that can be checked before a network is loaded.
    metrics = checked_choice(metrics, weights)
    extra = checked_extras(extra)
    batch_size = whole("batch_size", batch_size)
    stated_range = None if sample_range is None else as_range("sample_range", sample_range)
    fake_set = _Set("fake", fake, batch_size, isinstance(metrics, str), stated_range)
    real_set = _Set("real", real, batch_size, isinstance(metrics, str), stated_range)
    if fake_set.count is not None:
        check_count(fake_set.count, MIN_SAMPLES, "the generated samples")
    place = _device_for(metrics, fake_set.first) if device is None else torch.device(device)

    with explaining_out_of_memory("batch_size"), ExitStack() as at_exit:
        # The cache's key is a fingerprint of the whole set, and the proxy is trained on it.
        is_cached = isinstance(metrics, str) and real_set.count is not None
        whole_real = torch.cat(list(real_set)) if is_cached or metrics == "proxy" else None
        if not isinstance(metrics, str):
            if isinstance(metrics, nn.Module):  # the scorer puts it in eval mode
                for module in metrics.modules():
                    at_exit.callback(setattr, module, "training", module.training)
            scorer = Scorer("feature", metrics, place, batch_size, extra)
        elif metrics == "proxy":
            assert whole_real is not None
            classes = None if labels is None else as_tensor(labels, "the labels must be numbers")
            scorer = Scorer(metrics, trained_proxy(whole_real, classes, place), place, batch_size, extra)
        else:
            extractor = pretrained(metrics, None if weights is None else os.fspath(weights))
            scorer = Scorer(metrics, extractor, place, batch_size, extra)

        if whole_real is None:
            scorer.compare_with_batches(real_set)
        else:
            scorer.compare_with(whole_real)
        return scorer.score_batches(enumerate(fake_set), Ranks(), fake_set.count, MIN_SAMPLES)


def _device_for(metrics: str | Extractor, first_batch: Tensor) -> torch.device:
    if isinstance(metrics, str):
        return default_device()
    parameters = metrics.parameters() if isinstance(metrics, nn.Module) else iter(())
    return next(parameters, first_batch).device


class _Set:
    """The argument `fake` or `real`, as checked batches that can be read once. Images become uint8 RGB.

    The first batch is read at once, so that a mistake shows before the long work on the other set.

    Attributes:
        count: the number of samples, unless they come as an iterable.
        first: the first batch.
    """

    def __init__(
        self, name: str, samples: Samples, batch_size: int, are_images: bool, stated_range: Range | None
    ) -> None:
        self._name = name
        self._are_images = are_images
        self._range = stated_range or USUAL_RANGE
        self.count: int | None = None
        if isinstance(samples, Tensor | np.ndarray):
            seen = self._as_batch(samples)
            self.count = len(seen)
            self._batches = iter(seen.split(batch_size))
        elif isinstance(samples, Iterable) and not isinstance(samples, str | bytes):
            batches = map(self._as_batch, samples)
            seen = next(batches, torch.empty(0))
            self._batches = itertools.chain([seen], batches)
        else:
            raise InputError(f"{name} must be a tensor, an array or an iterable of batches; got {described(samples)}")

        if len(seen) == 0:
            raise InputError(f"{name} holds no samples; if it is an exhausted iterator, make a new one")
        self.first = self._checked(seen[:batch_size])
        if are_images and stated_range is None and seen.is_floating_point() and seen.min() >= 0:
            raise InputError(
                f"the images in {name} have no negative value, and floats are taken to lie in [-1, 1]; pass "
                "sample_range=(0, 1), or sample_range=(-1, 1) if that is right"
            )

    def __iter__(self) -> Iterator[Tensor]:
        return map(self._checked, self._batches)

    def _as_batch(self, batch: object) -> Tensor:
        if not isinstance(batch, Tensor | np.ndarray) or batch.ndim == 0:
            raise InputError(
                f"each batch of {self._name} must be a tensor or an array of samples; got {described(batch)}. If a "
                "loader gives labels too, leave them out, as in (images for images, _ in loader)."
            )
        return as_tensor(batch, f"{self._name} must hold numbers").detach()

    def _checked(self, batch: Tensor) -> Tensor:
        if not batch.isfinite().all():
            raise InputError(f"{self._name} holds NaN or infinite values; the model that made them may have diverged")
        if not self._are_images:
            return batch
        check_image_shape(batch, f"those in {self._name}")
        if batch.dtype != torch.uint8 and len(batch) > 0:
            low, high = value_range(batch)
            black, white = self._range
            slack = _OVERSHOOT * (white - black)
            if not batch.is_floating_point() or low < black - slack or high > white + slack:
                raise InputError(
                    f"the images in {self._name} must be uint8, or floats in [{black:g}, {white:g}]; got {batch.dtype} "
                    f"from {low:g} to {high:g}. Convert them, or give their black and white as sample_range."
                )
        return as_rgb(batch, self._range)

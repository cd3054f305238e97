"""The built-in feature extractors by name, and the images that they take.

Each extractor's module is imported only when it is asked for, since the imports are slow.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from fogda_torch._common.checks import InputError, one_of
from fogda_torch._common.seeding import reseeded
from fogda_torch._disk.storage import fingerprint
from fogda_torch.gan.internal import USUAL_RANGE, Range, to_uint8
from fogda_torch.metrics._dinov2 import dinov2, untrained_dinov2
from fogda_torch.metrics._proxy import ProxyClassifier, proxy_from, proxy_weights
from fogda_torch.metrics._table import DOWNLOADED, EXTRACTORS

# From a batch of samples to their features, or to their features and logits.
Extractor = Callable[[Tensor], Tensor | Sequence[Tensor]]

_WITHOUT_WEIGHTS = (
    'pass weights= a copy of {file}, or use metrics="efficientnet" or metrics="proxy" (other metrics, which need no '
    "download)"
)


def checked_choice(metrics: str | Extractor, weights: object) -> str | Extractor:
    """The argument `metrics` of `score` and `Scoring`. Their argument `weights` must go with it."""
    if not callable(metrics):
        one_of("metrics", metrics, EXTRACTORS)
    if weights is not None and metrics not in DOWNLOADED:
        raise InputError(f"weights are those of {', '.join(DOWNLOADED)}, and would be ignored with other metrics")
    return metrics


def pretrained(kind: str, weights: str | None = None, fix: str = _WITHOUT_WEIGHTS) -> nn.Module:
    """Any built-in extractor but `proxy`.

    Args:
        kind: its name.
        weights: where they are, for one whose weights are otherwise downloaded.
        fix: what the reader can do if they cannot be loaded. `{file}` stands for the name of their file.
    """
    if kind == "inception":
        from fogda_torch.metrics._inception import inception

        return inception(weights, fix)
    if kind == "efficientnet":
        from fogda_torch.metrics._efficientnet import EfficientNetFeatures

        return EfficientNetFeatures()
    return dinov2(kind, weights, fix)


def trained_proxy(real: Tensor, labels: Tensor | None, device: torch.device) -> nn.Module:
    """The extractor `proxy` for these uint8 images."""
    if labels is not None and len(labels) != len(real):
        raise InputError(f"there are {len(labels):,} labels for {len(real):,} real images; give one for each")
    return proxy_from(proxy_weights(real, labels, fingerprint([real]), device))


def untrained(kind: str, classes: int) -> nn.Module:
    """An extractor that is as fast as the real one, with nothing to download or train. `classes` is for `proxy`."""
    if kind == "inception":
        from fogda_torch.metrics._inception import untrained_inception

        return untrained_inception()
    if kind in DOWNLOADED:
        return untrained_dinov2(kind)
    with reseeded(0):
        return ProxyClassifier(classes) if kind == "proxy" else pretrained(kind)


def as_rgb(images: Tensor, sample_range: Range = USUAL_RANGE) -> Tensor:
    """Grey or colour images, which are uint8 or floats in `sample_range`, as (N, 3, H, W) uint8."""
    check_image_shape(images, "the samples")
    if images.dtype != torch.uint8:
        images = to_uint8(images, sample_range)
    return images.expand(-1, 3, -1, -1)


def check_image_shape(images: Tensor, what: str) -> None:
    if images.ndim == 4 and images.shape[1] in (1, 3):
        return
    if images.ndim == 4 and images.shape[3] in (1, 3):
        fix = "move the channels forward with permute(0, 3, 1, 2)"
    else:
        fix = "for other samples, pass a function that gives their features as metrics="
    raise InputError(
        f"the built-in extractors need images (N, 1 or 3, H, W), and {what} have {tuple(images.shape)}; {fix}"
    )

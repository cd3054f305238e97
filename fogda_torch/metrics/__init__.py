"""Feature extractors, scores, and the callback that scores a `GAN`."""

from typing import TYPE_CHECKING

from fogda_torch._common.lazy import exports

if TYPE_CHECKING:
    from fogda_torch.metrics._scoring import Scoring

__all__ = ["Scoring"]

__getattr__, __dir__ = exports(__name__, {"Scoring": "._scoring"})

"""FID, FD-DINOv2 and other metrics of generated samples, as a function and as a Lightning callback."""

from typing import TYPE_CHECKING

from fogda_torch._common.lazy import exports

if TYPE_CHECKING:
    from fogda_torch.metrics._function import score
    from fogda_torch.metrics._scoring import Scoring

__all__ = ["Scoring", "score"]

__getattr__, __dir__ = exports(__name__, {"Scoring": "._scoring", "score": "._function"})

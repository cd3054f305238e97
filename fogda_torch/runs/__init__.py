"""The runs of `train.py`: their settings, folders and checkpoints."""

from typing import TYPE_CHECKING

from fogda_torch._common.lazy import exports

if TYPE_CHECKING:
    from fogda_torch.runs._stored.saved import load_generator

__all__ = ["load_generator"]

__getattr__, __dir__ = exports(__name__, {"load_generator": "._stored.saved"})

"""What the checks' small trial runs share."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from fogda_torch.runs.internal import Settings


def on_device(settings: Settings, device: torch.device) -> Settings:
    """The settings for this one device, with no time limit or profiler."""
    return settings.changed(
        {
            "trainer.accelerator": device.type,
            "trainer.devices": [device.index or 0] if device.type == "cuda" else 1,
            "trainer.num_nodes": 1,
            "trainer.sync_batchnorm": False,
            "trainer.max_time": None,
            "trainer.profiler": None,
            "trainer.enable_progress_bar": False,
        }
    )


def random_images(count: int, size: int) -> np.ndarray:
    """Noise as uint8 of shape (count, size, size, 3). It is the same at every call."""
    return np.random.default_rng(0).integers(0, 256, (count, size, size, 3), dtype=np.uint8)


def as_one_vector(tensors: Iterable[Tensor]) -> Tensor:
    """A copy of all the entries, in float64 on the CPU."""
    return torch.cat([tensor.detach().cpu().double().flatten() for tensor in tensors])

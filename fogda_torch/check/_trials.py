"""What the checks' small trial runs share."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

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


@contextmanager
def global_state_restored() -> Iterator[None]:
    """Undo what a trial run sets for the whole process, where it would distort the timings that follow.

    For `deterministic` and `benchmark`, Lightning sets torch's flags and the variable CUBLAS_WORKSPACE_CONFIG.
    """
    deterministic = torch.are_deterministic_algorithms_enabled()
    warn_only = torch.is_deterministic_algorithms_warn_only_enabled()
    benchmark = torch.backends.cudnn.benchmark
    variables = {name: os.environ.get(name) for name in ("CUBLAS_WORKSPACE_CONFIG", "FOGDA_CACHE")}
    try:
        yield
    finally:
        # Unlike `set_deterministic_debug_mode`, this also resets the flag of torch.compile.
        torch.use_deterministic_algorithms(deterministic, warn_only=warn_only)
        torch.backends.cudnn.benchmark = benchmark
        for name, value in variables.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def random_images(count: int, size: int) -> np.ndarray:
    """Noise as uint8 of shape (count, size, size, 3). It is the same at every call."""
    return np.random.default_rng(0).integers(0, 256, (count, size, size, 3), dtype=np.uint8)


def as_one_vector(tensors: Iterable[Tensor]) -> Tensor:
    """A copy of all the entries, in float64 on the CPU."""
    return torch.cat([tensor.detach().cpu().double().flatten() for tensor in tensors])

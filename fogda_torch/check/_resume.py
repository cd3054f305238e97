"""The check of a run that is saved half way and resumed, against one that is not."""

import os
import tempfile
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from fogda_torch.check._results import Finding, within
from fogda_torch.check._trials import as_one_vector, global_state_restored, on_device, random_images
from fogda_torch.runs.internal import RunFolder, Settings, read_checkpoint, train

_HALF_WAY = 2  # iterations
_END = 2 * _HALF_WAY
_IMAGES = 32
# On the error, relative to the second half's update. A CPU is deterministic, but a GPU's kernels may not be.
_LIMIT_OFF_THE_CPU = 1e-2
_SMALL_RUN = {
    "data.name": "images",
    "model.name": "dcgan",
    "model.g_width": 4,
    "model.d_width": 4,
    "metrics.name": "none",
    "optimizer.lookahead": True,
    "optimizer.lookahead_k": 3,  # so that the interruption falls between two of its steps
    "batch_size": 8,
    "d_steps": 2,
    "trainer.benchmark": False,
    "trainer.deterministic": "warn",
}


def compare_with_unbroken(defaults: Settings, device: torch.device) -> Finding:
    """Train both runs in a temporary folder, and compare all the weights that they save."""
    with tempfile.TemporaryDirectory() as scratch, global_state_restored():
        os.environ["FOGDA_CACHE"] = os.path.join(scratch, "cache")  # keeps the trial's images out of the user's cache
        images = Path(scratch, "images.npy")
        np.save(images, random_images(_IMAGES, size=32))
        settings = on_device(defaults, device).changed(_SMALL_RUN | {"data.path": str(images)})

        broken = RunFolder(Path(scratch, "broken"))
        half_way = _trained_weights(settings, broken, _HALF_WAY, resume=False)
        resumed = _trained_weights(settings, broken, _END, resume=True)
        unbroken = _trained_weights(settings, RunFolder(Path(scratch, "whole")), _END, resume=False)

    error = (resumed - unbroken).norm() / (unbroken - half_way).norm()
    limit = 0 if device.type == "cpu" else _LIMIT_OFF_THE_CPU
    return within(error.item(), limit, "a resumed run differs from an uninterrupted one")


def _trained_weights(settings: Settings, folder: RunFolder, iterations: int, resume: bool) -> Tensor:
    """Train up to that iteration, and return every kind of the generator's weights from the checkpoint."""
    settings = settings.changed({"iterations": iterations})
    outcome = train(settings, folder, resume, in_sweep=False, say=lambda line: None)
    if outcome.cause is not None:
        if outcome.status == "stopped":
            raise KeyboardInterrupt  # the signal was meant for `fogda check`
        raise outcome.cause

    tensors: list[Tensor] = []
    for weights in read_checkpoint(folder.checkpoint_file())["weights"].values():
        tensors += weights.values()
    return as_one_vector(tensors)

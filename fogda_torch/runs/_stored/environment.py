"""What a run is computed with, as run.json records it."""

import platform
import warnings
from typing import Any

import torch

import fogda_torch
from fogda_torch._common.checks import FogdaWarning
from fogda_torch._common.devices import cudnn_version, device_name, uses_tf32
from fogda_torch.gan.internal import pl
from fogda_torch.runs._settings.schema import Settings


def _environment(device: torch.device, ranks: int) -> dict[str, Any]:
    """The versions and the hardware of this process."""
    is_cuda = device.type == "cuda"
    return {
        "fogda_torch": fogda_torch.__version__,
        "torch": str(torch.__version__),
        "lightning": pl.__version__,
        "python": platform.python_version(),
        "cuda": torch.version.cuda if is_cuda else None,
        "cudnn": cudnn_version() if is_cuda else None,
        "device_type": device.type,
        "device": device_name(device),
        "tf32_in_training": uses_tf32(device),
        "ranks": ranks,
    }


def environment_history(
    earlier_record: dict[str, Any], device: torch.device, ranks: int, iteration: int
) -> list[dict[str, Any]]:
    """The environments that a run has had, each with its first iteration. The present one is added if it is new."""
    history = earlier_record.get("environments", [])
    present = _environment(device, ranks)
    if history:
        latest = dict(history[-1])
        del latest["from_iteration"]
        if latest == present:
            return history
    return [*history, present | {"from_iteration": iteration}]


def warn_of_other_random_numbers(earlier_record: dict[str, Any], settings: Settings, device: torch.device) -> None:
    """Warn if a resumed run will use different random numbers than an uninterrupted one."""
    has_trained = bool(earlier_record.get("iteration"))
    if not has_trained:
        return

    history = earlier_record["environments"]
    if not history:
        # The releases that recorded no environments sampled everything on the training device.
        if earlier_record.get("device", "cpu") != "cpu":
            warnings.warn(
                "this run sampled its data order and latents on the GPU, and now samples them on the CPU, so "
                "its current epoch is reshuffled. Its scores so far may have used TF32.",
                FogdaWarning,
                stacklevel=1,
            )
        return

    was_on = history[-1]["device_type"]
    samples_on_device = settings.augment or settings.loss.gp or settings.model.name == "custom"
    if was_on != device.type and samples_on_device:
        warnings.warn(
            f"this run moves from {was_on} to {device.type}; its data order and latents stay the same, but "
            "augmentation, loss.gp and dropout use different random numbers there",
            FogdaWarning,
            stacklevel=1,
        )

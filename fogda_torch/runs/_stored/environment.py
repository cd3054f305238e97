"""What a run is computed with, as run.json records it."""

import platform
import warnings
from typing import Any

import torch

import fogda_torch
from fogda_torch._common.devices import device_name, uses_tf32
from fogda_torch.gan.internal import pl
from fogda_torch.runs._settings.schema import Settings


def environment(device: torch.device) -> dict[str, Any]:
    is_cuda = device.type == "cuda"
    return {
        "fogda_torch": fogda_torch.__version__,
        "torch": str(torch.__version__),
        "lightning": pl.__version__,
        "python": platform.python_version(),
        "cuda": torch.version.cuda if is_cuda else None,
        "cudnn": torch.backends.cudnn.version() if is_cuda else None,
        "device_type": device.type,
        "device": device_name(device),
        "tf32_in_training": uses_tf32(device),
    }


def environments(before: dict[str, Any], device: torch.device, ranks: int, iteration: int) -> list[dict[str, Any]]:
    """Those of the earlier record `before`, and today's if it differs from the last."""
    earlier = before.get("environments", [])
    today = environment(device) | {"ranks": ranks}
    if earlier and earlier[-1] == today | {"from_iteration": earlier[-1]["from_iteration"]}:
        return earlier
    return [*earlier, today | {"from_iteration": iteration}]


def warn_of_other_random_numbers(before: dict[str, Any], settings: Settings, device: torch.device) -> None:
    """Data order and latents are the same on every device. Say so where a resumed run's other draws are not."""
    if not before.get("iteration"):
        return
    if not before["environments"]:
        if before.get("device", "cpu") != "cpu":
            warnings.warn(
                "this run drew its data order and latents on the GPU, and from here on draws them on the CPU, so "
                "its current epoch is shuffled anew. Its scores so far may have used TF32.",
                stacklevel=1,
            )
        return
    was_on = before["environments"][-1]["device_type"]
    draws_on_device = settings.augment or settings.loss.gp or settings.model.name == "custom"
    if was_on != device.type and draws_on_device:
        warnings.warn(
            f"this run moves from {was_on} to {device.type}; its data order and latents stay the same, but "
            "augmentation, loss.gp and dropout draw other random numbers there",
            stacklevel=1,
        )

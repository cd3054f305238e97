"""All the checks, in their order."""

from collections.abc import Callable, Iterator
from functools import partial

import torch

from fogda_torch._common.checks import InputError
from fogda_torch._common.devices import default_device, why_unusable
from fogda_torch.check import _iterations, _machine, _resume
from fogda_torch.check._cost import Cost
from fogda_torch.check._optimizers import optimizer_checks
from fogda_torch.check._results import Check, Finding, guarded
from fogda_torch.check._scores import ScoreChecks
from fogda_torch.runs.internal import Settings, check_names


def run_checks(
    settings: Settings, defaults: Settings, device_name: str | None, with_scores: bool, announce: Callable[[str], None]
) -> Iterator[tuple[str, Finding]]:
    """Run the checks, and yield each one's name and finding as soon as it is known.

    Args:
        settings: Those of the run whose cost is asked for.
        defaults: Those of the paper's run, from which the small test runs are derived.
        device_name: The device to check. By default it is the first that the run would take.
        with_scores: Whether to check FID and IS too, which may download their data and weights.
        announce: Called before each check starts, with its number and name.
    """
    check_names(settings)
    accelerator = settings.trainer.get("accelerator", "auto")
    if device_name is None:
        device = _device(_first_device_name(accelerator, settings.trainer.get("devices")))
    else:
        device = _device(device_name)
    is_default = device_name is None and accelerator == "auto"

    checks = [
        Check("versions", _machine.versions),
        Check("device", partial(_machine.describe, device, is_default)),
    ]
    if why_unusable(device):
        checks.append(Check("the rest", lambda: Finding("it needs a device that works; try --device cpu", "skipped")))
    else:
        checks += optimizer_checks(device)
        checks.append(Check("iterations", partial(_iterations.compare_with_float64, defaults, device)))
        checks.append(Check("save and resume", partial(_resume.compare_with_unbroken, defaults, device)))
        checks += Cost(settings, device).checks()
        if with_scores:
            checks += ScoreChecks(settings, device).checks()

    for number, check in enumerate(checks, 1):
        announce(f"[{number}/{len(checks)}] {check.name}")
        yield check.name, guarded(check.find)


def _first_device_name(accelerator: str, devices: object) -> str:
    """The first device that Lightning takes for these values of `trainer.accelerator` and `trainer.devices`."""
    kind = default_device().type if accelerator == "auto" else str(accelerator)
    if kind == "gpu":
        kind = "mps" if torch.backends.mps.is_available() else "cuda"
    if kind == "cuda" and isinstance(devices, list) and devices:
        return f"cuda:{devices[0]}"
    return kind


def _device(name: str) -> torch.device:
    """The device of that name. A bare `cuda` is the first GPU."""
    try:
        device = torch.device(name)
    except RuntimeError:
        raise InputError(f"{name!r} is not a device; name one such as cpu, cuda:0 or mps") from None
    return torch.device("cuda", 0) if device == torch.device("cuda") else device

"""All the checks, in their order."""

from collections.abc import Callable, Iterator
from functools import partial

import torch

from fogda_torch._common.checks import InputError
from fogda_torch._common.devices import default_device, why_unusable
from fogda_torch.check import _machine, _training
from fogda_torch.check._cost import Cost
from fogda_torch.check._optimizers import optimizer_checks
from fogda_torch.check._results import Finding, guarded
from fogda_torch.check._scores import Scores
from fogda_torch.runs.internal import Settings, check_names


def run_checks(
    settings: Settings, defaults: Settings, device_name: str | None, scores: bool, announce: Callable[[str], None]
) -> Iterator[tuple[str, Finding]]:
    """Each check's name and finding, as soon as it is known.

    Args:
        settings: those of the run whose cost is asked for.
        defaults: those of the paper's run, from which the small trial runs are made.
        announce: is told each check's name before it starts, with its place among all.
    """
    check_names(settings)
    accelerator = settings.trainer.get("accelerator", "auto")
    device = _device(device_name, accelerator, settings.trainer.get("devices"))
    is_default = device_name is None and accelerator == "auto"

    checks: list[tuple[str, Callable[[], Finding]]] = [
        ("versions", _machine.versions),
        ("device", partial(_machine.describe, device, is_default)),
    ]
    if why_unusable(device):
        checks.append(("the rest", lambda: Finding("it needs a device that works; try --device cpu", "skipped")))
    else:
        checks += optimizer_checks(device)
        checks.append(("iterations", partial(_training.iterations, defaults, device)))
        checks.append(("save and resume", partial(_training.resume, defaults, device)))
        checks += Cost(settings, device).checks()
        if scores:
            checks += Scores(settings, device).checks()

    for number, (name, check) in enumerate(checks, 1):
        announce(f"[{number}/{len(checks)}] {name}")
        yield name, guarded(check)


def _device(name: str | None, accelerator: str, devices: object) -> torch.device:
    """`--device`, or else the first that `train.py` would take."""
    if name is None:
        name = str(default_device().type if accelerator == "auto" else accelerator)
        if name == "gpu":
            name = "mps" if torch.backends.mps.is_available() else "cuda"
        if name == "cuda" and isinstance(devices, list) and devices:
            name = f"cuda:{devices[0]}"
    try:
        device = torch.device(name)
    except RuntimeError:
        raise InputError(f"{name!r} is no device; name one such as cpu, cuda:0 or mps") from None
    return torch.device("cuda", 0) if device == torch.device("cuda") else device

"""Every use of torch's private API, apart from the `_foreach` operations. A test fails if one of them is gone."""

import sys
from collections.abc import Callable
from types import FrameType
from typing import Any, Literal

from torch import Tensor
from torch.optim import Optimizer

Event = Literal["state_dict_pre", "state_dict_post", "load_state_dict_pre", "load_state_dict_post"]


def hooks(optimizer: Optimizer, event: Event) -> list[Callable[..., Any]]:
    """What was registered by `optimizer.register_<event>_hook`."""
    return list(getattr(optimizer, f"_optimizer_{event}_hooks").values())


class ToldOfScaler:
    """An optimizer that `GradScaler.step` treats as any other, and that learns that it is being stepped so."""

    @property
    def _step_supports_amp_scaling(self) -> bool:
        self._before_scaled_step()
        return False

    def _before_scaled_step(self) -> None:
        raise NotImplementedError


class NeverUnscaled:
    """An optimizer that `GradScaler.step` always steps, and whose gradients it leaves as they are."""

    _step_supports_amp_scaling = True


def overflows_found(optimizer: NeverUnscaled) -> Tensor | int | None:
    """Inside `GradScaler.step`, nonzero if a gradient has overflowed. Outside it, None."""
    return getattr(optimizer, "found_inf", None)


def leave_scaler(optimizer: NeverUnscaled) -> None:
    """Remove what `GradScaler.step` has put on the optimizer, as it would if the step did not raise."""
    vars(optimizer).pop("found_inf", None)
    vars(optimizer).pop("grad_scale", None)


def is_called_by_zero() -> bool:
    """Whether ZeroRedundancyOptimizer is among the callers. It leaves no mark on the optimizer that it builds."""
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        if frame.f_globals.get("__name__") == "torch.distributed.optim.zero_redundancy_optimizer":
            return True
        frame = frame.f_back
    return False


def fsdp_has_unsharded(shards: list[Tensor]) -> bool:
    """Whether FSDP2 has put an all-gathered copy into a module in place of any of these sharded parameters."""
    from torch.distributed._composable_state import _module_state_mapping
    from torch.distributed.fsdp import FSDPModule

    modules = [module for module in list(_module_state_mapping) if isinstance(module, FSDPModule)]
    in_place = {id(param) for module in modules for param in module.parameters()}
    return bool(modules) and any(id(param) not in in_place for param in shards)

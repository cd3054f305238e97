"""Every use of torch's private API, apart from the `_foreach` operations. A test fails if one of them is gone."""

from collections.abc import Callable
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

"""Showing z: the swap of z into the parameters, and of w back."""

from typing import Any

import torch
from torch import Tensor

from fogda_torch.constraints.internal import as_constraint
from fogda_torch.optim._clamping import current_offset
from fogda_torch.optim._lists import is_sharded
from fogda_torch.optim._state import Group, States, check_shape, has_values, params_of
from fogda_torch.optim._update import OFFSET

HELD = "fogda_w"  # in a state that was saved while the parameters held z
# By how many roundings the projections of two devices may differ.
_ROUNDINGS = 4

Copies = dict[Tensor, Tensor]  # by parameter


class Swap:
    """What FOGDAVI keeps in order to show z in the parameters, and to give w back.

    Parameters may share their memory, so every copy is taken before any parameter is written.

    Attributes:
        held: w, while the parameters hold z; `None` while they hold w.
        returned: after a load, the w that was put back. The model may be loaded later, and bring z again.
        shown: the z that belongs to either. A parameter that differs from it has been loaded or edited since.
        blocks: how many `last_iterate` blocks are open.
    """

    def __init__(self) -> None:
        self.held: Copies | None = None
        self.returned: Copies = {}
        self.shown: Copies = {}
        self.blocks = 0

    @torch.no_grad()
    def show(self, groups: list[Group], states: States, for_block: bool = False) -> None:
        """Put z into the parameters. A block gives w back whatever they then hold, so it needs no copy of z."""
        if self.held is not None:
            return
        self.hide()
        w = _copies(params_of(*groups))
        try:
            _write_z(groups, states)
            self.shown = {} if for_block else _copies(list(w))
        except BaseException:
            _write(w)
            raise
        self.held = w

    @torch.no_grad()
    def hide(self) -> int:
        """Put w back into each parameter that still holds z, and return how many no longer did."""
        w = self.returned if self.held is None else self.held
        untouched = {param: values for param, values in w.items() if self._holds_z(param)}
        edited = 0 if self.held is None else len(w) - len(untouched)
        _write(untouched)
        self._forget()
        return edited

    @torch.no_grad()
    def end_block(self) -> None:
        """Put w back, whatever the parameters hold."""
        if self.held is not None:
            _write(self.held)
            self._forget()

    @torch.no_grad()
    def resume(self, groups: list[Group], states: States) -> None:
        """Go on from a state that was saved while the parameters of `groups` held z."""
        params = [param for param in params_of(*groups) if OFFSET in states.get(param, {})]
        for param in params:
            if HELD in states[param]:
                param.copy_(states[param].pop(HELD))
            else:
                # Distributed checkpointing loads no entry that the new optimizer lacks.
                param.sub_(states[param][OFFSET].to(param.device))
        self.returned = _copies(params)
        others = _copies([param for param in params_of(*groups) if param not in self.returned])
        try:
            _write_z(groups, states)
            self.shown = _copies(params)
        finally:
            _write(self.returned | others)

    def check_hidden(self) -> None:
        """Refuse a step at z."""
        if self.held is not None and self.blocks:
            raise RuntimeError("step() was called inside last_iterate(); take the gradient and step outside the block")
        if self.held is not None:
            raise RuntimeError("step() was called after eval(); call train() before you take the gradient")
        for param, w in self.returned.items():
            if self._holds_z(param) and not _is_close(param, w):
                raise RuntimeError(
                    "the model was saved after eval(), and loaded after its optimizer; call optimizer.train() "
                    "before you take the gradient"
                )
        self._forget()

    def _holds_z(self, param: Tensor) -> bool:
        z = self.shown.get(param)
        if z is None:  # inside a block
            return True
        if self.held is not None:
            return _is_close(param, z)
        # The z of a loaded model may have been projected on another device, which rounds otherwise.
        mean_size = z.abs().nan_to_num(nan=0, posinf=0).sum() / max(z.numel(), 1)
        slack = _ROUNDINGS * torch.finfo(z.dtype).eps * mean_size.to(param.device)
        return _is_close(param, z, slack)

    def _forget(self) -> None:
        self.held = None
        self.returned = {}
        self.shown = {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy is inside no block. Where it lacks z, as one from a block or an earlier release does, it shows z."""
        vars(self).update(state)
        self.blocks = 0
        if not state.get("shown"):
            self.shown = _copies(list(self.held or self.returned))


def _write_z(groups: list[Group], states: States) -> None:
    """Move the parameters, which hold w, to z."""
    for group in groups:
        constraint = None if group["constraint"] is None else as_constraint(group["constraint"])
        for param in params_of(group):
            state = states.get(param, {})
            if OFFSET in state:
                check_shape(param, OFFSET, state[OFFSET], "delete its entry from optimizer.state")
                param.add_(current_offset(param, state, constraint))
            if constraint is not None:
                # w + (z − w) is z only up to rounding, which may leave the set.
                param.copy_(constraint.project(param))


def _copies(params: list[Tensor]) -> Copies:
    # Ordinary tensors also in a validation loop, which runs under inference mode.
    with torch.inference_mode(False):
        return {param: param.detach().clone() for param in params}


def _write(copies: Copies) -> None:
    for param, values in copies.items():
        param.copy_(values)


def _is_close(param: Tensor, values: Tensor, slack: float | Tensor = 0) -> bool:
    """Whether each entry is within `slack` of its value, on all ranks. NaN is close to NaN."""
    if param.shape != values.shape:
        return False
    if not has_values(param):
        return True
    values = values.to(param.device, param.dtype)
    agree = (param == values) | ((param - values).abs() <= slack) | (param.isnan() & values.isnan())
    differences = (~agree).sum()
    if is_sharded(differences):
        differences = differences.full_tensor()  # type: ignore[attr-defined]
    return not differences

"""The swap of z into the parameters, and of w back."""

from collections.abc import Mapping

import torch
from torch import Tensor

from fogda_torch.optim._state import Group, State, distinct, fit
from fogda_torch.optim._update import OFFSET

HELD = "fogda_w"  # in a state that was saved while the parameters held z


class Swap:
    """Attributes:
    held: a copy of w for each parameter that shows z; `None` while they hold w.
    blocks: the `last_iterate` blocks that are open.
    returned: after a load, the w that was put back. The model may be loaded later, and bring z again.
    """

    def __init__(self) -> None:
        self.held: dict[Tensor, Tensor] | None = None
        self.returned: dict[Tensor, Tensor] = {}
        self.blocks = 0

    @torch.no_grad()
    def show(self, groups: list[Group], states: Mapping[Tensor, State]) -> None:
        if self.held is not None:
            return
        self.hide(groups, states)
        self.held = {}
        try:
            for group in groups:
                for param in distinct(group):
                    z = _z(param, param, group, states)
                    # An ordinary tensor also in a validation loop, which runs under inference mode.
                    with torch.inference_mode(False):
                        self.held[param] = param.detach().clone()
                    param.copy_(z)
        except BaseException:
            self.hide(groups, states, exactly=True)
            raise

    @torch.no_grad()
    def hide(self, groups: list[Group], states: Mapping[Tensor, State], exactly: bool = False) -> None:
        """Put w back. Unless `exactly`, a parameter that no longer holds z, as after a load, is left as it is."""
        held = self.returned if self.held is None else self.held
        for group in groups if held else ():
            for param in (param for param in distinct(group) if param in held):
                w = held[param].to(param.device, param.dtype)
                param.copy_(w if exactly else torch.where(_shows(param, w, group, states), w, param))
        self.held, self.returned = None, {}

    @torch.no_grad()
    def restore(self, groups: list[Group], states: Mapping[Tensor, State]) -> None:
        """Go on from a state that was saved while the parameters held z."""
        found = {}
        for param in (param for group in groups for param in distinct(group)):
            if (w := states.get(param, {}).pop(HELD, None)) is not None:
                found[param] = w
            elif OFFSET in states.get(param, {}):
                # Distributed checkpointing loads no entry that the new optimizer lacks.
                found[param] = param - states[param][OFFSET]
        for param, w in found.items():
            param.copy_(w)
        self.returned = found

    def check_hidden(self, groups: list[Group], states: Mapping[Tensor, State]) -> None:
        if self.held is not None:
            how = "inside last_iterate(); step outside the with block" if self.blocks else "after eval(); call train()"
            raise RuntimeError(f"step() was called {how} before you take the gradient")
        for group in groups if self.returned else ():
            for param in (param for param in distinct(group) if param in self.returned):
                w = self.returned[param].to(param.device, param.dtype)
                if (param != w).any() and _shows(param, w, group, states):
                    raise RuntimeError(
                        "the model was saved after eval(), and loaded after its optimizer; call optimizer.train() "
                        "before you take the gradient"
                    )
        self.returned = {}


def _z(w: Tensor, param: Tensor, group: Group, states: Mapping[Tensor, State]) -> Tensor:
    if OFFSET in states.get(param, {}):
        with torch.inference_mode(False), torch.no_grad():
            fit(param, states[param], [OFFSET])
        w = w + states[param][OFFSET]
    # w + (z − w) is z only up to rounding, which may leave the set.
    return w if group["constraint"] is None else group["constraint"].project(w)


def _shows(param: Tensor, w: Tensor, group: Group, states: Mapping[Tensor, State]) -> Tensor:
    z = _z(w, param, group, states)
    # Another device may have rounded the projection differently.
    slack = 0 if group["constraint"] is None else 4 * torch.finfo(param.dtype).eps * z.abs().sum() / max(z.numel(), 1)
    return ((param - z).abs() <= slack).all()

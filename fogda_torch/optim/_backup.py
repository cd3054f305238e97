"""Copies from which a step is undone, if a user's projection raises half way through it."""

from collections.abc import Iterable

import torch
from torch import Tensor

from fogda_torch.constraints import Affine, Box, HalfSpace, L1Ball, L2Ball, NonNegative, Simplex
from fogda_torch.optim._state import Group, State

# These run none of the user's code, and what they would refuse is checked before a step begins.
_SAFE_SETS = (Affine, Box, HalfSpace, L1Ball, L2Ball, NonNegative, Simplex)


def may_raise(group: Group) -> bool:
    """Whether the group's projection could raise in the middle of a step."""
    return group["constraint"] is not None and type(group["constraint"]) not in _SAFE_SETS


class Backup:
    """Tensors and states as they were before one step, to which `restore` takes them back."""

    def __init__(self) -> None:
        self._tensors: list[tuple[Tensor, Tensor]] = []
        self._states: list[tuple[State, State]] = []

    def keep_tensor(self, tensor: Tensor) -> None:
        self._tensors.append((tensor, tensor.clone()))

    def keep_state(self, state: State, but: Iterable[str] = ()) -> None:
        """Keep its entries, and the values of its tensors other than those under the keys `but`."""
        self._states.append((state, dict(state)))
        for key, value in state.items():
            if isinstance(value, Tensor) and key not in but:
                self.keep_tensor(value)

    @torch.compiler.disable
    @torch.no_grad()
    def restore(self) -> None:
        for tensor, before in self._tensors:
            tensor.copy_(before)
        for state, entries in self._states:
            state.clear()
            state.update(entries)

"""What training has shown of a generator, for its snapshots."""

from typing import Any

import torch
from torch import Tensor, nn

from fogda_torch.gan._copies import uncompiled


class Habits:
    """The defaults stand for a generator that has not trained yet.

    Args:
        in_eval_mode: the layers that trained in eval mode, as a frozen batch norm does.
        constants: the buffers that training has left as they were, such as a window function.
    """

    def __init__(self, in_eval_mode: list[str] | None = None, constants: list[str] | None = None) -> None:
        self._in_eval_mode = in_eval_mode or []
        self._constants = constants or []
        self._buffers_at_start: dict[str, Tensor] = {}
        self._has_trained = False  # since `note_start`

    def note_start(self, generator: nn.Module) -> None:
        self._constants = self.constants(generator)
        self._buffers_at_start = {name: buffer.clone() for name, buffer in uncompiled(generator).named_buffers()}
        self._has_trained = False

    def note_iteration(self, generator: nn.Module) -> None:
        self._in_eval_mode = [name for name, module in uncompiled(generator).named_modules() if not module.training]
        self._has_trained = True

    def restore_modes(self, generator: nn.Module) -> None:
        for name, module in generator.named_modules():
            module.training = name not in self._in_eval_mode

    def constants(self, generator: nn.Module) -> list[str]:
        if not self._has_trained:
            return self._constants
        now = dict(uncompiled(generator).named_buffers())
        start = self._buffers_at_start
        return [name for name in now if name in start and torch.equal(now[name], start[name].to(now[name].device))]

    def state_dict(self, generator: nn.Module) -> dict[str, Any]:
        return {"in_eval_mode": self._in_eval_mode, "constants": self.constants(generator)}

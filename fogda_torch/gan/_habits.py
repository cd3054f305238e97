"""Which of a generator's layers train in eval mode, and which buffers never change. A snapshot leaves them alone."""

from typing import Any

import torch
from torch import Tensor, nn

from fogda_torch.gan._copies import uncompiled


class Habits:
    """Which layers and buffers a snapshot must leave alone. The defaults stand for a generator that has not trained.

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
        """Put each layer of a copy of the generator in the mode in which it trained."""
        for name, module in generator.named_modules():
            module.training = name not in self._in_eval_mode

    def constants(self, generator: nn.Module) -> list[str]:
        """The names of the buffers that training has left as they were."""
        if not self._has_trained:
            return self._constants
        unchanged = []
        for name, buffer in uncompiled(generator).named_buffers():
            at_start = self._buffers_at_start.get(name)
            if at_start is not None and torch.equal(buffer, at_start.to(buffer.device)):
                unchanged.append(name)
        return unchanged

    def state_dict(self, generator: nn.Module) -> dict[str, Any]:
        return {"in_eval_mode": self._in_eval_mode, "constants": self.constants(generator)}

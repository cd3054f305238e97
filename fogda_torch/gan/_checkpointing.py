"""The part of `Adversarial` that saves the loop's state in a Lightning checkpoint, and restores it."""

import inspect
import warnings
from typing import Any

from torch import nn

from fogda_torch._common.checks import Diverged, FogdaWarning
from fogda_torch.gan import _stored
from fogda_torch.gan._averages import Averages
from fogda_torch.gan._fits import Fit, ranks_of
from fogda_torch.gan._habits import Habits
from fogda_torch.gan._lightning import pl


class Checkpointing(pl.LightningModule):
    """The two checkpoint hooks, and a warning for a subclass that replaces one without calling it."""

    # `Adversarial` sets these.
    generator: nn.Module
    iteration: int
    seed: int
    d_steps: int
    _accumulate: int
    _d_steps_done: int
    _waiting: list[Any]
    _fit: Fit
    _averages: Averages
    _habits: Habits
    _snapshots: dict[str, nn.Module]

    def on_save_checkpoint(self, checkpoint: dict[str, object]) -> None:
        # A NaN loss shows only at the next logging. Until then, its weights must not replace a good checkpoint.
        if _has_nan_weights(self):
            raise Diverged(f"the weights were NaN after iteration {self.iteration}, and are not saved")
        checkpoint[_stored.KEY] = {
            "format": _stored.FORMAT,
            "iteration": self.iteration,
            "d_steps_done": self._d_steps_done,
            "waiting": _stored.waiting_batches(self._waiting, ranks_of(self)),
            "seed": self.seed,
            "length": self._fit.length,
            "averages": self._averages.state_dict(),
            "decay": self._averages.decay,
            "habits": self._habits.state_dict(self.generator),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, object]) -> None:
        state = _stored.entry(checkpoint)
        self.iteration = state["iteration"]
        self.seed = state["seed"]
        self._d_steps_done = state["d_steps_done"] % self.d_steps
        self._waiting = self._own_waiting_batches(state["waiting"])
        self._fit = Fit(length=state["length"])
        self._averages.load_state_dict(state["averages"])
        self._averages.decay = state["decay"]
        self._habits = Habits(**state["habits"])
        self._snapshots.clear()

    def _own_waiting_batches(self, by_rank: list[list[Any]]) -> list[Any]:
        """This rank's saved batches of an unfinished step. With another number of ranks they are gathered anew."""
        ranks = ranks_of(self)
        if len(by_rank) != ranks.count:
            return []
        # `accumulate` may have been lowered, and the next batch must still find room.
        return by_rank[ranks.index][: self._accumulate - 1]

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        for hook in ("on_save_checkpoint", "on_load_checkpoint"):
            is_replaced = getattr(cls, hook) is not getattr(Checkpointing, hook)
            if is_replaced and not _calls_parent(cls, hook):
                warnings.warn(
                    f"{cls.__name__}.{hook} must call super().{hook}(checkpoint), or a resumed fit loses its "
                    "iteration, seed and averages",
                    FogdaWarning,
                    stacklevel=2,
                )


def _has_nan_weights(module: nn.Module) -> bool:
    return any(param.isnan().any() for param in module.parameters() if not nn.parameter.is_lazy(param))


def _calls_parent(cls: type, hook: str) -> bool:
    """Whether the class's own version of a hook names that hook, as a call of its parent's does."""
    code = getattr(inspect.unwrap(getattr(cls, hook)), "__code__", None)
    return code is None or hook in code.co_names

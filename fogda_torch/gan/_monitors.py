"""`EarlyStopping` and `ModelCheckpoint`, for metrics that are computed at their own interval."""

import warnings
from collections.abc import Collection

from fogda_torch._common.checks import FogdaWarning
from fogda_torch.gan import _lightning_internals
from fogda_torch.gan._lightning import pl
from fogda_torch.gan._lightning_internals import Monitor


class Monitors:
    """Lets `EarlyStopping` and `ModelCheckpoint` act once on each new value, at the iteration that produced it.

    Left alone they look at the end of each epoch, and would take an old value for a new one.
    """

    def __init__(self) -> None:
        self._held: list[Monitor] = []

    def hold(self, trainer: pl.Trainer, names: Collection[str], every: int, iteration: int) -> None:
        """Take over those that watch one of the `names`, which get a value at each multiple of `every` iterations."""
        self.release()
        steps_are_iterations = (iteration - trainer.global_step) % every == 0
        for callback in trainer.callbacks:  # type: ignore[attr-defined]
            if getattr(callback, "monitor", None) not in list(names):
                continue
            if not isinstance(callback, Monitor):
                warnings.warn(
                    f"{type(callback).__name__} monitors {callback.monitor}, which is new only every {every} "
                    "iterations; make it look at those, or it will read an old score",
                    FogdaWarning,
                    stacklevel=1,
                )
                continue
            steps = _lightning_internals.steps_between_saves(callback)
            sees_only_new_values = steps > 0 and steps % every == 0 and steps_are_iterations
            if not sees_only_new_values:
                _lightning_internals.hold(callback)
                self._held.append(callback)

    def notify(self, trainer: pl.Trainer) -> None:
        """Let each monitor that is held act on the new values.

        Checkpoints come last in the Trainer's list, so they save what early stopping has made of a value.
        """
        for monitor in self._held:
            _lightning_internals.act(monitor, trainer)

    def release(self) -> None:
        """Let the monitors run at their own interval again."""
        for monitor in self._held:
            _lightning_internals.release(monitor)
        self._held = []

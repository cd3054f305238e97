"""Logging by iteration, and the check for divergence that runs when the losses are logged."""

import math
import warnings

import torch
from torch import Tensor, nn

from fogda_torch._common.checks import Diverged, FogdaWarning
from fogda_torch._common.ranks import Ranks
from fogda_torch.gan._lightning import pl

# Each skipped step halves the loss scale. If it falls this low, the overflows are not going to stop.
_LOWEST_LOSS_SCALE = 1e-4


def log_values(trainer: pl.Trainer, values: dict[str, float], iteration: int) -> None:
    """Log values at an iteration. Unlike `LightningModule.log`, this works in every hook, and keeps float64."""
    tensors = {name: torch.tensor(value, dtype=torch.float64, device="cpu") for name, value in values.items()}
    trainer.callback_metrics.update(tensors)
    trainer.logged_metrics.update(tensors)
    for logger in trainer.loggers:
        logger.log_metrics(values, step=iteration)
        logger.save()


class LossMeter:
    """Sums the losses on the device. There is no host sync until `read`."""

    def __init__(self) -> None:
        self._sums: dict[str, Tensor] = {}
        self._counts: dict[str, int] = {}

    def add(self, losses: dict[str, Tensor]) -> None:
        for name, loss in losses.items():
            self._sums[name] = loss + self._sums.get(name, 0)
            self._counts[name] = self._counts.get(name, 0) + 1

    def read(self, ranks: Ranks) -> dict[str, float]:
        """The means since the last reading. All ranks must call this, and all get the same result."""
        if not self._sums:
            return {}
        on_host = torch.stack(list(self._sums.values())).tolist()
        mine = list(zip(self._sums, on_host, self._counts.values()))
        self._sums = {}
        self._counts = {}

        # They are joined by name, since a term may depend on the batch and so be missing on a rank.
        sums: dict[str, float] = {}
        counts: dict[str, int] = {}
        for readings in ranks.gather(mine):
            for name, total, count in readings:
                sums[name] = sums.get(name, 0) + total
                counts[name] = counts.get(name, 0) + count
        return {name: sums[name] / counts[name] for name in sums}


def check_divergence(
    module: nn.Module, losses: dict[str, float], scaler: torch.amp.GradScaler | None, iteration: int
) -> None:
    """Raise `Diverged` if a loss was not finite, unless it was a float16 overflow whose step the scaler skipped."""
    are_finite = all(map(math.isfinite, losses.values()))
    if scaler is None:
        if not are_finite:
            raise Diverged(f"a loss was not finite by iteration {iteration}")
        return

    # Very large gradients can need a low scale. So with finite losses, only a scale of 0 shows that no step is taken.
    scale = scaler.get_scale()
    if scale <= (0 if are_finite else _LOWEST_LOSS_SCALE):
        raise Diverged(
            f"the gradients were not finite in so many steps that the loss scale fell to {scale:.1g} by iteration "
            f"{iteration}; try bf16-mixed, or a lower learning rate"
        )
    if are_finite:
        return
    if not all(param.isfinite().all() for param in module.parameters()):
        raise Diverged(f"a loss and the weights were not finite by iteration {iteration}")

    # The scaler cannot undo what the forward pass has written.
    with_nan = [name for name, buffer in module.named_buffers() if buffer.isnan().any()]
    if with_nan:
        warnings.warn(
            f"a float16 overflow has left NaN in the buffer {with_nan[0]}. Batch norm still trains correctly, but "
            "needs snapshot() with inputs to recompute its running statistics; bf16-mixed avoids such overflows.",
            FogdaWarning,
            stacklevel=1,
        )

"""Values that go to Lightning's loggers by iteration. `LightningModule.log` would count batches."""

import math

import torch
from pytorch_lightning import Trainer
from torch import Tensor

from fogda_torch._checks import Diverged
from fogda_torch._ranks import Ranks


def log_values(trainer: Trainer, values: dict[str, float], iteration: int) -> None:
    """`ModelCheckpoint` and `EarlyStopping` can monitor them too."""
    tensors = {name: torch.tensor(value, dtype=torch.float64, device="cpu") for name, value in values.items()}
    trainer.callback_metrics.update(tensors)
    trainer.logged_metrics.update(tensors)
    for logger in trainer.loggers:
        logger.log_metrics(values, step=iteration)
        logger.save()


class LossMeter:
    """Sums the players' losses on the device. Between two readings, the host never waits for it."""

    def __init__(self) -> None:
        self._sums: dict[str, Tensor] = {}
        self._counts: dict[str, int] = {}

    def add(self, player: str, loss: Tensor) -> None:
        self._sums[player] = loss.detach() + self._sums.get(player, 0)
        self._counts[player] = self._counts.get(player, 0) + 1

    def read(self, ranks: Ranks, iteration: int) -> dict[str, float]:
        """The means since the last reading. All ranks call this, and all raise if any loss was not finite."""
        if not self._sums:
            return {}
        sums = (ranks.sum(torch.stack(list(self._sums.values())).cpu()) / ranks.count).tolist()
        means = {f"loss/{player}": total / count for (player, count), total in zip(self._counts.items(), sums)}
        self._sums, self._counts = {}, {}
        if not math.isfinite(sum(sums)):
            raise Diverged(f"a loss was not finite by iteration {iteration}")
        return means

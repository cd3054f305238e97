"""Values that go to Lightning's loggers and monitors by iteration."""

import math

import torch
from torch import Tensor

from fogda_torch._common.checks import Diverged
from fogda_torch._common.ranks import Ranks
from fogda_torch.gan._lightning import pl


def log_values(trainer: pl.Trainer, values: dict[str, float], iteration: int) -> None:
    """Log values at an iteration. Unlike `LightningModule.log`, this works in every hook, and keeps float64."""
    tensors = {name: torch.tensor(value, dtype=torch.float64, device="cpu") for name, value in values.items()}
    trainer.callback_metrics.update(tensors)
    trainer.logged_metrics.update(tensors)
    for logger in trainer.loggers:
        logger.log_metrics(values, step=iteration)
        logger.save()


class LossMeter:
    """Sums the losses on the device. Between two readings, the host never waits for it."""

    def __init__(self) -> None:
        self._sums: dict[str, Tensor] = {}
        self._counts: dict[str, int] = {}

    def add(self, losses: dict[str, Tensor]) -> None:
        for name, loss in losses.items():
            self._sums[name] = loss + self._sums.get(name, 0)
            self._counts[name] = self._counts.get(name, 0) + 1

    def read(self, ranks: Ranks, iteration: int) -> dict[str, float]:
        """The means since the last reading. All ranks call this, and all raise if any loss was not finite."""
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
        if not all(map(math.isfinite, sums.values())):
            raise Diverged(f"a loss was not finite by iteration {iteration}")
        return {name: sums[name] / counts[name] for name in sums}

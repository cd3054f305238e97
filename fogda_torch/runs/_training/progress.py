"""A run's progress bar."""

import sys
from typing import Any

from tqdm import tqdm

from fogda_torch.gan.internal import as_gan, pl

# The seconds between two updates. In a log file, each one stays.
_INTERVAL_IN_TERMINAL = 0.5
_INTERVAL_IN_LOG = 60


class ProgressBar(pl.Callback):
    """A bar that counts iterations up to `total`, where Lightning's counts batches."""

    def __init__(self, total: int) -> None:
        self._total = total
        self._bar: tqdm | None = None

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._bar = tqdm(
            initial=as_gan(pl_module, self).iteration,
            total=self._total,
            mininterval=_INTERVAL_IN_TERMINAL if sys.stderr.isatty() else _INTERVAL_IN_LOG,
            maxinterval=_INTERVAL_IN_LOG,
            smoothing=0,  # the mean speed since the start, which includes the pauses for scoring
            dynamic_ncols=True,
        )

    def on_train_batch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule, *_: Any) -> None:
        if self._bar is not None and as_gan(pl_module, self).between_iterations:
            self._bar.set_postfix(trainer.progress_bar_metrics, refresh=False)
            self._bar.update()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

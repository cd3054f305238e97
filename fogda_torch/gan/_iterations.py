"""What makes a stock Trainer count a GAN's iterations, and keep its ranks together."""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.strategies import DDPStrategy, DeepSpeedStrategy, SingleDeviceStrategy
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from fogda_torch._checks import InputError
from fogda_torch._ranks import Ranks
from fogda_torch.gan._logging import LossMeter, log_values
from fogda_torch.optim import FOGDAVI

PLAYERS = ("generator", "discriminator")


class IteratingModule(pl.LightningModule):
    """A module whose iteration spans `d_steps` batches. Its first two optimizers are those of `PLAYERS`.

    Attributes:
        iteration: iterations done.
        total: the iteration at which this fit will end; infinite if the Trainer does not say.
    """

    def __init__(self, d_steps: int) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.d_steps, self.iteration, self.total = d_steps, 0, math.inf
        self._done = 0  # batches of the iteration that is under way
        self._stopping, self._ranks, self._meter = False, Ranks(), LossMeter()

    @property
    def between_iterations(self) -> bool:
        """Whether the last batch ended an iteration. Callbacks ask this in `on_train_batch_end`."""
        return self._done == 0

    def setup(self, stage: str) -> None:
        strategy = self.trainer.strategy
        if not isinstance(strategy, SingleDeviceStrategy | DDPStrategy) or isinstance(strategy, DeepSpeedStrategy):
            raise InputError(f"GAN trains on one device or with DDP, not with {type(strategy).__name__}")
        self._ranks, self._stopping = Ranks(self.trainer.world_size), False
        # The weights after an iteration are the ones to save.
        warnings.filterwarnings("ignore", message="Using ModelCheckpoint with manual optimization")

    def on_train_start(self) -> None:
        trainer = self.trainer
        limits = [trainer.max_steps if trainer.max_steps >= 0 else math.inf]
        if (trainer.max_epochs or 0) > 0 and math.isfinite(trainer.num_training_batches):
            limits.append((trainer.max_epochs or 0) * trainer.num_training_batches // self.d_steps)
        self.total = self.iteration - trainer.global_step + min(limits)
        for callback in trainer.checkpoint_callbacks:
            # After a resume it would save this iteration again, at the next batch.
            if isinstance(callback, ModelCheckpoint):
                callback._last_global_step_saved = trainer.global_step

    def on_train_batch_end(self, *_: Any) -> None:
        # A time limit or early stopping waits for the end of the iteration.
        self._stopping |= self.trainer.should_stop
        self.trainer.should_stop = self._stopping and self.between_iterations
        every = self.trainer.log_every_n_steps  # type: ignore[attr-defined]
        if self.between_iterations and every and self.iteration % every == 0:
            self.log_losses()

    def on_train_end(self) -> None:
        self.log_losses()

    def log_losses(self) -> None:
        """Log the mean losses since the last call, or raise if one was not finite. All ranks must call this."""
        if not (values := self._meter.read(self._ranks, self.iteration)):
            return
        self.trainer.progress_bar_metrics.update({name[5].upper(): value for name, value in values.items()})
        for player, optimizer in zip(PLAYERS, self.trainer.optimizers):
            values[f"lr/{player}"] = float(optimizer.param_groups[0]["lr"])
            if isinstance(optimizer, FOGDAVI):
                values[f"k/{player}"] = optimizer.k
        log_values(self.trainer, values, self.iteration)

    def _optimizer(self, player: str) -> Optimizer:
        return self.trainer.optimizers[PLAYERS.index(player)]

    def _backward(self, player: str, loss_of: Callable[[], Tensor]) -> None:
        """Give the player the gradient of its loss, averaged over the ranks. The other one gets none."""
        mine, others = (self._trainable(name) for name in sorted(PLAYERS, key=lambda name: name != player))
        self._optimizer(player).zero_grad()
        _require_gradients(others, False)
        try:
            loss = loss_of()
            # DDP waits for a gradient of every parameter after one forward pass, which no GAN step gives it.
            model = self.trainer.strategy.model
            unsynced = model.no_sync() if isinstance(model, DistributedDataParallel) else nullcontext()
            with unsynced, torch.autocast(self.device.type, enabled=False):
                self.manual_backward(loss)
        finally:
            _require_gradients(others, True)
        self._ranks.average_gradients(mine)
        self._meter.add(player, loss)

    def _step(self, player: str, ends_iteration: bool) -> None:
        """`global_step` counts the steps of Lightning's wrappers, so only one in an iteration goes through them."""
        with torch.autocast(self.device.type, enabled=False):
            if ends_iteration:
                self.optimizers()[PLAYERS.index(player)].step()  # type: ignore[index]
            else:
                self.trainer.strategy.optimizer_step(self._optimizer(player), lambda: None, self)

    def _trainable(self, player: str) -> list[Tensor]:
        return [param for param in getattr(self, player).parameters() if param.requires_grad]


def _require_gradients(params: Sequence[Tensor], required: bool) -> None:
    for param in params:
        param.requires_grad_(required)

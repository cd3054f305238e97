"""One call of `Trainer.fit`, as the loop sees it: what the Trainer must be like, and where the fit ends."""

import gc
import math
import warnings
from dataclasses import dataclass

import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from fogda_torch._common.checks import FogdaWarning, InputError
from fogda_torch._common.ranks import Ranks
from fogda_torch.gan import _lightning_internals
from fogda_torch.gan._lightning import pl


@dataclass
class Fit:
    """What the loop knows of one fit. The defaults stand for no fit.

    Attributes:
        length: the Trainer's `global_step` at the end, over which a schedule runs.
        end: the module's iteration at the end. It is further on if the module has trained under another Trainer.
        is_stopping: whether something has asked for a stop.
        is_resumed: whether it goes on from a checkpoint, or from an earlier fit of the same Trainer.
        log_every: the iterations between two log entries, or 0 for none.
        lookahead_period: the iterations between two syncs, or 0 without lookahead.
        lookahead_start: the iteration at which lookahead had counted nothing.
        optimizers: the Trainer's list of them, by which this fit is told from the next.
    """

    length: float = math.inf
    end: float = math.inf
    is_stopping: bool = False
    is_resumed: bool = False
    log_every: int = 0
    lookahead_period: int = 0
    lookahead_start: int = 0
    optimizers: list[Optimizer] | None = None

    def is_under_way(self, trainer: pl.Trainer) -> bool:
        # Each fit makes new optimizers.
        return self.optimizers is trainer.optimizers

    def is_due_to_log(self, iteration: int) -> bool:
        return self.log_every > 0 and iteration % self.log_every == 0

    def is_lookahead_sync(self, iteration: int) -> bool:
        return self.lookahead_period > 0 and (iteration - self.lookahead_start) % self.lookahead_period == 0


def begin(trainer: pl.Trainer, iteration: int, batches_per_iteration: int, lookahead: Optimizer | None) -> Fit:
    """Make the Trainer count iterations. Call this once it has restored its checkpoint."""
    check_trainer(trainer)
    _drop_ddp_wrapper(trainer)
    _lightning_internals.log_by_iteration(trainer)
    _lightning_internals.skip_saving_this_step(trainer)
    # The weights after an iteration are the ones to save.
    warnings.filterwarnings("ignore", message="Using ModelCheckpoint with manual optimization")

    length = _length(trainer, batches_per_iteration)
    if length == 0:
        warnings.warn(
            f"an iteration takes {batches_per_iteration} batches, and this fit has fewer, so the generator never "
            f"steps; for a quick trial, use fast_dev_run={batches_per_iteration}",
            FogdaWarning,
            stacklevel=1,
        )
    if trainer.lr_scheduler_configs:
        warnings.warn(
            "Lightning steps no scheduler for two players; use the module's schedule=, or step yours in "
            "on_train_batch_end when self.between_iterations",
            FogdaWarning,
            stacklevel=1,
        )
    fit = Fit(
        length=length,
        end=iteration - trainer.global_step + length,
        is_resumed=trainer.global_step > 0 or trainer.ckpt_path is not None,
        log_every=trainer.log_every_n_steps,  # type: ignore[attr-defined]
        optimizers=trainer.optimizers,
    )
    if lookahead is not None:
        counts = [int(state.get("lookahead_calls", 0)) for state in lookahead.state.values()]
        fit.lookahead_period = lookahead.defaults["k"]
        fit.lookahead_start = iteration - max(counts, default=0)
    return fit


def _length(trainer: pl.Trainer, batches_per_iteration: int) -> float:
    """The iterations that `max_steps` and `max_epochs` allow; infinite if neither sets a known limit."""
    length = trainer.max_steps if trainer.max_steps >= 0 else math.inf
    epochs = trainer.max_epochs or 0
    if epochs > 0 and math.isfinite(trainer.num_training_batches):
        return min(length, epochs * trainer.num_training_batches // batches_per_iteration)
    return length


def _drop_ddp_wrapper(trainer: pl.Trainer) -> None:
    """Take DDP's wrapper off. It has given all ranks the same weights, and the loop averages the gradients itself.

    It would wait for a gradient of every parameter after one forward pass, which no adversarial step gives it. It
    also ties the parameters to the side stream on which Lightning built it, for as long as it lives.
    """
    if isinstance(trainer.strategy.model, DistributedDataParallel):
        trainer.strategy.model = trainer.lightning_module
        gc.collect()


def check_trainer(trainer: pl.Trainer) -> None:
    """Refuse a strategy, or an option of the Trainer, that cannot work for two players."""
    strategy = trainer.strategy
    is_known = isinstance(strategy, pl.strategies.SingleDeviceStrategy | pl.strategies.DDPStrategy)
    if not is_known or isinstance(strategy, pl.strategies.DeepSpeedStrategy):
        raise InputError(f"two players train on one device or with DDP, not with {type(strategy).__name__}")
    if trainer.state.fn != "fit":
        return
    if trainer.accumulate_grad_batches != 1:
        count = trainer.accumulate_grad_batches
        raise InputError(f"Lightning cannot accumulate for two players; give the module accumulate={count} instead")
    if trainer.gradient_clip_val:
        raise InputError(
            f"Lightning cannot clip for two players; give the module clip={trainer.gradient_clip_val} instead"
        )


def check_schedule(schedule: str, fit: Fit, earlier_length: float) -> None:
    """Refuse a fit with no known end, and warn if a resumed one has moved its end."""
    if not math.isfinite(fit.length):
        raise InputError(f"schedule={schedule} needs to know where the fit ends; give the Trainer max_steps")
    if fit.is_resumed and math.isfinite(earlier_length) and earlier_length != fit.length:
        warnings.warn(
            f"schedule={schedule} was to end at step {earlier_length} and now ends at {fit.length}, so the rate "
            "jumps; for a whole new schedule, fit with a new Trainer and no ckpt_path",
            FogdaWarning,
            stacklevel=1,
        )


def ranks_of(module: pl.LightningModule) -> Ranks:
    """The processes that train the module; just this one, if they have not started or have ended."""
    trainer = _lightning_internals.attached_trainer(module)
    if trainer is None or not (dist.is_available() and dist.is_initialized()):
        return Ranks()
    return Ranks(trainer.world_size)

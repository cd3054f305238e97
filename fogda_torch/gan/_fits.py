"""One call of `Trainer.fit`, as the loop sees it: what the Trainer must be like, and where the fit ends."""

import gc
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from fogda_torch._common.checks import FogdaWarning, InputError
from fogda_torch._common.ranks import Ranks
from fogda_torch.gan import _lightning_internals, _players
from fogda_torch.gan._lightning import pl
from fogda_torch.gan._schedules import Schedule


@dataclass
class Fit:
    """What the loop knows of one fit. The defaults stand for no fit.

    Attributes:
        length: the Trainer's `global_step` at the end, over which a schedule runs.
        end: the module's iteration at the end. It is further on if the module has trained under another Trainer.
        is_stopping: whether something has asked for a stop.
        is_resumed: whether it goes on from a checkpoint, or from an earlier fit of the same Trainer.
        log_every: the iterations between two log entries, or 0 for none.
        lookahead_start: the iteration at which lookahead had counted nothing.
        optimizers: the Trainer's list of them, by which this fit is told from the next.
        unoptimized: the module's parameters that are in neither player's optimizer.
        losses_take_output: whether the losses get the output of `shared_forward`.
        first_epoch: the epoch in which it began.
        first_step: the Trainer's `global_step` when it began.
        scheduler_steps: the steps that each of the user's schedulers had taken by then; empty once they are checked.
    """

    length: float = math.inf
    end: float = math.inf
    is_stopping: bool = False
    is_resumed: bool = False
    log_every: int = 0
    lookahead_start: int = 0
    optimizers: list[Optimizer] | None = None
    unoptimized: Sequence[Tensor] = ()
    losses_take_output: bool = False
    first_epoch: int = 0
    first_step: int = 0
    scheduler_steps: Sequence[int | None] = ()

    def is_under_way(self, trainer: pl.Trainer) -> bool:
        # Each fit makes new optimizers.
        return self.optimizers is trainer.optimizers

    def is_due_to_log(self, iteration: int) -> bool:
        return self.log_every > 0 and iteration % self.log_every == 0

    def synced_params(self, generator: nn.Module, lookahead: Optimizer | None, iteration: int) -> set[Tensor]:
        """The generator's parameters that hold their slow weights after this iteration. Each group has its own k."""
        groups = [] if lookahead is None else lookahead.param_groups
        # Lookahead's own count may be on the device, where reading it would make the host wait.
        not_due = [group for group in groups if (iteration - self.lookahead_start) % group["k"] != 0]
        if len(not_due) == len(groups):
            return set()
        # A parameter that lookahead does not hold has no other slow weights than its own.
        synced: set[Tensor] = set(generator.parameters())
        return synced.difference(*(group["params"] for group in not_due))

    def check_schedulers(self, trainer: pl.Trainer) -> None:
        """Warn if nothing has stepped the user's schedulers. Call this after an epoch, or at the end of the fit."""
        if not self.scheduler_steps or trainer.global_step == self.first_step:
            return
        if self.scheduler_steps == _scheduler_steps(trainer) and None not in self.scheduler_steps:
            warnings.warn(
                "Lightning steps no scheduler for two players, and nothing else has stepped yours; use the module's "
                "schedule=, or step yours in on_train_batch_end when self.between_iterations",
                FogdaWarning,
                stacklevel=1,
            )
        self.scheduler_steps = ()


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
    fit = Fit(
        length=length,
        end=iteration - trainer.global_step + length,
        is_resumed=trainer.global_step > 0 or trainer.ckpt_path is not None,
        log_every=trainer.log_every_n_steps,  # type: ignore[attr-defined]
        optimizers=trainer.optimizers,
        unoptimized=_players.unoptimized_params(trainer.lightning_module, trainer.optimizers),
        losses_take_output=_players.losses_take_output(trainer.lightning_module),
        first_epoch=trainer.current_epoch,
        first_step=trainer.global_step,
        scheduler_steps=_scheduler_steps(trainer),
    )
    if lookahead is not None:
        counts = [int(state.get("lookahead_calls", 0)) for state in lookahead.state.values()]
        fit.lookahead_start = iteration - max(counts, default=0)
    return fit


def _scheduler_steps(trainer: pl.Trainer) -> list[int | None]:
    """The steps that each scheduler has taken; `None` for one that does not count them as torch's do."""
    return [getattr(config.scheduler, "last_epoch", None) for config in trainer.lr_scheduler_configs]


def _length(trainer: pl.Trainer, batches_per_iteration: int) -> float:
    """The iterations that `max_steps` and `max_epochs` allow; infinite if neither sets a known limit."""
    length = trainer.max_steps if trainer.max_steps >= 0 else math.inf
    epochs = trainer.max_epochs or 0
    if epochs > 0 and math.isfinite(trainer.num_training_batches):
        return min(length, epochs * trainer.num_training_batches // batches_per_iteration)
    return length


def _drop_ddp_wrapper(trainer: pl.Trainer) -> None:
    """Remove DDP's wrapper. It has given all ranks the same weights, and the loop averages the gradients itself.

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
    module = trainer.lightning_module
    can_predict = any(pl.utilities.model_helpers.is_overridden(name, module) for name in ("predict_step", "forward"))
    if trainer.state.fn == "predict" and not can_predict:
        raise InputError(
            f"trainer.predict needs {type(module).__name__} to define predict_step(self, batch), such as one that "
            'returns self.snapshot("ema")(batch)'
        )
    if trainer.state.fn != "fit":
        return
    if _lightning_internals.is_compiled(module):
        warnings.warn(
            "torch.compile(module) would compile the training loop again at every iteration, so the module runs "
            "uncompiled; compile the generator and the discriminator instead, or pass compile=True to GAN",
            FogdaWarning,
            stacklevel=1,
        )
        pl.utilities.compile.to_uncompiled(module)
    if trainer.accumulate_grad_batches != 1:
        count = trainer.accumulate_grad_batches
        raise InputError(f"Lightning cannot accumulate for two players; give the module accumulate={count} instead")
    if trainer.gradient_clip_val:
        raise InputError(
            f"Lightning cannot clip for two players; give the module clip={trainer.gradient_clip_val} instead"
        )


def check_schedules(schedules: list[Schedule], fit: Fit, earlier_length: float) -> None:
    """For a schedule that decays to the end: refuse a fit with no known end, and warn if a resumed one has moved it."""
    schedule = next((each for each in schedules if isinstance(each, str) and each != "constant"), None)
    if schedule is None:
        return
    if not math.isfinite(fit.length):
        raise InputError(f"schedule={schedule} needs to know where the fit ends; give the Trainer max_steps")
    if fit.is_resumed and math.isfinite(earlier_length) and earlier_length != fit.length:
        warnings.warn(
            f"schedule={schedule} was to end at step {earlier_length} and now ends at {fit.length}, so the learning "
            "rate jumps; for a whole new schedule, fit with a new Trainer and no ckpt_path",
            FogdaWarning,
            stacklevel=1,
        )


def scaler_of(trainer: pl.Trainer) -> torch.amp.GradScaler | None:
    """The gradient scaler, if the Trainer uses float16's loss scaling."""
    scaler = getattr(trainer.precision_plugin, "scaler", None)
    return scaler if scaler is not None and scaler.is_enabled() else None


def ranks_of(module: pl.LightningModule) -> Ranks:
    """The processes that train the module; just this one, if they have not started or have ended."""
    trainer = _lightning_internals.attached_trainer(module)
    if trainer is None or not (dist.is_available() and dist.is_initialized()):
        return Ranks()
    return Ranks(trainer.world_size)

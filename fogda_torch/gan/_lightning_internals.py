"""All that we need of Lightning's private parts. tests/gan/test_private_parts.py fails when one of them is gone."""

from typing import TYPE_CHECKING, Any

from fogda_torch.gan._lightning import pl

if TYPE_CHECKING:
    from pytorch_lightning.loops.training_epoch_loop import _TrainingEpochLoop
    from pytorch_lightning.trainer.connectors.logger_connector import _LoggerConnector
else:
    _TrainingEpochLoop = pl.loops.training_epoch_loop._TrainingEpochLoop
    _LoggerConnector = pl.trainer.connectors.logger_connector._LoggerConnector


def has_had_trainer(module: pl.LightningModule) -> bool:
    """Whether a Trainer has taken the module on. This may be asked before Lightning's constructor has run."""
    return getattr(module, "_trainer", None) is not None


def attached_trainer(module: pl.LightningModule) -> pl.Trainer | None:
    """The module's Trainer, if it has one that has not gone on to another module."""
    trainer = module._trainer
    if trainer is None or trainer.lightning_module is not module:
        return None
    return trainer


def is_compiled(module: pl.LightningModule) -> bool:
    """Whether a Trainer was given `torch.compile(module)`, and so has compiled its `training_step`."""
    return module._compiler_ctx is not None


def is_in_evaluation_step(module: pl.LightningModule) -> bool:
    return module._current_fx_name in ("validation_step", "test_step", "predict_step")


def log_by_iteration(trainer: pl.Trainer) -> None:
    """Put `self.log` and Lightning's own monitors on our step axis. Left alone, they count batches."""
    trainer.fit_loop.epoch_loop.__class__ = _LoopByIteration
    trainer._logger_connector.__class__ = _LogsByIteration


class _LoopByIteration(_TrainingEpochLoop):
    """Lightning's loop over an epoch, with the module's iteration as its count of steps."""

    @property
    def _batches_that_stepped(self) -> int:
        """The step under which Lightning logs."""
        return getattr(self.trainer.lightning_module, "iteration", self.global_step)

    @_batches_that_stepped.setter
    def _batches_that_stepped(self, count: int) -> None:
        pass


class _LogsByIteration(_LoggerConnector):
    """Lightning's link to the loggers, which here writes only at the end of an iteration that is due."""

    @property
    def should_update_logs(self) -> bool:
        trainer: Any = self.trainer
        module = trainer.lightning_module
        is_our_fit = trainer.training and hasattr(module, "between_iterations")
        if not is_our_fit or not trainer.log_every_n_steps:
            return super().should_update_logs
        is_due = module.iteration % trainer.log_every_n_steps == 0
        return module.between_iterations and (is_due or trainer.should_stop)


def set_global_step(trainer: pl.Trainer, step: int) -> None:
    """Set the Trainer's count of steps, for a run that resumes from a checkpoint that is not Lightning's."""
    progress = trainer.fit_loop.epoch_loop.manual_optimization.optim_step_progress.total
    progress.ready = step
    progress.completed = step


def count_step(trainer: pl.Trainer) -> None:
    """Add one to `global_step`. Lightning would count optimizer steps, of which an iteration has any number."""
    progress = trainer.fit_loop.epoch_loop.manual_optimization.optim_step_progress
    progress.increment_ready()
    progress.increment_completed()


def skip_saving_this_step(trainer: pl.Trainer) -> None:
    """Keep `ModelCheckpoint` from saving a resumed iteration again, one batch into the next."""
    for callback in trainer.checkpoint_callbacks:
        if isinstance(callback, pl.callbacks.ModelCheckpoint):
            callback._last_global_step_saved = trainer.global_step


def stop_broadcasting_sigterm(trainer: pl.Trainer) -> None:
    """Keep Lightning from looking for a signal on all ranks, for which it waits for the GPU at every batch."""
    vars(trainer.fit_loop.epoch_loop)["_broadcast_sigterm_tensor"] = _do_nothing


Monitor = pl.callbacks.EarlyStopping | pl.callbacks.ModelCheckpoint


def steps_between_saves(monitor: Monitor) -> int:
    """`every_n_train_steps`, or 0 for a monitor that goes by epochs, validations or time."""
    return monitor._every_n_train_steps if isinstance(monitor, pl.callbacks.ModelCheckpoint) else 0


def hold(monitor: Monitor) -> None:
    """Until `release`, the monitor acts only through `act`."""
    vars(monitor)[_action(monitor)] = _do_nothing


def release(monitor: Monitor) -> None:
    vars(monitor).pop(_action(monitor), None)


def act(monitor: Monitor, trainer: pl.Trainer) -> None:
    """Let the monitor judge the value that it watches, now."""
    if isinstance(monitor, pl.callbacks.EarlyStopping):
        type(monitor)._run_early_stopping_check(monitor, trainer)
    elif not trainer.fast_dev_run:  # type: ignore[attr-defined]
        values = monitor._monitor_candidates(trainer)
        type(monitor)._save_topk_checkpoint(monitor, trainer, values)
        monitor._save_last_checkpoint(trainer, values)


def _action(monitor: Monitor) -> str:
    """The name of the method by which the monitor judges its value."""
    return "_run_early_stopping_check" if isinstance(monitor, pl.callbacks.EarlyStopping) else "_save_topk_checkpoint"


def _do_nothing(*_: object) -> None:
    pass

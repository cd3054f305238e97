"""The Lightning Trainer for a run's `trainer.*` settings."""

import inspect
import logging
import os
import signal
import warnings
from typing import Any

from fogda_torch._common.checks import InputError
from fogda_torch._common.devices import unseen_card, why_unusable
from fogda_torch._common.ranks import Ranks
from fogda_torch.gan.internal import environments, pl, ranks_of, stop_broadcasting_sigterm
from fogda_torch.runs._settings.schema import Settings, unknown_setting
from fogda_torch.runs._training import slurm

_PRECISIONS = ("32", "32-true", "16-mixed", "bf16-mixed")
# The package does these itself, by iteration; Lightning's versions count something else.
_FIXED = {
    "max_epochs": -1,
    "logger": False,
    "enable_autolog_hparams": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "use_distributed_sampler": False,
}
_OURS = {"accumulate_grad_batches": "accumulate", "gradient_clip_val": "clip"}
_PASSED_ON = (
    *("accelerator", "devices", "num_nodes", "precision", "strategy", "sync_batchnorm"),
    *("benchmark", "deterministic", "detect_anomaly", "max_time", "profiler", "enable_progress_bar"),
)


class _Tasks(environments.SLURMEnvironment):
    """`slurm` checks the layout, and `Signals` saves before a job is requeued."""

    def __init__(self, count: int) -> None:
        environments.ClusterEnvironment.__init__(self)
        self.auto_requeue, self.requeue_signal, self._count = False, signal.SIGUSR1, count

    def world_size(self) -> int:
        return self._count

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        pass


class _UnwrappedRanks(pl.strategies.DDPStrategy):
    """DDP's processes without its wrapper, which Lightning builds on a side stream. `GAN` averages the gradients."""

    def configure_ddp(self) -> None:
        assert self.model is not None
        Ranks(self.world_size).copy_from_first([*self.model.parameters(), *self.model.buffers()])


class _TimeLimit(pl.callbacks.Timer):
    """Lightning's own asks the first rank through the GPU at every batch, and so waits for it."""

    def on_train_batch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule, *_: Any, **__: Any) -> None:
        if pl_module.between_iterations:
            is_over = (self.time_remaining() or 0) <= 0
            trainer.should_stop |= bool(ranks_of(pl_module).max(int(is_over)))


def refusal(key: str) -> InputError:
    """Why `trainer.<key>` is not handed to Lightning."""
    if key in _OURS:
        return InputError(f"Lightning has no trainer.{key} for two players; set {_OURS[key]} instead")
    if key not in inspect.signature(pl.Trainer).parameters:
        return unknown_setting(f"trainer.{key}", [f"trainer.{known}" for known in _PASSED_ON])
    return InputError(
        f"trainer.{key} does not apply: limits and cadences are set by iterations, log_every, "
        f"checkpoint_every and metrics.every, and Lightning is handed {', '.join(_PASSED_ON)}"
    )


def usable_trainer(settings: Settings, in_sweep: bool) -> pl.Trainer:
    """`build_trainer`, with its device tried out. The demo falls back to the CPU."""
    is_automatic = settings.trainer.get("accelerator", "auto") == "auto"
    unseen = unseen_card() if settings.trainer.get("accelerator") in (None, "auto", "gpu", "cuda") else None
    if unseen and not is_automatic:
        raise InputError(unseen)
    trainer = build_trainer(settings, in_sweep)
    fault = why_unusable(trainer.strategy.root_device)
    if fault and not (is_automatic and settings.preset == "demo"):
        raise InputError(f"{fault}. To train without it, set trainer.accelerator=cpu.")
    if fault or unseen:
        warnings.warn(f"{fault or unseen}. This run uses the CPU.", stacklevel=1)
    return build_trainer(settings.changed({"trainer.accelerator": "cpu"}), in_sweep) if fault else trainer


def build_trainer(settings: Settings, in_sweep: bool) -> pl.Trainer:
    options = dict(settings.trainer)
    options.pop("enable_progress_bar", None)  # `Progress` draws the bar
    for key in options:
        if key not in _PASSED_ON:
            raise refusal(key)
    if str(options.get("precision", 32)) not in _PRECISIONS:
        raise InputError(f"trainer.precision must be one of {', '.join(_PRECISIONS)}; got {options['precision']}")
    if options.pop("strategy", "auto") not in ("auto", "ddp"):
        raise InputError("trainer.strategy must be auto or ddp; several devices always run as DDP")
    tasks = None
    if "TORCHELASTIC_RUN_ID" in os.environ:
        if options.get("devices") == 1:
            options["devices"] = int(os.environ["LOCAL_WORLD_SIZE"])
            options["num_nodes"] = int(os.environ["WORLD_SIZE"]) // options["devices"]
    elif tasks := slurm.tasks():
        options["plugins"] = [_Tasks(tasks.count) if tasks.count > 1 else environments.LightningEnvironment()]
        if tasks.count > 1 and options.get("num_nodes", 1) == 1:
            options["num_nodes"] = tasks.nodes
        if options.get("devices") == 1 and tasks.count % tasks.nodes == 0:
            options["devices"] = tasks.count // tasks.nodes

    for name in ("pytorch_lightning", "lightning_fabric", "lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    warnings.filterwarnings(
        "ignore", message=".*(LeafSpec|The `srun` command is available|smaller than the logging|across ranks is zero).*"
    )
    trainer = _trainer(options | {"max_steps": settings.iterations, "log_every_n_steps": settings.log_every}, tasks)
    if tasks:
        slurm.check_layout(tasks, trainer.num_devices, trainer.num_nodes)

    if settings.batch_size % (trainer.world_size * settings.accumulate):
        times = f" times accumulate={settings.accumulate}" if settings.accumulate > 1 else ""
        raise InputError(
            f"batch_size={settings.batch_size} is the global batch, so it must be a multiple of the "
            f"{trainer.world_size} ranks{times}"
        )
    if isinstance(trainer.strategy, pl.strategies.DDPStrategy):
        cluster = trainer.strategy.cluster_environment
        if in_sweep and cluster is not None and not cluster.creates_processes_externally:
            raise InputError(
                "-m cannot start several devices, because each new process would run the whole sweep again. "
                "Start the runs one by one without -m, or sweep on SLURM with cluster=slurm."
            )
        # `Signals` does this without reading a tensor back from the GPU at every iteration.
        stop_broadcasting_sigterm(trainer)
    return trainer


def _trainer(options: dict[str, Any], tasks: slurm.Tasks | None) -> pl.Trainer:
    try:
        max_time = options.pop("max_time", None)
        if max_time is not None:
            options["callbacks"] = _TimeLimit(max_time, verbose=False)
        trainer = pl.Trainer(**options, **_FIXED)  # type: ignore[arg-type]
        if trainer.num_devices * trainer.num_nodes > 1:
            trainer = pl.Trainer(**options, **_FIXED, strategy=_UnwrappedRanks())  # type: ignore[arg-type]
    except (pl.utilities.exceptions.MisconfigurationException, ValueError, TypeError) as error:
        message = f"Lightning refuses the trainer.* settings: {' '.join(str(error).split())}"
        if tasks and isinstance(devices := options.get("devices"), int):
            message += f" Each task must see all GPUs of its node; {slurm.flags(devices, tasks.nodes)}"
        raise InputError(message) from None
    return trainer

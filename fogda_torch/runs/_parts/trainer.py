"""The Lightning Trainer for a run's `trainer.*` settings."""

import inspect
import logging
import os
import warnings
from typing import Any

from fogda_torch._common.checks import FogdaWarning, InputError
from fogda_torch._common.devices import unseen_gpu, why_unusable
from fogda_torch.gan.internal import environments, pl, stop_broadcasting_sigterm
from fogda_torch.runs._parts.plugins import SlurmRanks, TimeLimit, UnwrappedDDP
from fogda_torch.runs._settings.schema import Settings, unknown_setting
from fogda_torch.runs._training import slurm

# The keys that `trainer.*` may have.
_ALLOWED = (
    "accelerator",
    "devices",
    "num_nodes",
    "precision",
    "strategy",
    "sync_batchnorm",
    "benchmark",
    "deterministic",
    "detect_anomaly",
    "max_time",
    "profiler",
    "enable_progress_bar",
)
_PRECISIONS = ("32", "32-true", "16-mixed", "bf16-mixed")
# Lightning's options that do not work for two players, and the settings that take their place.
_REPLACED_BY = {"accumulate_grad_batches": "accumulate", "gradient_clip_val": "clip"}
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

_LIGHTNING_LOGS = ("pytorch_lightning", "lightning_fabric", "lightning.pytorch", "lightning.fabric")
# Words from those of Lightning's warnings that do not apply to a run, or that its user can do nothing about.
_NEEDLESS_WARNINGS = ("LeafSpec", "The `srun` command is available", "smaller than the logging", "across ranks is zero")


def usable_trainer(settings: Settings, in_sweep: bool) -> pl.Trainer:
    """`build_trainer`, after a test of its device. Only the demo falls back to the CPU from one that fails."""
    accelerator = settings.trainer.get("accelerator", "auto")
    is_automatic = accelerator == "auto"

    # A GPU that torch does not see is an error if it was asked for. Otherwise Lightning picks the CPU.
    why_unseen = None
    if accelerator in (None, "auto", "gpu", "cuda"):
        why_unseen = unseen_gpu()
    if why_unseen and not is_automatic:
        raise InputError(why_unseen)

    trainer = build_trainer(settings, in_sweep)
    problem = why_unusable(trainer.strategy.root_device)
    if not problem:
        if why_unseen:
            warnings.warn(f"{why_unseen}. This run uses the CPU.", FogdaWarning, stacklevel=1)
        return trainer

    may_fall_back = is_automatic and settings.preset == "demo"
    if not may_fall_back:
        raise InputError(f"{problem}. To train without it, set trainer.accelerator=cpu.")
    warnings.warn(f"{problem}. This run uses the CPU.", FogdaWarning, stacklevel=1)
    return build_trainer(settings.changed({"trainer.accelerator": "cpu"}), in_sweep)


def build_trainer(settings: Settings, in_sweep: bool) -> pl.Trainer:
    """The Trainer, with a rank for each process that torchrun or SLURM has started. It has no logger yet."""
    options = _checked_options(settings)

    tasks = None
    if "TORCHELASTIC_RUN_ID" in os.environ:
        _follow_torchrun(options)
    else:
        tasks = slurm.tasks()
        if tasks is not None:
            _follow_slurm(options, tasks)

    _quieten_lightning()
    try:
        trainer = _new_trainer(options)
    except (pl.utilities.exceptions.MisconfigurationException, ValueError, TypeError) as error:
        raise _lightnings_refusal(error, options.get("devices"), tasks) from None

    if tasks is not None:
        slurm.check_layout(tasks, trainer.num_devices, trainer.num_nodes)
    _check_batch_divides(settings, trainer.world_size)
    if isinstance(trainer.strategy, pl.strategies.DDPStrategy):
        if in_sweep:
            _check_starts_no_processes(trainer.strategy)
        # `Signals` does this without reading a tensor back from the GPU at every iteration.
        stop_broadcasting_sigterm(trainer)
    return trainer


def trainer_key_error(key: str) -> InputError:
    """The error that says why `trainer.<key>` is not passed to Lightning."""
    if key in _REPLACED_BY:
        return InputError(f"Lightning has no trainer.{key} for two players; set {_REPLACED_BY[key]} instead")
    if key not in inspect.signature(pl.Trainer).parameters:
        return unknown_setting(f"trainer.{key}", [f"trainer.{known}" for known in _ALLOWED])
    return InputError(
        f"trainer.{key} does not apply: limits and intervals are set by iterations, log_every, "
        f"checkpoint_every and metrics.every, and only these are passed to Lightning: {', '.join(_ALLOWED)}"
    )


def _checked_options(settings: Settings) -> dict[str, Any]:
    """The Trainer's arguments, as far as the settings decide them."""
    options = dict(settings.trainer)
    for key in options:
        if key not in _ALLOWED:
            raise trainer_key_error(key)
    if str(options.get("precision", 32)) not in _PRECISIONS:
        raise InputError(f"trainer.precision must be one of {', '.join(_PRECISIONS)}; got {options['precision']}")
    if options.get("strategy", "auto") not in ("auto", "ddp"):
        raise InputError("trainer.strategy must be auto or ddp; several devices always run as DDP")

    options.pop("strategy", None)  # the number of devices decides it
    options.pop("enable_progress_bar", None)  # `ProgressBar` draws the bar
    options["max_steps"] = settings.iterations
    options["log_every_n_steps"] = settings.log_every
    return options


def _follow_torchrun(options: dict[str, Any]) -> None:
    """Where `devices` has its default of 1, put in the layout that torchrun has started."""
    if options.get("devices") == 1:
        ranks_per_node = int(os.environ["LOCAL_WORLD_SIZE"])
        options["devices"] = ranks_per_node
        options["num_nodes"] = int(os.environ["WORLD_SIZE"]) // ranks_per_node


def _follow_slurm(options: dict[str, Any], tasks: slurm.Tasks) -> None:
    """Say who starts the ranks. Where `devices` and `num_nodes` have their default of 1, put in the tasks' layout."""
    if tasks.count > 1:
        options["plugins"] = [SlurmRanks(tasks.count)]
        if options.get("num_nodes", 1) == 1:
            options["num_nodes"] = tasks.nodes
    else:
        # A single task starts any further ranks itself, as it would outside a job.
        options["plugins"] = [environments.LightningEnvironment()]
    if options.get("devices") == 1 and tasks.count % tasks.nodes == 0:
        options["devices"] = tasks.count // tasks.nodes


def _quieten_lightning() -> None:
    for name in _LIGHTNING_LOGS:
        logging.getLogger(name).setLevel(logging.WARNING)
    any_needless = "|".join(_NEEDLESS_WARNINGS)
    warnings.filterwarnings("ignore", message=f".*({any_needless}).*")


def _new_trainer(options: dict[str, Any]) -> pl.Trainer:
    arguments: dict[str, Any] = options | _FIXED
    max_time = arguments.pop("max_time", None)
    if max_time is not None:
        arguments["callbacks"] = TimeLimit(max_time, verbose=False)
    # Only a Trainer knows how many devices a value such as `auto` stands for, so a first one is built to count them.
    trainer = pl.Trainer(**arguments)
    if trainer.num_devices * trainer.num_nodes > 1:
        return pl.Trainer(**arguments, strategy=UnwrappedDDP())
    return trainer


def _lightnings_refusal(error: Exception, devices: object, tasks: slurm.Tasks | None) -> InputError:
    reason = " ".join(str(error).split())
    message = f"Lightning rejected the trainer.* settings: {reason}"
    if tasks is not None and isinstance(devices, int):
        message += f" Each task must see all GPUs of its node; {slurm.sbatch_advice(devices, tasks.nodes)}"
    return InputError(message)


def _check_batch_divides(settings: Settings, ranks: int) -> None:
    if settings.batch_size % (ranks * settings.accumulate) != 0:
        times = f" times accumulate={settings.accumulate}" if settings.accumulate > 1 else ""
        raise InputError(
            f"batch_size={settings.batch_size} is the global batch, so it must be a multiple of the "
            f"{ranks} ranks{times}"
        )


def _check_starts_no_processes(strategy: pl.strategies.DDPStrategy) -> None:
    cluster = strategy.cluster_environment
    if cluster is not None and not cluster.creates_processes_externally:
        raise InputError(
            "-m cannot start several devices, because each new process would run the whole sweep again. "
            "Start the runs one by one without -m, or sweep on SLURM with cluster=slurm."
        )

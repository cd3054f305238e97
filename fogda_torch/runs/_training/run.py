"""One run from start to end: claim its folder, load what it needs, fit, and record how it ended."""

import uuid
import warnings
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any

import torch
import yaml

from fogda_torch._common.checks import Diverged, InputError
from fogda_torch._common.devices import device_name
from fogda_torch._common.memory import blaming
from fogda_torch._common.seeding import CPU, seeded
from fogda_torch._disk.files import write_atomically
from fogda_torch._disk.storage import fingerprint, serialised
from fogda_torch.data.internal import Batches
from fogda_torch.gan import GAN
from fogda_torch.gan.internal import encoded, grid, pl
from fogda_torch.metrics.internal import Score
from fogda_torch.runs._parts import assembly, loggers
from fogda_torch.runs._parts.engine import usable_trainer
from fogda_torch.runs._parts.materials import Materials
from fogda_torch.runs._settings.recipes import recipe
from fogda_torch.runs._settings.schema import Settings
from fogda_torch.runs._stored.checkpoints import Checkpoints
from fogda_torch.runs._stored.claim import claimed
from fogda_torch.runs._stored.environment import environments, warn_of_other_random_numbers
from fogda_torch.runs._stored.folder import RunFolder
from fogda_torch.runs._stored.saved import read_checkpoint
from fogda_torch.runs._training import slurm
from fogda_torch.runs._training.evaluation import Evaluation
from fogda_torch.runs._training.progress import Progress, opening_lines
from fogda_torch.runs._training.signals import Signals, Stopped
from fogda_torch.runs._training.supervisor import Supervisor

_CONFIG_HEADER = (
    "# To repeat the run: fogda-train --config-path THIS_FOLDER --config-name config\n"
    "# A resumed run takes its settings from run.json and the command line.\n"
)
# What a resumed run must find as it was, and the setting that says where it is.
_INPUTS = {"data": "data.path", "labels": "data.path", "scorer": "metrics.weights"}


@dataclass
class Outcome:
    status: str  # finished, stopped or diverged
    cause: Stopped | Diverged | None
    iteration: int  # of the last checkpoint
    scores: list[Score]
    first_rank: bool


def train(settings: Settings, folder: RunFolder, resume: bool, in_sweep: bool, say: Callable[[str], None]) -> Outcome:
    """Every rank calls this. Only the first writes to `folder`, and only once all input has been checked."""
    assembly.check_names(settings)
    trainer = usable_trainer(settings, in_sweep)
    device = trainer.strategy.root_device
    with ExitStack() as stack:
        if trainer.is_global_zero:
            stack.enter_context(claimed(folder, resume))
        else:
            warnings.simplefilter("ignore", UserWarning)  # the first rank gives them
        before, saved = _earlier(folder, settings) if resume else ({}, None)
        materials = Materials(settings, device, folder.proxy_file)
        # Missing weights should stop the run before the data is read, and bad networks before the proxy trains.
        if settings.metrics.name == "inception":
            _ = materials.extractor
        classes = assembly.classes_of(settings, materials)
        gan = assembly.assemble(settings, materials.labels, len(classes), saved, trainer.world_size)
        scorer = None if settings.metrics.name == "none" else materials.scorer()
        record = {
            "status": "running",
            "iteration": gan.iteration,
            "id": before.get("id") or uuid.uuid4().hex[:12],
            "device": device_name(device),
            "environments": environments(before, device, trainer.world_size, gan.iteration),
            "slurm_job": slurm.job(),
            "settings": settings.plain(),
            "recipe": recipe(settings) | {"ranks": trainer.world_size},
            "data": materials.data.fingerprint,
            "labels": fingerprint([materials.labels]) if classes and materials.labels is not None else None,
            "scorer": scorer and scorer.identity(settings.metrics.samples),
        }
        for key, setting in _INPUTS.items():
            if before and before.get(key) != record[key]:
                raise InputError(f"the run was started with other files; set {setting} to the ones that it had")

        warn_of_other_random_numbers(before, settings, device)

        signals = Signals()
        checkpoints = Checkpoints(folder, settings, record, classes, saved)
        evaluation = Evaluation(scorer, settings, classes, folder)
        facts = [record[key] for key in ("iteration", "recipe", *_INPUTS)]
        callbacks: list[pl.Callback] = [Supervisor(gan, settings, facts, checkpoints, evaluation, signals)]

        if trainer.is_global_zero:
            for line in opening_lines(settings, materials.data, gan, trainer, folder.path):
                say(line)
            _fill(folder, settings, record, materials)
            trainer.logger = loggers.LOGGERS[settings.logger](folder.path, str(record["id"]), gan.iteration)
            stack.callback(loggers.close, trainer.logger)
            if not saved and settings.logger != "tensorboard":
                trainer.logger.log_hyperparams(settings.flat())
            if settings.trainer.get("enable_progress_bar", True):
                progress = Progress(settings.iterations)
                callbacks.insert(0, progress)
                stack.callback(progress.close)
        trainer.callbacks += callbacks  # type: ignore[attr-defined]
        cause = _fit(trainer, gan, settings, materials, signals)

        finished = cause is None and gan.iteration == settings.iterations
        status = "diverged" if isinstance(cause, Diverged) else "finished" if finished else "stopped"
        if trainer.is_global_zero:
            folder.write_record(record | {"status": status})
        return Outcome(status, cause, checkpoints.record["iteration"], checkpoints.scores, trainer.is_global_zero)


def _fit(
    trainer: pl.Trainer, gan: GAN, settings: Settings, materials: Materials, signals: Signals
) -> Stopped | Diverged | None:
    batches = Batches(
        materials.images,
        materials.labels if settings.conditional else None,
        settings.batch_size,
        settings.seed,
        range(gan.iteration * settings.d_steps, settings.iterations * settings.d_steps),
        trainer.strategy.root_device,
        trainer.global_rank,
        trainer.world_size,
        settings.accumulate,
        settings.black_and_white,
    )
    try:
        with signals.caught(), blaming("batch_size, data.size, model.g_width or model.d_width, or raise accumulate"):
            trainer.fit(gan, train_dataloaders=batches)
    except (Stopped, Diverged) as error:
        return error
    return None


def _fill(folder: RunFolder, settings: Settings, record: dict[str, Any], materials: Materials) -> None:
    folder.write_record(record)
    write_atomically(folder.path / "config.yaml", _CONFIG_HEADER + yaml.safe_dump(settings.plain()))
    if settings.metrics.name == "proxy" and not folder.proxy_file.exists():
        write_atomically(folder.proxy_file, serialised(materials.extractor.state_dict()).getbuffer())
    chosen = torch.randperm(len(materials.images), generator=seeded(0, "real grid"), device=CPU)[:64]
    with suppress(PermissionError):  # a viewer on Windows may hold it
        write_atomically(folder.real_file, encoded(grid(materials.images[chosen.sort().values])))


def _earlier(folder: RunFolder, settings: Settings) -> tuple[dict[str, Any], dict[str, Any] | None]:
    """The record and last checkpoint of a run. One killed before its first checkpoint starts again."""
    record, path = folder.read_record(), folder.checkpoint_file()
    if record["iteration"] == 0 and not path.exists():
        return record, None
    saved = read_checkpoint(path)
    if saved["iteration"] > settings.iterations:
        raise InputError(f"iterations={settings.iterations} is less than the {saved['iteration']} already done")
    if settings.schedule != "constant" and settings.iterations != record["settings"]["iterations"]:
        warnings.warn(
            f"schedule={settings.schedule} now ends at iteration {settings.iterations}, so the rate jumps, and the "
            "run differs from one that had this length from the start",
            stacklevel=1,
        )
    return record, saved

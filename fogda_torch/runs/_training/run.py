"""One run from start to end: claim its folder, load what it needs, fit, and record how it ended."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import yaml

from fogda_torch._common.checks import Diverged
from fogda_torch._common.memory import explaining_out_of_memory
from fogda_torch._disk.files import write_atomically
from fogda_torch._disk.storage import serialised
from fogda_torch.data.internal import Batches, remove_replaced_entries
from fogda_torch.gan import GAN
from fogda_torch.gan.internal import grid, image_bytes, pl
from fogda_torch.metrics.internal import DOWNLOADED, Score
from fogda_torch.runs._parts import assembly, loggers
from fogda_torch.runs._parts.data_and_scorer import DataAndScorer, fixed_subset
from fogda_torch.runs._parts.trainer import usable_trainer
from fogda_torch.runs._settings.schema import Settings
from fogda_torch.runs._stored.checkpoints import Checkpoints
from fogda_torch.runs._stored.claim import claimed
from fogda_torch.runs._stored.environment import warn_of_other_random_numbers
from fogda_torch.runs._stored.folder import RunFolder
from fogda_torch.runs._stored.going_back import make_last
from fogda_torch.runs._stored.saved import CHECKPOINT_FORMAT
from fogda_torch.runs._training.evaluation import Evaluation
from fogda_torch.runs._training.opening import opening_lines, warn_if_too_large_for_cpu
from fogda_torch.runs._training.progress import ProgressBar
from fogda_torch.runs._training.record import check_same_images, check_same_inputs, new_id, new_record, shared_by_ranks
from fogda_torch.runs._training.signals import Signals, Stopped
from fogda_torch.runs._training.start import Start, start_from
from fogda_torch.runs._training.supervisor import Supervisor

_CONFIG_HEADER = (
    "# To repeat the run: fogda-train --config-path THIS_FOLDER --config-name config\n"
    "# A resumed run takes its settings from run.json and the command line.\n"
)
_REAL_IMAGES_IN_GRID = 64


@dataclass
class Outcome:
    """How a run ended.

    Attributes:
        status: `finished`, `stopped` or `diverged`.
        cause: what ended the run early, unless that was its time limit.
        iteration: that of the last checkpoint.
        scores: the rows of metrics.csv.
        is_first_rank: whether this process is rank 0, which prints and writes.
    """

    status: str
    cause: Stopped | Diverged | None
    iteration: int
    scores: list[Score]
    is_first_rank: bool


def train(
    settings: Settings,
    folder: RunFolder,
    resume: bool,
    in_sweep: bool,
    say: Callable[[str], None],
    checkpoint: Path | None = None,
) -> Outcome:
    """Train until the run is finished, is stopped or diverges.

    Every rank calls this. Only the first writes to `folder`, and only once all input has been checked.

    Args:
        settings: the run's, already checked against each other.
        folder: where the run is kept.
        resume: whether `folder` holds a run to continue.
        in_sweep: whether the run is one of several that one command starts.
        say: prints each line of the opening summary.
        checkpoint: the one to start from. With `resume` it is one of the run's own, by default the last. Without, it
            is another run's, of which this one is a branch.
    """
    assembly.check_names(settings)
    trainer = usable_trainer(settings, in_sweep)
    device = trainer.strategy.root_device
    is_first_rank = trainer.is_global_zero
    if in_sweep and settings.compile:
        # torch compiles only so many variants of one function in a process, and the earlier jobs may have used them up.
        torch.compiler.reset()

    with ExitStack() as at_exit:
        # Claim the folder, and read the checkpoint that the run starts from.
        if is_first_rank:
            at_exit.enter_context(claimed(folder, resume))
        else:
            warnings.simplefilter("ignore", UserWarning)  # the first rank gives them
        if resume:
            checkpoint = checkpoint or folder.checkpoint_file("last")
        start = Start() if checkpoint is None else start_from(checkpoint, settings, is_branch=not resume)
        origin = folder if checkpoint is None else RunFolder.around(checkpoint)

        # Load the parts. Missing pretrained weights should stop the run before the data is read, and bad networks
        # before the proxy trains.
        loaded = DataAndScorer(settings, device, origin.proxy_file)
        if settings.metrics.name in DOWNLOADED:
            _ = loaded.extractor
        if start.record:
            check_same_images(start.record, loaded.data)
        assembly.check_data(settings, loaded)
        class_names = loaded.data.classes if settings.conditional else []
        gan = assembly.assemble(settings, loaded.labels, len(class_names), start.saved, trainer.world_size)
        scorer = None if settings.metrics.name == "none" else loaded.scorer()

        # A resumed run must find what it was started with.
        record = new_record(settings, loaded, scorer, trainer, start)
        if start.record:
            check_same_inputs(start.record, record)
            warn_of_other_random_numbers(start.record, settings, device)

        # Between iterations, the supervisor scores, saves and stops.
        signals = Signals()
        checkpoints = Checkpoints(folder, settings, record, class_names, start.saved)
        evaluation = Evaluation(scorer, settings, class_names, folder, in_sweep)
        supervisor = Supervisor(gan, settings, shared_by_ranks(record), checkpoints, evaluation, signals)

        # All input is checked, so rank 0 can now print and write.
        callbacks: list[pl.Callback] = [supervisor]
        if is_first_rank:
            warn_if_too_large_for_cpu(gan.generator, device)
            set_aside = _prepare_last_checkpoint(folder, start, record)
            # MLflow and W&B cannot overwrite steps, so a run that goes back or changes a setting gets a new id.
            has_changed_course = set_aside is not None or start.changes != start.record.get("changes", [])
            if has_changed_course:
                record["logger_id"] = new_id()
            _write_first_files(folder, settings, record, loaded)
            remove_replaced_entries(loaded.data)
            for line in opening_lines(settings, loaded.data, gan, trainer, folder.path, record, set_aside):
                say(line)
            logger = loggers.opened(settings.logger, folder.path, str(record["logger_id"]), gan.iteration)
            trainer.logger = at_exit.enter_context(logger)
            if start.saved is None or start.parent or has_changed_course:
                trainer.logger.log_hyperparams(settings.flat())
            if settings.trainer.get("enable_progress_bar", True):
                progress_bar = ProgressBar(settings.iterations)
                at_exit.callback(progress_bar.close)
                callbacks = [progress_bar, supervisor]
        trainer.callbacks += callbacks  # type: ignore[attr-defined]

        # Train, and record how that ended.
        cause = _fit(trainer, gan, settings, loaded, signals)
        status = _status(cause, has_reached_end=gan.iteration == settings.iterations)
        if is_first_rank:
            folder.write_record(checkpoints.record | {"status": status})
        return Outcome(status, cause, checkpoints.record["iteration"], checkpoints.scores, is_first_rank)


def _prepare_last_checkpoint(folder: RunFolder, start: Start, record: dict[str, Any]) -> Path | None:
    """Make the starting checkpoint the run's last, under the run's id. Returns the folder of what was set aside."""
    saved = start.saved
    if saved is None:
        return None
    is_last = start.file == folder.checkpoint_file("last") and saved["id"] == record["id"]
    saved.update(format=CHECKPOINT_FORMAT, id=record["id"])
    return make_last(folder, saved, is_last)


def _write_first_files(folder: RunFolder, settings: Settings, record: dict[str, Any], loaded: DataAndScorer) -> None:
    """Write run.json, config.yaml, the proxy's weights and the grid of real images."""
    folder.write_record(record)
    write_atomically(folder.config_file, _CONFIG_HEADER + yaml.safe_dump(settings.plain()))
    if settings.metrics.name == "proxy" and not folder.proxy_file.exists():
        proxy_weights = serialised(loaded.extractor.state_dict())
        write_atomically(folder.proxy_file, proxy_weights.getbuffer())

    shown = fixed_subset(loaded.images, _REAL_IMAGES_IN_GRID, "real grid")
    with suppress(PermissionError):  # a viewer on Windows may hold it
        write_atomically(folder.real_file, image_bytes(grid(shown)))


def _fit(
    trainer: pl.Trainer, gan: GAN, settings: Settings, loaded: DataAndScorer, signals: Signals
) -> Stopped | Diverged | None:
    """Train on the batches that are left. Returns the signal or the divergence that cut this short, if any."""
    # Each step of the discriminator takes one batch.
    batches_done = gan.iteration * settings.d_steps
    batches_in_all = settings.iterations * settings.d_steps
    batches = Batches(
        loaded.images,
        loaded.labels if settings.conditional else None,
        batch_size=settings.batch_size,
        seed=settings.seed,
        numbers=range(batches_done, batches_in_all),
        device=trainer.strategy.root_device,
        rank=trainer.global_rank,
        ranks=trainer.world_size,
        parts=settings.accumulate,
        sample_range=settings.black_and_white,
    )
    try:
        with (
            signals.caught(),
            explaining_out_of_memory("batch_size, data.size, model.g_width or model.d_width, or raise accumulate"),
        ):
            trainer.fit(gan, train_dataloaders=batches)
    except (Stopped, Diverged) as error:
        return error
    return None


def _status(cause: Stopped | Diverged | None, has_reached_end: bool) -> str:
    if isinstance(cause, Diverged):
        return "diverged"
    if cause is None and has_reached_end:
        return "finished"
    return "stopped"

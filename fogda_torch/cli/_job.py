"""One job of `fogda-train`: it trains as planned, prints the closing lines, and exits as the outcome asks."""

import os
import shlex
import signal
import sys
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from fogda_torch._common.checks import FogdaWarning
from fogda_torch.cli._errors import DIVERGED, SIGNALLED, lossy_output, print_error, printable
from fogda_torch.cli._printing import print_best_scores
from fogda_torch.metrics.internal import best_scores
from fogda_torch.runs.internal import RunFolder, Settings, slurm

if TYPE_CHECKING:
    from fogda_torch.runs.internal import Outcome

_FORGOTTEN = 0.01  # an EMA has forgotten the initial weights once their fraction is below this


@dataclass
class Job:
    """One start of the trainer, with its settings checked and its folder chosen."""

    settings: Settings
    folder: RunFolder
    resume: bool
    in_sweep: bool
    remarks: list[str] = field(default_factory=list)  # warnings about requested settings that are not applied
    checkpoint: Path | None = None  # to go back to, or without `resume` to branch from


def check_parts(job: Job, with_devices: bool) -> None:
    """Refuse what shows only once torch is imported: an unknown name, or devices that this machine lacks."""
    from fogda_torch.runs.internal import build_trainer, check_names

    check_names(job.settings)
    if with_devices:
        build_trainer(job.settings, job.in_sweep)


@lossy_output()
def run_job(job: Job) -> None:
    """Train. A job that is stopped ends in `SystemExit`, and so does one that diverges outside a sweep."""
    for remark in job.remarks:
        warnings.warn(remark, FogdaWarning, stacklevel=1)
    # Lightning takes seconds to import, so the settings are checked first.
    from fogda_torch.runs.internal import Stopped, train

    try:
        outcome = train(job.settings, job.folder, job.resume, job.in_sweep, _say, job.checkpoint)
    except OSError as error:
        if not job.folder.checkpoint_file().exists():
            raise
        advice = f"The last checkpoint is intact; {_how_to_resume(job)}"
        raise OSError(error.errno, f"{error.strerror or error}. {advice}") from error

    # The other ranks end quietly: Lightning kills the first rank as soon as one of them fails.
    if not outcome.is_first_rank:
        return
    _print_closing_lines(job, outcome)
    if isinstance(outcome.cause, Stopped):
        _exit_after_signal(outcome.cause.number)
    if outcome.status == "diverged":
        print_error(f"the run diverged: {outcome.cause}. {_how_to_go_back(job, outcome.iteration)}")
        if not job.in_sweep:
            raise SystemExit(DIVERGED)


def _say(line: str) -> None:
    print(printable(line), flush=True)


def _exit_after_signal(number: int) -> NoReturn:
    """Do what the signal was sent for, now that the run is saved."""
    handler = signal.getsignal(number)
    asks_to_requeue = number == getattr(signal, "SIGUSR1", None)  # Windows has no such signal
    if number != signal.SIGINT and callable(handler):
        # submitit's handler, which is back in place, requeues the job.
        handler(number, None)
    elif asks_to_requeue and "SUBMITIT_EXECUTOR" not in os.environ:
        print(end="", flush=True)  # SLURM may end the job before `scontrol` returns
        if slurm.requeue():
            print("The job is requeued.")
    raise SystemExit(SIGNALLED + number)


def _print_closing_lines(job: Job, outcome: "Outcome") -> None:
    print(f"\nRun {outcome.status}; saved at iteration {outcome.iteration} of {job.settings.iterations}.")
    best = best_scores(outcome.scores)
    if best:
        print_best_scores(best)

    names = ", ".join(_visible_names(job.folder.path))
    print(f"\nFiles in {printable(job.folder.path)}: {printable(names)}")
    if outcome.status == "stopped":
        print(f"To resume, {_how_to_resume(job)}")

    grid = _latest_grid(job, outcome.iteration)
    if grid is not None:
        title = "Latest samples, by class" if job.settings.conditional else "Latest samples"
        print(f"{title}: {printable(grid)}")


def _visible_names(folder: Path) -> list[str]:
    """The names in a folder that are not hidden, with a slash after each subfolder's."""
    return sorted(f"{child.name}/" if child.is_dir() else child.name for child in folder.glob("[!.]*"))


def _latest_grid(job: Job, iteration: int) -> Path | None:
    # The average gives better samples once it has forgotten the initial weights.
    kind = "ema" if job.settings.ema_decay**iteration < _FORGOTTEN else "last"
    folder = job.folder.grid_file(kind, 0).parent
    return max(folder.glob(f"*-{kind}.png"), default=None)


def _how_to_resume(job: Job) -> str:
    return f"train again with {_resuming_words(job, job.folder.path)}"


def _how_to_go_back(job: Job, iteration: int) -> str:
    """Advice after a divergence. It ends in the command, so that this can be copied."""
    if not job.folder.checkpoint_file().exists():
        return "It has no checkpoint, since its first weights give samples that are not finite."
    settings = job.settings
    lrs = {"lr_g": settings.lr_g / 2, "lr_d": settings.lr_d / 2}
    if settings.lr == settings.lr_g == settings.lr_d:
        lrs = {"lr": settings.lr / 2}
    program = shlex.join(["python", sys.argv[0]]) if sys.argv[0].endswith("train.py") else "fogda-train"

    # Choose the checkpoint to go back to.
    earlier = [file for at, file in job.folder.kept_checkpoints().items() if at < iteration]
    is_scored = iteration % settings.metrics.every == 0 or iteration == settings.iterations
    if is_scored and not job.folder.grid_file("ema", iteration).exists():
        # It was the scoring of the last checkpoint that failed, and would fail again.
        best = job.folder.checkpoint_file("best")
        if not earlier and not best.exists():
            return "It has no earlier checkpoint, so start a new run with a lower lr."
        start, advice = earlier[-1] if earlier else best, ""
    else:
        start, advice = job.folder.path, f"Its last good checkpoint is from iteration {iteration}. "
        if earlier:
            advice += f"If the trouble began before that, give resume= an earlier one, such as {earlier[-1]}. "
    return f"{advice}To go back and halve the learning rate, run: {program} {_resuming_words(job, start, **lrs)}"


def _resuming_words(job: Job, start: Path, **changes: float) -> str:
    settings = {"resume": start, **changes, **job.settings.model.targets}
    return printable(shlex.join(f"{key}={value}" for key, value in settings.items()))

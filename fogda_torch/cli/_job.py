"""One job of `fogda-train`: from its plan to a run, and from the outcome to the closing lines."""

import os
import shlex
import signal
import warnings
from typing import TYPE_CHECKING

from fogda_torch.cli._errors import complain, printable
from fogda_torch.cli._plan import Job
from fogda_torch.cli._tables import print_table
from fogda_torch.metrics.internal import best_scores
from fogda_torch.runs.internal import slurm

if TYPE_CHECKING:
    from fogda_torch.runs.internal import Outcome

DIVERGED_STATUS = 3


def check_parts(job: Job, devices: bool) -> None:
    from fogda_torch.runs.internal import build_trainer, check_names

    check_names(job.settings)
    if devices:
        build_trainer(job.settings, job.in_sweep)


def run_job(job: Job) -> None:
    for remark in job.remarks:
        warnings.warn(remark, stacklevel=1)
    # Lightning takes seconds to import, so the settings are checked first.
    from fogda_torch.runs.internal import Stopped, train

    try:
        outcome = train(
            job.settings, job.folder, job.resume, job.in_sweep, lambda line: print(printable(line), flush=True)
        )
    except OSError as error:
        if not job.folder.checkpoint_file().exists():
            raise
        advice = f"The last checkpoint is whole; {_how_to_resume(job)}"
        raise OSError(error.errno, f"{error.strerror or error}. {advice}") from error
    # The other ranks end quietly: Lightning kills the first rank as soon as one of them fails.
    if not outcome.first_rank:
        return
    _summarise(job, outcome)
    if isinstance(outcome.cause, Stopped):
        # submitit's handler, which is back in place, requeues the job.
        if outcome.cause.number != signal.SIGINT and callable(handler := signal.getsignal(outcome.cause.number)):
            handler(outcome.cause.number, None)
        elif outcome.cause.number == getattr(signal, "SIGUSR1", None) and "SUBMITIT_EXECUTOR" not in os.environ:
            print(end="", flush=True)  # SLURM may end the job before `scontrol` returns
            if slurm.requeue():
                print("The job is requeued.")
        raise SystemExit(128 + outcome.cause.number)
    if outcome.status == "diverged":
        complain(f"the run diverged: {outcome.cause}. Its last checkpoint is kept. Try a lower lr.")
        if not job.in_sweep:
            raise SystemExit(DIVERGED_STATUS)


def _summarise(job: Job, outcome: "Outcome") -> None:
    print(f"\nRun {outcome.status}; saved at iteration {outcome.iteration} of {job.settings.iterations}.")
    if best := best_scores(outcome.scores):
        kinds, metrics = (list(dict.fromkeys(column)) for column in zip(*best))
        cells = {key: f"{score.value:.4g} at {score.iteration}" for key, score in best.items()}
        header = ["weights", *(f"best {metric}" for metric in metrics)]
        print_table([header, *([kind, *(cells.get((kind, metric), "") for metric in metrics)] for kind in kinds)])
    names = sorted(child.name + "/" * child.is_dir() for child in job.folder.path.glob("[!.]*"))
    print(f"\nFiles in {printable(job.folder.path)}: {printable(', '.join(names))}")
    if outcome.status == "stopped":
        print(f"To go on, {_how_to_resume(job)}")
    # The average is the better picture once it has forgotten the initial weights.
    kind = "ema" if job.settings.ema_decay**outcome.iteration < 0.01 else "last"
    if grids := sorted(job.folder.grid_file(kind, 0).parent.glob(f"*-{kind}.png")):
        print(f"Latest samples{', by class' * job.settings.conditional}: {printable(grids[-1])}")


def _how_to_resume(job: Job) -> str:
    words = [f"{key}={value}" for key, value in {"resume": job.folder.path, **job.settings.model.classes}.items()]
    return f"train again with {printable(shlex.join(words))}"

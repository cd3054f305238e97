"""From plain config values to a job: its settings, its folder, and whether it continues an earlier run.

A run is one training from its first iteration to its last, with one folder. A job is one start of the trainer on it,
as Hydra and SLURM use the word. A run that is resumed takes several jobs.
"""

from contextlib import suppress
from pathlib import Path

from fogda_torch._common.checks import InputError
from fogda_torch.cli._job import Job
from fogda_torch.cli._request import Request
from fogda_torch.cli._resuming import automatic_job, job_from_named, repeated_job
from fogda_torch.runs.internal import RunFolder, Settings, recipes, slurm, with_added_settings

_NEWEST_DECODER = 2  # for a user's copy of the config files from before `data.decoder`


def plan(request: Request) -> Job:
    """The job that carries out a request. This reads earlier runs' records, and writes nothing."""
    values = dict(request.values)
    out_dir = values.pop("out_dir", None)
    resume = values.pop("resume", None)
    if not out_dir:
        raise InputError("out_dir must name a folder; leave it out to get a new one under runs/")
    asked = Settings.parse(with_added_settings(values, decoder=_NEWEST_DECODER))
    path = request.sweep_folder or Path(str(out_dir)).expanduser()

    if resume is None:
        job = _job_without_resume(request, asked, path)
    elif resume != "auto":
        job = job_from_named(request, asked, Path(str(resume)).expanduser(), path)
    else:
        job = automatic_job(request, asked, path)

    recipes.check(job.settings)
    job.remarks += _remarks_on_unused_keys(request, job.settings)
    return job


def _job_without_resume(request: Request, asked: Settings, path: Path) -> Job:
    """A job that starts a new run, unless SLURM has requeued it."""
    is_path_given = request.in_sweep or "out_dir" in request.typed_keys
    if slurm.is_restart():
        # A requeued job runs its script again from the top, and should continue where it stopped.
        candidates = [path] if is_path_given else sorted(path.parent.glob("*"), reverse=True)
        earlier = _started_by_this_slurm_job(candidates, asked)
        if earlier is not None:
            return repeated_job(request, asked, earlier)

    if not is_path_given and "out_dir" not in request.file_keys:
        # Two runs may start in the same second, and so get the same default folder.
        path = _numbered_until_unused(path)
    return Job(asked, RunFolder(path), resume=False, in_sweep=request.in_sweep)


def _started_by_this_slurm_job(folders: list[Path], settings: Settings) -> Path | None:
    for folder in folders:
        with suppress(InputError):  # not every folder holds a run
            record = RunFolder(folder).read_record()
            if record.get("slurm_job") == slurm.job_id() and record["settings"] == settings.plain():
                return folder
    return None


def _numbered_until_unused(path: Path) -> Path:
    """The first of `path`, `path-2`, `path-3` and so on that does not exist."""
    unused = path
    number = 1
    while unused.exists():
        number += 1
        unused = path.with_name(f"{path.name}-{number}")
    return unused


def _remarks_on_unused_keys(request: Request, settings: Settings) -> list[str]:
    """Name each key that the user has set, and that has no effect on this run."""
    chosen = set(request.typed_keys)
    if request.has_own_files:
        chosen.update(request.file_keys)
    unused = recipes.without_effect(settings)
    return [f"{key} has no effect with {reason}" for key, reason in unused.items() if key in chosen]

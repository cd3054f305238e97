"""From plain config values to a job: its settings, its folder, and whether it continues an earlier run.

A run is one training from its first iteration to its last, with one folder. A job is one start of the trainer on it,
as Hydra and SLURM use the word. A run that is resumed takes several jobs.
"""

from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fogda_torch import __version__
from fogda_torch._common.checks import InputError
from fogda_torch.cli._config_files import NAME_KEYS
from fogda_torch.runs.internal import RunFolder, Settings, recipes, slurm, with_added_settings

# The setting that a choice from a config group is recorded in.
_RECORDED_AS = NAME_KEYS | {"experiment": "preset"}
# The presets whose values may differ from one release to the next.
_CHANGING_PRESETS = ("demo", "miniature", "recommended")
_NEWEST_DECODER = 2  # for a user's copy of the config files from before `data.decoder`


@dataclass
class Request:
    """What the command line and the config files ask for, before any of it is checked."""

    values: dict[str, Any]  # the composed config
    typed_keys: list[str]  # those on the command line
    file_keys: list[str]  # those that the chosen config files set
    has_own_files: bool  # whether any of those files is the user's
    sweep_folder: Path | None  # the folder that a sweep gives this job

    @property
    def in_sweep(self) -> bool:
        return self.sweep_folder is not None


@dataclass
class Job:
    """One start of the trainer, with its settings checked and its folder chosen."""

    settings: Settings
    folder: RunFolder
    resume: bool
    in_sweep: bool
    remarks: list[str] = field(default_factory=list)  # on what was asked for and is not applied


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
        job = _resuming_job(request, asked, _named_run(request, str(resume), path), is_auto=False)
    elif RunFolder(path).record_file.exists():
        job = _resuming_job(request, asked, path, is_auto=True)
    else:
        job = Job(asked, RunFolder(path), resume=False, in_sweep=request.in_sweep)

    recipes.check(job.settings)
    job.remarks += _remarks_on_idle_keys(request, job.settings)
    return job


def _job_without_resume(request: Request, asked: Settings, path: Path) -> Job:
    """A job that starts a new run, unless SLURM has requeued it."""
    is_path_given = request.in_sweep or "out_dir" in request.typed_keys
    if slurm.is_restart():
        # A requeued job runs its script again from the top, and should go on where it was.
        candidates = [path] if is_path_given else sorted(path.parent.glob("*"), reverse=True)
        earlier = _started_by_this_slurm_job(candidates, asked)
        if earlier is not None:
            return _resuming_job(request, asked, earlier, is_auto=True)

    if not is_path_given and "out_dir" not in request.file_keys:
        # Two runs may start within the second that names the default folder.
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


def _named_run(request: Request, resume: str, out_dir: Path) -> Path:
    """The folder of the run that `resume` names, by that folder or by its last checkpoint."""
    path = Path(resume).expanduser()
    if path.is_file() and path.name == "last.ckpt":
        path = path.parent.parent
    if "out_dir" in request.typed_keys and not request.in_sweep and out_dir.resolve() != path.resolve():
        raise InputError("out_dir conflicts with resume: a run continues in its own folder. Copy it first.")
    return path


def _resuming_job(request: Request, asked: Settings, path: Path, is_auto: bool) -> Job:
    """A job that continues the run in `path`. With `is_auto`, the command that started the run is being repeated."""
    folder = RunFolder(path)
    record = folder.read_record()
    saved = Settings.parse(record["settings"])
    _check_classes_are_named(saved, asked)

    asked_values = asked.flat()
    typed_keys = [_RECORDED_AS.get(key, key) for key in request.typed_keys]
    if is_auto and not _has_outdated_preset(record):
        # All of the command must still fit the run, but the run keeps its decoder unless told otherwise.
        changes = dict(asked_values)
        if "data.decoder" not in typed_keys:
            changes.pop("data.decoder", None)
        remarks = []
    else:
        changes = {key: asked_values[key] for key in typed_keys if key in asked_values}
        untyped_keys = [key for key in request.file_keys if key not in typed_keys]
        remarks = _remarks_on_differing_files(saved, asked, untyped_keys)
    return Job(recipes.resumed(saved, changes), folder, resume=True, in_sweep=request.in_sweep, remarks=remarks)


def _check_classes_are_named(saved: Settings, asked: Settings) -> None:
    """A run's folder may come from anyone, so its classes are imported only if the command names them too."""
    if saved.model.name == "custom" and asked.model.targets != saved.model.targets:
        naming = " ".join(f"{key}={name}" for key, name in saved.model.targets.items())
        raise InputError(f"resuming imports the run's own classes, which runs their code; to allow it, add {naming}")


def _has_outdated_preset(record: dict[str, Any]) -> bool:
    """Whether the run's preset may have changed since, so that the command that started it no longer fits it."""
    return record["settings"]["preset"] in _CHANGING_PRESETS and _release_of(record) != __version__


def _release_of(record: dict[str, Any]) -> str | None:
    """The version that started the run, if it recorded one."""
    if not record["environments"]:
        return None
    first = record["environments"][0]
    return first["fogda_torch"] if first["from_iteration"] == 0 else None


def _remarks_on_differing_files(saved: Settings, asked: Settings, file_keys: list[str]) -> list[str]:
    """Name what the config files set otherwise than the run has it.

    It is not applied: only the user knows whether it is an edit of a file, or what the first command line set.
    """
    old = saved.flat()
    new = asked.flat()
    idle = recipes.without_effect(saved)
    kept = []
    for key in file_keys:
        if key in new and key not in idle and new[key] != old.get(key):
            kept.append(f"{key.removesuffix('.name')}={old.get(key)} (not {new[key]})")
    if not kept:
        return []
    advice = "To change one that may change, give it on the command line."
    return [f"the config files differ from the run, which keeps {', '.join(kept)}. {advice}"]


def _remarks_on_idle_keys(request: Request, settings: Settings) -> list[str]:
    """Name each key that the user has set, and that has no effect on this run."""
    chosen = set(request.typed_keys)
    if request.has_own_files:
        chosen.update(request.file_keys)
    idle = recipes.without_effect(settings)
    return [f"{key} has no effect with {reason}" for key, reason in idle.items() if key in chosen]

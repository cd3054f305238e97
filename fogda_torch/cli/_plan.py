"""From plain config values to a job: its settings, its folder, and whether it continues an earlier run.

A run is one training from its first iteration to its last, with one folder. A job is one start of the trainer on it,
as Hydra and SLURM use the word. A run that is resumed takes several jobs.
"""

import os
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fogda_torch import __version__
from fogda_torch._common.checks import InputError
from fogda_torch.cli._config_files import NAME_KEYS
from fogda_torch.cli._sweeps import Record, folder_to_continue
from fogda_torch.runs.internal import RunFolder, Settings, changes, recipes, slurm, with_added_settings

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
    swept_keys: list[str] = field(default_factory=list)  # those with several values on the sweep's command line

    @property
    def in_sweep(self) -> bool:
        return self.sweep_folder is not None

    @property
    def typed_settings(self) -> list[str]:
        """The typed keys, with each config group as the setting that records its choice."""
        return [_RECORDED_AS.get(key, key) for key in self.typed_keys]


@dataclass
class Job:
    """One start of the trainer, with its settings checked and its folder chosen."""

    settings: Settings
    folder: RunFolder
    resume: bool
    in_sweep: bool
    remarks: list[str] = field(default_factory=list)  # on what was asked for and is not applied
    checkpoint: Path | None = None  # to go back to, or without `resume` to branch from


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
        job = _job_from_named(request, asked, Path(str(resume)).expanduser(), path)
    else:
        job = _automatic_job(request, asked, path)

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
            return _repeated_job(request, asked, earlier)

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


# resume=auto: the command that started the run is being repeated.


def _automatic_job(request: Request, asked: Settings, path: Path) -> Job:
    """A job that continues the run which this command has started, if there is one."""
    if request.in_sweep:
        swept = [_RECORDED_AS.get(key, key) for key in request.swept_keys]
        telling = [key for key in request.typed_settings if key in swept or not recipes.may_change(key)]

        def is_meant(record: Record) -> bool:
            has = Settings.parse(record["settings"]).flat()
            wants = _repeated_values(request, asked, record)
            return all(wants[key] == has.get(key) for key in telling if key in wants)

        def fits(record: Record) -> bool:
            return not recipes.conflicts(Settings.parse(record["settings"]), _repeated_values(request, asked, record))

        path = folder_to_continue(path, is_meant, fits)
    if RunFolder(path).record_file.exists():
        return _repeated_job(request, asked, path)
    return Job(asked, RunFolder(path), resume=False, in_sweep=request.in_sweep)


def _repeated_job(request: Request, asked: Settings, path: Path) -> Job:
    folder = RunFolder(path)
    record = folder.read_record()
    saved = Settings.parse(record["settings"])
    _check_classes_are_named(saved, asked)
    settings = recipes.resumed(saved, _repeated_values(request, asked, record), request.typed_settings, path)
    remarks = _remarks_on_differing_files(request, saved, asked) if _has_outdated_preset(record) else []
    return Job(settings, folder, resume=True, in_sweep=request.in_sweep, remarks=remarks)


def _repeated_values(request: Request, asked: Settings, record: Record) -> dict[str, Any]:
    """What of a repeated command must fit the run, by dotted key."""
    if _has_outdated_preset(record):
        values = _typed_values(request, asked)
    else:
        values = asked.flat()
        if "data.decoder" not in request.typed_keys:
            del values["data.decoder"]  # the run keeps its own
    # The command still has the values that the run began with, and must not undo a later change.
    return {key: value for key, value in values.items() if value not in changes.earlier_values(record["changes"], key)}


# resume=PATH: the run has its own settings, and the command line gives only what changes.


def _job_from_named(request: Request, asked: Settings, named: Path, out_dir: Path) -> Job:
    """A job that continues a run, goes back in it, or branches from it. `named` is its folder or a checkpoint."""
    is_file = named.is_file() or (named.suffix == ".ckpt" and not named.exists())
    origin = RunFolder.around(named) if is_file else RunFolder(named)
    record = origin.read_record()
    is_last = not is_file or named.name == "last.ckpt"
    if is_last:
        checkpoint = origin.checkpoint_file("last")
    else:
        checkpoint = named if named.is_file() else origin.existing_checkpoint(named.stem)

    saved = Settings.parse(record["settings"])
    _check_classes_are_named(saved, asked)
    if not is_last:
        saved = _as_at_checkpoint(saved, checkpoint)
    typed = _typed_values(request, asked)
    adjusted = changes.adjusted(saved, typed)
    others = {key: value for key, value in typed.items() if key not in ("lr", *changes.ADJUSTABLE)}
    settings = recipes.resumed(adjusted, others, typed, origin.path)
    remarks = _remarks_on_differing_files(request, saved, asked)

    if request.in_sweep:
        # A sweep continues runs in their own folders, and makes each job a branch of any other checkpoint.
        is_branch = not is_last
        if is_last and adjusted != saved:
            raise InputError(
                f"the jobs of a sweep would change {origin.path} one after the other; give resume= one of its kept "
                "checkpoints, from which each job branches, or leave out -m"
            )
    else:
        is_branch = "out_dir" in request.typed_keys and out_dir.resolve() != origin.path.resolve()

    # A command that has made its branch already goes on with it. So does one that SLURM runs again after going back.
    folder = RunFolder(out_dir) if is_branch else origin
    if is_branch:
        is_repeated = _is_this_branch(folder, checkpoint, record, settings)
    else:
        is_repeated = slurm.is_restart() and record.get("slurm_job") == slurm.job_id()
    if is_repeated:
        return Job(settings, folder, resume=True, in_sweep=request.in_sweep, remarks=remarks)
    return Job(settings, folder, not is_branch, request.in_sweep, remarks, checkpoint)


def _as_at_checkpoint(settings: Settings, file: Path) -> Settings:
    """The run's settings, without the changes that were made after this checkpoint."""
    # This imports torch, which the rest of a plan does without.
    from fogda_torch.runs.internal import read_checkpoint

    then = read_checkpoint(file)["settings"]
    return settings.changed({key: then[key] for key in ("lr", *changes.ADJUSTABLE)})


def _is_this_branch(folder: RunFolder, checkpoint: Path, parent: Record, settings: Settings) -> bool:
    if not folder.record_file.exists():
        return False
    record = folder.read_record()
    origin = record["parent"] or {}
    has_this_origin = (origin.get("checkpoint"), origin.get("id")) == (os.path.abspath(checkpoint), parent.get("id"))
    return has_this_origin and not recipes.conflicts(Settings.parse(record["settings"]), settings.flat())


def _typed_values(request: Request, asked: Settings) -> dict[str, Any]:
    values = asked.flat()
    return {key: values[key] for key in request.typed_settings if key in values}


def _check_classes_are_named(saved: Settings, asked: Settings) -> None:
    """A run's folder may come from anyone, so its classes are imported only if the command names them too."""
    if saved.model.name == "custom" and asked.model.targets != saved.model.targets:
        naming = " ".join(f"{key}={name}" for key, name in saved.model.targets.items())
        raise InputError(f"resuming imports the run's own classes, which runs their code; to allow it, add {naming}")


def _has_outdated_preset(record: Record) -> bool:
    """Whether the run's preset may have changed since, so that the command that started it no longer fits it."""
    return record["settings"]["preset"] in _CHANGING_PRESETS and _release_of(record) != __version__


def _release_of(record: Record) -> str | None:
    """The version that started the run, if it recorded one."""
    if not record["environments"]:
        return None
    first = record["environments"][0]
    return first["fogda_torch"] if first["from_iteration"] == 0 else None


def _remarks_on_differing_files(request: Request, saved: Settings, asked: Settings) -> list[str]:
    """Name what the config files set otherwise than the run has it.

    It is not applied: only the user knows whether it is an edit of a file, or what the first command line set.
    """
    old = saved.flat()
    new = asked.flat()
    idle = recipes.without_effect(saved)
    kept = []
    for key in request.file_keys:
        if key in new and key not in (*idle, *request.typed_settings) and new[key] != old.get(key):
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

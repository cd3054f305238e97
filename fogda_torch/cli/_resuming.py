"""Jobs that start from an earlier run: which run that is, and what the command may change of its settings."""

import os
from pathlib import Path
from typing import Any

from fogda_torch import __version__
from fogda_torch._common.checks import InputError
from fogda_torch.cli._job import Job
from fogda_torch.cli._request import RECORDED_AS, Request
from fogda_torch.cli._sweeps import Record, folder_to_continue, runs_in
from fogda_torch.runs.internal import RunFolder, Settings, changes, recipes, slurm

# The presets whose values may differ from one release to the next.
_CHANGING_PRESETS = ("demo", "fast", "miniature", "recommended")


# resume=auto: the command that started the run is being repeated.


def automatic_job(request: Request, asked: Settings, path: Path) -> Job:
    """A job that continues the run which this command has started, if there is one."""
    if request.in_sweep:
        path = _folder_in_sweep(request, asked, path)
    if RunFolder(path).record_file.exists():
        return repeated_job(request, asked, path)
    return Job(asked, RunFolder(path), resume=False, in_sweep=request.in_sweep)


def _folder_in_sweep(request: Request, asked: Settings, own: Path) -> Path:
    runs = runs_in(own.parent).values()
    if runs and all(record["parent"] for record in runs):
        raise InputError(f"the runs in {own.parent} are branches; to continue them, repeat their command as it was")

    # The keys that tell the sweep's jobs apart. The user's own config files may differ in any, under one name.
    swept = [RECORDED_AS.get(key, key) for key in request.swept_keys]
    distinguishing = [key for key in request.typed_settings if key in swept or not recipes.may_change(key)]
    sweeps_own_files = request.has_own_files and any(key not in asked.flat() for key in request.swept_keys)
    if sweeps_own_files:
        distinguishing += [key for key in request.file_keys if key not in request.typed_keys]

    def is_compatible(record: Record) -> bool:
        return not recipes.conflicts(Settings.parse(record["settings"]), _repeated_values(request, asked, record))

    def matches_command(record: Record) -> bool:
        has = Settings.parse(record["settings"]).flat()
        wants = _repeated_values(request, asked, record)
        # A run whose settings were changed on a resume is matched by the values that it began with.
        changed = {change["setting"] for change in record["changes"]}
        first = changes.values_at(record, -1)
        began_alike = all(first[key] == getattr(asked, key) for key in changed)
        is_alike = began_alike and all(wants[key] == has.get(key) for key in distinguishing if key in wants)
        return is_alike and (is_compatible(record) or not sweeps_own_files)

    return folder_to_continue(own, matches_command, is_compatible)


def repeated_job(request: Request, asked: Settings, path: Path) -> Job:
    folder = RunFolder(path)
    record = folder.read_record()
    saved = Settings.parse(record["settings"])
    _check_classes_are_named(saved, asked)
    settings = recipes.resumed(saved, _repeated_values(request, asked, record), request.typed_settings, path)
    remarks = _remarks_on_differing_files(request, saved, asked) if _has_outdated_preset(record) else []
    return Job(settings, folder, resume=True, in_sweep=request.in_sweep, remarks=remarks)


def _repeated_values(request: Request, asked: Settings, record: Record) -> dict[str, Any]:
    """The values of a repeated command that must match the run, by dotted key."""
    if _has_outdated_preset(record):
        values = _typed_values(request, asked)
    else:
        values = asked.flat()
        if "data.decoder" not in request.typed_keys:
            del values["data.decoder"]  # the run keeps its own
    # The command still has the values that the run began with, and must not undo a later change.
    if changes.earlier_values(record["changes"], "lr") and "lr_g" in values:
        values.pop("lr", None)  # it acts only through lr_g and lr_d
    return {key: value for key, value in values.items() if value not in changes.earlier_values(record["changes"], key)}


# resume=PATH: the run has its own settings, and the command line gives only what changes.


def job_from_named(request: Request, asked: Settings, named: Path, out_dir: Path) -> Job:
    """A job that continues a run, goes back in it, or branches from it. `named` is its folder or a checkpoint."""
    is_file = named.is_file() or (named.suffix == ".ckpt" and not named.exists())
    origin = RunFolder.around(named) if is_file else RunFolder(named)
    checkpoint = origin.checkpoint_file("last")
    if is_file:
        checkpoint = named if named.parent == checkpoint.parent else named.resolve()
    typed = _typed_values(request, asked)
    others = {key: value for key, value in typed.items() if key not in ("lr", *changes.ADJUSTABLE)}

    # A command that has made its branch already continues it, whatever has become of the parent.
    def is_this_branch(record: Record) -> bool:
        has = Settings.parse(record["settings"]).flat()
        has_swept_values = all(has.get(key) == others[key] for key in request.swept_keys if key in others)
        return has_swept_values and _is_branch_with(record, checkpoint, changes.expanded(typed))

    if request.in_sweep:
        out_dir = folder_to_continue(out_dir, matches_command=is_this_branch, is_compatible=is_this_branch)
    has_out_dir = "out_dir" in request.typed_keys and out_dir.resolve() != origin.path.resolve()
    target = RunFolder(out_dir)
    if (has_out_dir or request.in_sweep) and target.record_file.exists() and is_this_branch(target.read_record()):
        saved = Settings.parse(target.read_record()["settings"])
        _check_classes_are_named(saved, asked)
        return Job(recipes.resumed(saved, others, typed, out_dir), target, resume=True, in_sweep=request.in_sweep)

    # Take the run's settings as they were at the checkpoint, and apply the command's changes.
    record = origin.read_record()
    saved = Settings.parse(record["settings"])
    _check_classes_are_named(saved, asked)
    is_last = checkpoint.name == "last.ckpt"
    if not is_last:
        saved = _as_at_checkpoint(saved, checkpoint if checkpoint.is_file() else origin.existing_checkpoint(named.stem))
    remarks = _remarks_on_differing_files(request, saved, asked)
    for key in request.flat_file_keys:
        # The file that started the run still has its first values, and must not undo a later change.
        earlier = changes.earlier_values(record["changes"], key)
        if key in typed and earlier and typed[key] in (*earlier, saved.flat()[key]):
            value = typed.pop(key)
            if value != saved.flat()[key]:
                remarks.append(f"the config file has {key}={value}, and the run keeps its later change of that")
    adjusted = changes.adjusted(saved, record["changes"], typed)
    settings = recipes.resumed(adjusted, others, typed, origin.path)

    # Decide between a branch in a new folder and continuing in place.
    is_branch = has_out_dir
    if request.in_sweep:
        # A sweep can continue several runs in their own folders. Jobs that differ from their run are its branches.
        sweeps_changes = any(key in ("lr", *changes.ADJUSTABLE) for key in request.swept_keys)
        is_branch = not is_last or sweeps_changes or (has_out_dir and adjusted != saved)
    if is_branch:
        return Job(settings, target, resume=False, in_sweep=request.in_sweep, remarks=remarks, checkpoint=checkpoint)
    # SLURM runs a requeued job's command again, and the run has gone back already.
    is_requeued = slurm.is_restart() and record.get("slurm_job") == slurm.job_id()
    return Job(settings, origin, True, request.in_sweep, remarks, checkpoint=None if is_requeued else checkpoint)


def _as_at_checkpoint(settings: Settings, file: Path) -> Settings:
    """The run's settings, without the changes that were made after this checkpoint."""
    # This imports torch, which the rest of a plan does without.
    from fogda_torch.runs.internal import read_checkpoint

    then = read_checkpoint(file)["settings"]
    return settings.changed({key: then[key] for key in ("lr", *changes.ADJUSTABLE)})


def _is_branch_with(record: Record, checkpoint: Path, adjustments: dict[str, Any]) -> bool:
    """Whether the run is a branch from this checkpoint that began with just these changes."""
    parent = record["parent"]
    if not parent or parent["checkpoint"] != os.path.abspath(checkpoint):
        return False
    inherited = changes.values_at(record, parent["iteration"] - 1)
    return inherited | adjustments == changes.values_at(record, parent["iteration"])


def _typed_values(request: Request, asked: Settings) -> dict[str, Any]:
    values = asked.flat()
    return {key: values[key] for key in request.typed_settings if key in values}


def _check_classes_are_named(saved: Settings, asked: Settings) -> None:
    """A run's folder may come from anyone, so its classes are imported only if the command names them too."""
    if saved.model.name == "custom" and asked.model.targets != saved.model.targets:
        naming = " ".join(f"{key}={name}" for key, name in saved.model.targets.items())
        raise InputError(f"resuming imports the run's own classes, which runs their code; to allow it, add {naming}")


def _has_outdated_preset(record: Record) -> bool:
    """Whether the run's preset may have changed since, so that the command that started it no longer matches it."""
    return record["settings"]["preset"] in _CHANGING_PRESETS and _release_of(record) != __version__


def _release_of(record: Record) -> str | None:
    """The version that started the run, if it recorded one."""
    if not record["environments"]:
        return None
    first = record["environments"][0]
    return first["fogda_torch"] if first["from_iteration"] == 0 else None


def _remarks_on_differing_files(request: Request, saved: Settings, asked: Settings) -> list[str]:
    """Warn of each value in the config files that differs from the run.

    It is not applied: only the user knows whether it is an edit of a file, or what the first command line set.
    """
    old = saved.flat()
    new = asked.flat()
    unused = recipes.without_effect(saved)
    kept = []
    for key in request.file_keys:
        if key in new and key not in (*unused, *request.typed_settings) and new[key] != old.get(key):
            kept.append(f"{key.removesuffix('.name')}={old.get(key)} (not {new[key]})")
    if not kept:
        return []
    advice = "To change a setting on a resume, give it on the command line."
    return [f"the config files differ from the run, which keeps {', '.join(kept)}. {advice}"]

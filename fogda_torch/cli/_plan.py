"""From plain config values to a job: its settings, its folder, and whether it continues an earlier run."""

from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fogda_torch import __version__
from fogda_torch._common.checks import InputError
from fogda_torch.runs.internal import RunFolder, Settings, completed, recipes, slurm

# The setting that records which option of a config group was chosen.
GROUPS = {group: f"{group}.name" for group in ("optimizer", "loss", "data", "model", "metrics")}
_CHOICES = GROUPS | {"experiment": "preset"}
_CHANGING_PRESETS = ("demo", "recommended")


@dataclass
class Request:
    values: dict[str, Any]  # the composed config
    given: list[str]  # the keys on the command line
    from_files: list[str] = field(default_factory=list)  # the keys that the chosen config files set
    own_files: bool = False  # whether any of those files is the user's
    sweep_folder: Path | None = None


@dataclass
class Job:
    settings: Settings
    folder: RunFolder
    resume: bool
    in_sweep: bool
    remarks: list[str]  # what was given and is not applied


def plan(request: Request) -> Job:
    values, in_sweep = dict(request.values), request.sweep_folder is not None
    out_dir, resume = values.pop("out_dir", None), values.pop("resume", None)
    if not out_dir:
        raise InputError("out_dir must name a folder; leave it out to get a new one under runs/")
    asked = Settings.parse(completed(values, decoder=2))
    remarks: list[str] = []
    path, named = request.sweep_folder or Path(str(out_dir)).expanduser(), in_sweep or "out_dir" in request.given
    if resume is None and slurm.is_restart() and (earlier := _run_of_this_job(path, named, asked)):
        path, resume = earlier, "auto"

    settings = asked
    if resume is None or (resume == "auto" and not RunFolder(path).record_file.exists()):
        # Two runs may start within the second that names the default folder.
        stem, number = path.name, 1
        while resume is None and not named and "out_dir" not in request.from_files and path.exists():
            path = path.with_name(f"{stem}-{(number := number + 1)}")
        resume = None
    else:
        if resume != "auto":
            target = Path(str(resume)).expanduser()
            if target.is_file() and target.name == "last.ckpt":
                target = target.parent.parent
            if "out_dir" in request.given and not in_sweep and path.resolve() != target.resolve():
                raise InputError("out_dir conflicts with resume: a run continues in its own folder. Copy it first.")
            path = target
        record = RunFolder(path).read_record()
        # Our experiments change between releases, so the command of an earlier release's run may no longer fit it.
        is_outdated = record["settings"]["preset"] in _CHANGING_PRESETS and _release_of(record) != __version__
        is_repeated = resume == "auto" and not is_outdated
        settings, remarks = _continued(Settings.parse(record["settings"]), asked, request, is_repeated)

    recipes.check(settings)
    noticed = [*request.given, *(request.from_files if request.own_files else [])]
    remarks += [f"{k} has no effect with {why}" for k, why in recipes.without_effect(settings).items() if k in noticed]
    return Job(settings, RunFolder(path), resume is not None, in_sweep, remarks)


def _release_of(record: dict[str, Any]) -> str | None:
    """The version that started the run, if it recorded one."""
    stages = record["environments"]
    return stages[0]["fogda_torch"] if stages and stages[0]["from_iteration"] == 0 else None


def _continued(saved: Settings, asked: Settings, request: Request, repeated: bool) -> tuple[Settings, list[str]]:
    if saved.model.name == "custom" and asked.model.classes != saved.model.classes:
        naming = " ".join(f"{key}={name}" for key, name in saved.model.classes.items())
        raise InputError(f"resuming imports the run's own classes, which runs their code; to allow it, add {naming}")
    new, old = asked.flat(), saved.flat()
    typed = [key for key in (_CHOICES.get(key, key) for key in request.given) if key in new]
    if repeated:
        # The command that started the run is being repeated, so all of it must still fit.
        return recipes.resumed(saved, {k: v for k, v in new.items() if k != "data.decoder" or k in typed}), []
    settings = recipes.resumed(saved, {key: new[key] for key in typed})
    # A difference may be an edit of the file, or what the first command line set. Only the user knows.
    idle = recipes.without_effect(saved)
    differing = [k for k in request.from_files if k in new and k not in (*typed, *idle) and new[k] != old.get(k)]
    kept = ", ".join(f"{key.removesuffix('.name')}={old.get(key)} (not {new[key]})" for key in differing)
    advice = "To change one that may change, give it on the command line."
    return settings, [f"the config files differ from the run, which keeps {kept}. {advice}"] if differing else []


def _run_of_this_job(path: Path, named: bool, settings: Settings) -> Path | None:
    """A requeued job runs its script again from the top, and should go on where it was."""
    for folder in [path] if named else sorted(path.parent.glob("*"), reverse=True):
        with suppress(InputError):
            record = RunFolder(folder).read_record()
            if record.get("slurm_job") == slurm.job() and record["settings"] == settings.plain():
                return folder
    return None

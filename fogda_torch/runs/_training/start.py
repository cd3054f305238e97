"""The checkpoint that a job starts from: reading it, checking that it is its folder's, and what changes after it."""

import os
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fogda_torch._common.checks import FogdaWarning, InputError
from fogda_torch.runs._settings import changes, recipes
from fogda_torch.runs._settings.changes import Change
from fogda_torch.runs._settings.schema import Settings, flattened
from fogda_torch.runs._stored.checkpoints import learning_rates_in
from fogda_torch.runs._stored.folder import RunFolder
from fogda_torch.runs._stored.saved import read_checkpoint


@dataclass
class Start:
    """Where a job starts. The defaults stand for a new run.

    Attributes:
        file: the checkpoint.
        saved: its content.
        record: the run.json of the folder that it lies in.
        changes: the history of changed settings, with those that this job makes.
        parent: for a new branch, its entry of that name in run.json.
    """

    file: Path | None = None
    saved: dict[str, Any] | None = None
    record: dict[str, Any] = field(default_factory=dict)
    changes: list[Change] = field(default_factory=list)
    parent: dict[str, Any] | None = None


def start_from(file: Path, settings: Settings, is_branch: bool) -> Start:
    """Read and check the checkpoint from which a run with these settings continues. Nothing is written."""
    origin = RunFolder.around(file)
    record = origin.read_record()
    if record["iteration"] == 0 and not origin.checkpoint_files() and not is_branch:
        return Start(record=record)  # it was killed before its first checkpoint, and starts again

    saved = read_checkpoint(file)
    _check_belongs(file, saved, record)
    iteration = saved["iteration"]
    if iteration > settings.iterations:
        raise InputError(f"iterations={settings.iterations} is less than the {iteration} already done")

    # The optimizers' own learning rates are the ones that the run has really had.
    history = changes.extended(saved["changes"], iteration, saved["settings"] | learning_rates_in(saved), settings)
    if history != saved["changes"] and iteration == settings.iterations:
        raise InputError(
            f"the run has done all its {iteration} iterations, so the new settings would have no effect; raise "
            "iterations, or resume from an earlier checkpoint"
        )
    if settings.schedule != "constant" and settings.iterations != saved["settings"]["iterations"]:
        warnings.warn(
            f"schedule={settings.schedule} now ends at iteration {settings.iterations}, so the learning rate jumps, "
            "and the run differs from one that had this length from the start",
            FogdaWarning,
            stacklevel=1,
        )
    parent = {"checkpoint": os.path.abspath(file), "id": record.get("id"), "iteration": iteration}
    return Start(file, saved, record, history, parent if is_branch else None)


def _check_belongs(file: Path, saved: dict[str, Any], record: dict[str, Any]) -> None:
    """Refuse a checkpoint of another run, or one whose run.json has been edited where a run cannot change."""
    fix = "Restore the run's own files, and give any change on the command line."
    if None not in (saved["id"], record.get("id")) and saved["id"] != record["id"]:
        raise InputError(f"{file} belongs to the run {saved['id']}, but run.json to {record['id']}. {fix}")

    in_checkpoint = flattened(saved["settings"])
    in_record = flattened(record["settings"])
    for key, value in in_record.items():
        # Only lr_g and lr_d are used. Changing them sets `lr` to the generator's, which a manual edit does not.
        if recipes.may_change(key) or (key == "lr" and (value == in_record["lr_g"] or record["changes"])):
            continue
        found = in_checkpoint.get(key)
        if key in changes.ADJUSTABLE:
            # Before format 4 a checkpoint had no id, and only these may tell it from its neighbour's in a sweep.
            is_its_own = saved["id"] is not None or found in changes.earlier_values(record["changes"], key)
            if is_its_own:
                continue
        if found != value:
            raise InputError(f"{file} has {key}={found}, and run.json beside it has {value}. {fix}")

"""What a starting run puts into run.json, and the checks that a resumed run has the same inputs."""

import uuid
from typing import Any

from fogda_torch._common.checks import InputError
from fogda_torch._common.devices import device_name
from fogda_torch._disk.storage import fingerprint
from fogda_torch.data.internal import ImageSet, describe_change
from fogda_torch.gan.internal import pl
from fogda_torch.metrics.internal import Scorer
from fogda_torch.runs._parts.data_and_scorer import DataAndScorer
from fogda_torch.runs._settings.recipes import recipe
from fogda_torch.runs._settings.schema import Settings
from fogda_torch.runs._stored.environment import environment_history
from fogda_torch.runs._training import slurm
from fogda_torch.runs._training.start import Start

_ID_LENGTH = 12
# The entries that identify a run's input files.
_INPUTS = ("data", "labels", "scorer")


def new_record(
    settings: Settings, loaded: DataAndScorer, scorer: Scorer | None, trainer: pl.Trainer, start: Start
) -> dict[str, Any]:
    """The record of a run as it is at `start`."""
    device = trainer.strategy.root_device
    ranks = trainer.world_size
    labels_fingerprint = None
    if settings.conditional and loaded.labels is not None:
        labels_fingerprint = fingerprint([loaded.labels])
    iteration = start.saved["iteration"] if start.saved else 0
    environments = [entry for entry in start.record.get("environments", []) if entry["from_iteration"] <= iteration]
    run_id = new_id() if start.parent else start.record.get("id") or new_id()
    its_recipe = recipe(settings, start.changes) | {"ranks": ranks}
    divergences = [] if start.parent else start.record.get("divergences", [])
    if not start.parent and start.record.get("status") == "diverged" and start.record["recipe"] != its_recipe:
        # Reports must still count this seed against the settings with which it diverged.
        divergences = [*divergences, {key: start.record[key] for key in ("iteration", "recipe")}]
    return {
        "status": "running",
        "iteration": iteration,
        "id": run_id,
        "logger_id": run_id if start.parent else start.record.get("logger_id", run_id),
        "parent": start.parent or start.record.get("parent"),
        "changes": start.changes,
        "divergences": divergences,
        "seconds": start.saved["seconds"] if start.saved else [],
        "device": device_name(device),
        "environments": environment_history({"environments": environments}, device, ranks, iteration),
        "slurm_job": slurm.job_id(),
        "settings": settings.plain(),
        "recipe": its_recipe,
        "data": loaded.data.fingerprint,
        "labels": labels_fingerprint,
        "scorer": None if scorer is None else scorer.identity(settings.metrics.samples),
    }


def new_id() -> str:
    return uuid.uuid4().hex[:_ID_LENGTH]


def check_same_images(earlier_record: dict[str, Any], data: ImageSet) -> None:
    """Refuse to resume a run on other images."""
    if data.fingerprint != earlier_record["data"]:
        raise InputError(
            f"the images are not those that the run was started with: {describe_change(data, earlier_record['data'])}. "
            "Restore them, or set data.path to a copy."
        )


def check_same_inputs(earlier_record: dict[str, Any], record: dict[str, Any]) -> None:
    """Refuse to resume a run with other labels, or with another scorer."""
    if earlier_record.get("labels") != record["labels"]:
        raise InputError(
            "the labels are not those that the run was started with; restore them, or set data.path to a copy"
        )
    if earlier_record.get("scorer") != record["scorer"]:
        raise InputError(
            f"the run was scored with {earlier_record.get('scorer')}, and would be with {record['scorer']}; "
            "set metrics.weights to the file that it had"
        )


def shared_by_ranks(record: dict[str, Any]) -> list[Any]:
    """The entries that are equal on all ranks, if they have read the same files."""
    return [record[key] for key in ("iteration", "recipe", *_INPUTS)]

"""Settings and records of earlier formats, brought up to date as they are read."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

from fogda_torch.runs._settings.recipes import recipe
from fogda_torch.runs._settings.schema import Settings

# The settings that each format added, with the values that keep an earlier run's behaviour.
_ADDED_IN_2 = {
    "schedule": "constant",
    "decay_start": 0.0,
    "conditional": False,
    "augment": [],
    "init_from": None,
    "logger": "tensorboard",
    "loss": {"name": "hinge", "r1": 0.0, "r2": 0.0, "gp": 0.0},
    "optimizer": {"lookahead_outer_k": None},
    "model": {"generator": {"_target_": None}, "discriminator": {"_target_": None}},
    "metrics": {"extra": []},
}
_ADDED_IN_3 = {"accumulate": 1, "clip": None, "ema_slow_decay": None, "sample_range": [-1.0, 1.0]}
_ADDED_IN_4 = {"keep_every": None, "metrics": {"real_samples": None}}
# The `data.decoder` of runs from before there was such a setting.
_FIRST_DECODER = 1
# Before format 3, every generator took its batch-norm statistics from batches of this size.
_FIRST_GENERATOR_BATCH = 128


def with_added_settings(settings: Mapping[str, Any], decoder: int) -> dict[str, Any]:
    """Stored settings, or those of a user's copy of earlier config files, with what they lack.

    Args:
        settings: nested dicts.
        decoder: the value for `data.decoder`, if they have none.
    """
    added = _merged(_ADDED_IN_2 | _ADDED_IN_3 | {"data": {"decoder": decoder}}, _ADDED_IN_4)
    return _merged(deepcopy(added), settings)


def _merged(base: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of both, at every depth. Where both have a value, `given` wins."""
    merged = {**base, **given}
    for key in base:
        if isinstance(base[key], Mapping) and isinstance(given.get(key), Mapping):
            merged[key] = _merged(base[key], given[key])
    return merged


def migrated_record(record: dict[str, Any]) -> dict[str, Any]:
    """The content of a run.json of any format, with the keys of the newest."""
    settings = Settings.parse(with_added_settings(record["settings"], _FIRST_DECODER))
    migrated = {"environments": [], "changes": [], "parent": None, "divergences": [], "seconds": None, **record}
    migrated["settings"] = settings.plain()
    # Reports group by the recipe, so an earlier run must have the keys of a later one.
    migrated["recipe"] = recipe(settings) | record["recipe"]
    return migrated


def migrated_checkpoint(content: dict[str, Any]) -> dict[str, Any]:
    """The content of a checkpoint of any format, with the keys of the newest."""
    migrated = {"id": None, "changes": [], "seconds": None, **content}
    migrated["settings"] = with_added_settings(content["settings"], _FIRST_DECODER)
    if content["format"] < 3:
        migrated["generator_batch"] = _FIRST_GENERATOR_BATCH
    if content["format"] < 2:
        # The slow average took in the weights at each step of lookahead, and the others at each iteration.
        iteration = content["iteration"]
        lookahead_steps = iteration // migrated["settings"]["optimizer"]["lookahead_k"]
        migrated["updates"] = {"uniform": iteration, "ema": iteration, "ema_slow": lookahead_steps}
        migrated["classes"] = []
        migrated["labels"] = None
    return migrated

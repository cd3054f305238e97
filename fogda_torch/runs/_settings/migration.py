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


def completed(settings: Mapping[str, Any], decoder: int) -> dict[str, Any]:
    """Stored settings, or those of a user's copy of earlier config files, with what they lack."""
    added = deepcopy(_ADDED_IN_2 | _ADDED_IN_3 | {"data": {"decoder": decoder}})
    return _merged(added, settings)


def _merged(base: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    merged = {**base, **given}
    for key in base:
        if isinstance(base[key], Mapping) and isinstance(given.get(key), Mapping):
            merged[key] = _merged(base[key], given[key])
    return merged


def migrated_record(record: dict[str, Any]) -> dict[str, Any]:
    settings = Settings.parse(completed(record["settings"], decoder=1))
    # Reports group by the recipe, so an earlier run must have the keys of a later one.
    return {"environments": [], **record, "settings": settings.plain(), "recipe": recipe(settings) | record["recipe"]}


def migrated_checkpoint(content: dict[str, Any]) -> dict[str, Any]:
    content = content | {"settings": completed(content["settings"], decoder=1)}
    if content["format"] < 3:
        content["generator_batch"] = 128  # from which every generator took its statistics
    if content["format"] < 2:
        iteration = content["iteration"]
        syncs = iteration // content["settings"]["optimizer"]["lookahead_k"]
        counts = {"uniform": iteration, "ema": iteration, "ema_slow": syncs}
        content = content | {"updates": counts, "classes": [], "labels": None}
    return content

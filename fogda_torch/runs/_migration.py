"""Settings and records of earlier formats, brought up to date as they are read."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

from fogda_torch.runs._recipes import recipe
from fogda_torch.runs._settings import Settings

# The settings that format 2 added, each with the value that keeps an earlier run's behaviour.
_ADDED = {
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


def completed(settings: Mapping[str, Any], decoder: int) -> dict[str, Any]:
    """Stored settings, or those of a user's copy of earlier config files, with what they lack."""

    def merged(base: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
        both = (key for key in base if isinstance(base[key], Mapping) and isinstance(given.get(key), Mapping))
        return {**base, **given, **{key: merged(base[key], given[key]) for key in both}}

    return merged(deepcopy(_ADDED) | {"data": {"decoder": decoder}}, settings)


def migrated_record(record: dict[str, Any]) -> dict[str, Any]:
    if record["format"] > 1:
        return record
    settings = Settings.parse(completed(record["settings"], decoder=1))
    # Reports group by the recipe, so an earlier run must have the keys of a later one.
    return record | {"settings": settings.plain(), "recipe": recipe(settings) | record["recipe"]}


def migrated_checkpoint(content: dict[str, Any]) -> dict[str, Any]:
    if content["format"] > 1:
        return content
    settings, iteration = completed(content["settings"], decoder=1), content["iteration"]
    counts = {"uniform": iteration, "ema": iteration, "ema_slow": iteration // settings["optimizer"]["lookahead_k"]}
    return content | {"settings": settings, "updates": counts, "classes": [], "labels": None}

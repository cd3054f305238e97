"""The settings that a resumed run may change although they decide its results, and the record of such changes."""

from collections.abc import Mapping
from typing import Any, TypedDict

from fogda_torch._common.checks import InputError
from fogda_torch.runs._settings.schema import Settings

ADJUSTABLE = ("lr_g", "lr_d", "clip", "accumulate")


class Change(TypedDict):
    """One entry of `changes` in run.json and in a checkpoint. The new value acts after `iteration` iterations."""

    iteration: int
    setting: str
    old: Any
    new: Any


def adjusted(settings: Settings, requested: Mapping[str, Any]) -> Settings:
    """The settings with the adjustable ones among `requested` put in. As in a new run, `lr` sets both players'."""
    values = {key: requested[key] for key in ADJUSTABLE if key in requested}
    if requested.get("lr", settings.lr) != settings.lr:
        if settings.lr_g != settings.lr_d and not values.keys() & {"lr_g", "lr_d"}:
            # It could mean one learning rate for both, or the same ratio as before.
            raise InputError(
                f"lr={requested['lr']:g} is ambiguous, since the run has lr_g={settings.lr_g:g} and "
                f"lr_d={settings.lr_d:g}; give those two instead"
            )
        values = dict.fromkeys(("lr", "lr_g", "lr_d"), requested["lr"]) | values
    elif "lr_g" in values and values["lr_g"] == values.get("lr_d") != settings.lr_g:
        values["lr"] = values["lr_g"]
    return settings.changed(values)


def extended(history: list[Change], iteration: int, before: Mapping[str, Any], after: Settings) -> list[Change]:
    """The history, with an entry for each adjustable setting in which `after` differs from `before`."""
    entries = [change for change in history if change["iteration"] != iteration]
    # A value that was set at this very iteration has never acted.
    olds = {change["setting"]: change["old"] for change in history if change["iteration"] == iteration}
    for key in ADJUSTABLE:
        old = olds.get(key, before[key])
        if old != getattr(after, key):
            entries.append(Change(iteration=iteration, setting=key, old=old, new=getattr(after, key)))
    return entries


def earlier_values(history: list[Change], key: str) -> list[Any]:
    """The values that a setting has had before its present one. Those of `lr` are either player's."""
    keys = ("lr_g", "lr_d") if key == "lr" else (key,)
    return [change["old"] for change in history if change["setting"] in keys]


def summary(history: list[Change]) -> str | None:
    """The history in words, such as `lr was 0.0002 until 40000`; or `None` if nothing has changed."""
    phrases = []
    for change in history:
        name = change["setting"]
        is_of_both = all(change | {"setting": key} in history for key in ("lr_g", "lr_d"))
        old = "null" if change["old"] is None else f"{change['old']:.12g}"
        phrases.append(
            f"{'lr' if is_of_both and name.startswith('lr') else name} was {old} until {change['iteration']}"
        )
    return ", ".join(dict.fromkeys(phrases)) or None

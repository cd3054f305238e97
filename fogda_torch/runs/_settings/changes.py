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


def expanded(requested: Mapping[str, Any]) -> dict[str, Any]:
    """The adjustable settings among `requested`. As in a new run, `lr` stands for both players' learning rates."""
    of_both = dict.fromkeys(("lr_g", "lr_d"), requested["lr"]) if "lr" in requested else {}
    return of_both | {key: requested[key] for key in ADJUSTABLE if key in requested}


def adjusted(settings: Settings, history: list[Change], requested: Mapping[str, Any]) -> Settings:
    """The settings with the adjustable ones among `requested` put in."""
    requested = dict(requested)
    if requested.get("lr") == settings.lr and not earlier_values(history, "lr"):
        del requested["lr"]  # it only repeats the command that started the run
    if "lr" in requested and settings.lr_g != settings.lr_d and not requested.keys() & {"lr_g", "lr_d"}:
        # It could mean one learning rate for both, or the same ratio as before.
        raise InputError(
            f"lr={requested['lr']:g} is ambiguous, since the run has lr_g={settings.lr_g:g} and "
            f"lr_d={settings.lr_d:g}; give those two instead"
        )
    changed = settings.changed(expanded(requested))
    has_new_lrs = (changed.lr_g, changed.lr_d) != (settings.lr_g, settings.lr_d)
    return changed.changed({"lr": changed.lr_g}) if has_new_lrs else changed


def values_at(record: Mapping[str, Any], iteration: int) -> dict[str, Any]:
    """The adjustable settings of a run.json as they were from this iteration on. With -1 they are its first ones."""
    values = {key: record["settings"][key] for key in ADJUSTABLE}
    for change in reversed(record["changes"]):
        if change["iteration"] > iteration:
            values[change["setting"]] = change["old"]
    return values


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

"""Paths and other values, written in the grammar of Hydra's overrides."""

import json
import os

from hydra.core.override_parser.types import Quote, QuotedString

_PATH_KEYS = ("data.path", "metrics.weights", "init_from", "out_dir", "resume")


def as_override_value(value: object) -> str:
    """The text that Hydra reads back as `value`."""
    if isinstance(value, list):
        entries = [as_override_value(entry) for entry in value]
        return "[" + ",".join(entries) + "]"
    if isinstance(value, dict):
        entries = [f"{key}:{as_override_value(entry)}" for key, entry in value.items()]
        return "{" + ",".join(entries) + "}"
    if isinstance(value, str):
        return quoted(value)
    if isinstance(value, float):
        return repr(value)  # JSON spells inf and nan differently from Hydra
    return json.dumps(value)


def quoted(text: str) -> str:
    """`text` as one string for Hydra. A `${` in it refers to another setting, unless the text is a path that exists."""
    if os.path.exists(text):
        text = text.replace("${", r"\${")
    return QuotedString(text, Quote.single).with_quotes()


def with_paths_quoted(setting: str, is_sweep: bool) -> str:
    """Let a path be typed as it is: Hydra's grammar rejects brackets and letters outside ASCII."""
    key, _, value = setting.partition("=")
    if key.lstrip("+") not in _PATH_KEYS or value in ("", "null") or _is_quoted(value):
        return setting

    paths = [value] if key.endswith("out_dir") else _paths_in(value)
    if not is_sweep and not all(map(_exists, paths)):
        paths = [value]
    values = [quoted(os.path.expanduser(path)) for path in paths]
    return f"{key}={','.join(values)}"


def _is_quoted(value: str) -> bool:
    return value[0] in "'\"" and value[-1] == value[0]


def _paths_in(value: str) -> list[str]:
    """The paths that `value` lists. A comma separates two of them, unless it belongs to one that exists."""
    pieces = value.split(",")
    paths = []
    while pieces:
        count = _pieces_in_first_path(pieces)
        paths.append(",".join(pieces[:count]))
        del pieces[:count]
    return paths


def _pieces_in_first_path(pieces: list[str]) -> int:
    for count in range(len(pieces), 0, -1):
        if _exists(",".join(pieces[:count])):
            return count
    # It may be a pattern, or a mistyped name, inside a folder that has a comma.
    for count in range(2, len(pieces) + 1):
        folder = os.path.dirname(",".join(pieces[:count]))
        if "," in folder and os.path.isdir(folder):
            return count
    return 1


def _exists(path: str) -> bool:
    return os.path.exists(os.path.expanduser(path))

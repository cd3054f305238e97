"""Warnings for `GROUP.name=NAME`, which only sets a label, where the user probably meant `GROUP=NAME`."""

import difflib
from typing import Any

from fogda_torch._common.checks import InputError
from fogda_torch.cli._config_files import CONFIGS, NAME_KEYS, read_yaml
from fogda_torch.runs.internal import flattened

_LIKENESS_OF_A_TYPO = 0.8  # by difflib's measure, from 0 to 1


def remarks_on_names(settings: dict[str, Any], typed_keys: list[str]) -> list[str]:
    """A warning for each name that does not match the settings. A mistyped model's name is refused."""
    remarks = []
    for group, key in NAME_KEYS.items():
        name = str(settings[key])
        options = sorted(file.stem for file in (CONFIGS / group).glob("*.yaml"))
        if group == "model" and name not in options:
            if key in typed_keys:
                _refuse_mistyped_model(name, options)
            remarks.append(f"model.name={name} is not one of {', '.join(options)}, so it builds the paper's ResNets")
        elif key in typed_keys and name in options:
            missing = _missing_settings(group, name, settings, typed_keys)
            if missing:
                remarks.append(f"{key}={name} does not set {', '.join(missing)}; write {group}={name} for that")
    return remarks


def _refuse_mistyped_model(name: str, options: list[str]) -> None:
    close = difflib.get_close_matches(name.lower(), options, n=1, cutoff=_LIKENESS_OF_A_TYPO)
    if close:
        raise InputError(f"there is no model {name}; did you mean model={close[0]}?")


def _missing_settings(group: str, option: str, settings: dict[str, Any], typed_keys: list[str]) -> list[str]:
    """The values of `group=option` that differ from `settings`, each as `key=value`."""
    content = read_yaml(CONFIGS / group / f"{option}.yaml")
    is_global = group in content
    missing = []
    for key, value in flattened(content, "" if is_global else f"{group}.").items():
        if key not in typed_keys and settings[key] != value:
            missing.append(f"{key}={value}")
    return missing

"""A flat config file is one with no `defaults` list, such as a run's config.yaml. It is read as a command line."""

from pathlib import Path
from typing import Any

from fogda_torch._common.checks import InputError
from fogda_torch.cli._config_files import CONFIGS, NAME_KEYS, config_groups
from fogda_torch.cli._quoting import as_override_value
from fogda_torch.runs.internal import flattened

# These keep the file's value even where the command line chooses another option of their group.
_OUTLAST_THEIR_GROUP = ("data.size", "model.latent_dim")


def overrides_from(file: Path, content: dict[str, Any], typed: list[str]) -> list[str]:
    """The settings in a flat file as Hydra's overrides, without those that the `typed` settings replace."""
    typed_keys = {_key_of(setting) for setting in typed}
    values = _values_by_key(content)
    if (file.parent / "run.json").exists():
        _check_imports_nothing(file, values, typed_keys)
        if "loss" not in values:
            # Only a run of format 1 lacks `loss`, and its images were read with `data.decoder=1`.
            values = {"data.decoder": 1} | values

    groups = config_groups()
    overrides = []
    for key, value in values.items():
        # A learning rate that only repeats lr is left to follow it.
        repeats_lr = key in ("lr_g", "lr_d") and value == values.get("lr")
        is_no_choice = key in groups and value is None
        if repeats_lr or is_no_choice or _is_replaced(key, typed_keys):
            continue
        if key in groups and not _is_only_a_name(content, key, value):
            overrides.append(f"{key}={value}")
        else:
            overrides.append(f"++{NAME_KEYS.get(key, key)}={as_override_value(value)}")
    return overrides


def _key_of(setting: str) -> str:
    key, _, _ = setting.partition("=")
    return key.lstrip("+~")


def _values_by_key(content: dict[str, Any]) -> dict[str, Any]:
    """The values by dotted key. `optimizer.name` becomes `optimizer`, as it would be typed, and so for each group."""
    values = {}
    for key, value in flattened(content).items():
        if key in NAME_KEYS.values():
            key = key.removesuffix(".name")
        values[key] = value
    return values


def _is_replaced(key: str, typed_keys: set[str]) -> bool:
    """Whether the command line sets `key`, or chooses its group again, which brings its own settings."""
    if key in typed_keys:
        return True
    group, _, _ = key.partition(".")
    return group in typed_keys and key not in _OUTLAST_THEIR_GROUP


def _is_only_a_name(content: dict[str, Any], group: str, option: object) -> bool:
    """Whether `option` is a user's own, of which a run records the name and the settings, but not where its file is."""
    return isinstance(content.get(group), dict) and not (CONFIGS / group / f"{option}.yaml").exists()


def _check_imports_nothing(file: Path, values: dict[str, Any], typed_keys: set[str]) -> None:
    """Refuse a run's file that would import what the command line does not name. The folder may come from anyone."""
    if any(key.startswith(("hydra", "cluster")) for key in values):
        raise InputError(
            f"{file} is in a run's folder, but has Hydra settings; if you trust it, copy it elsewhere first"
        )
    classes = {key: value for key, value in values.items() if key.endswith("_target_") and value}
    if classes.keys() - typed_keys and "model" not in typed_keys:
        naming = " ".join(f"{key}={value}" for key, value in classes.items())
        raise InputError(f"repeating this run imports its classes, which runs their code; to allow it, add {naming}")

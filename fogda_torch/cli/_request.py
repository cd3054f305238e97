"""From the config that Hydra has composed to a `Request`: plain values, and which of them the user chose.

`hydra_config` is Hydra's account of its own work, the `hydra` node of a config.
"""

from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from omegaconf import DictConfig, OmegaConf

from fogda_torch.cli._config_files import CONFIGS, default_values, read_text, read_yaml
from fogda_torch.cli._plan import Request
from fogda_torch.runs.internal import flattened


def request_from(config: DictConfig, hydra_config: Any, overrides: list[str], sweep_folder: Path | None) -> Request:
    values: Any = OmegaConf.to_container(config, resolve=True)
    typed_keys = _typed_keys(overrides, values)
    files = _chosen_files(hydra_config, typed_keys)
    file_keys = []
    for file in files:
        file_keys += _chosen_keys(file, values, main_file=Path(hydra_config.job.config_name))
    has_own_files = any(map(_is_users, files))
    return Request(values, typed_keys, file_keys, has_own_files, sweep_folder, _swept_keys(sweep_folder))


def _swept_keys(job_folder: Path | None) -> list[str]:
    """The keys that the command sweeps over. A job gets one value of each, but Hydra leaves the command beside it."""
    if job_folder is None or not (job_folder.parent / "multirun.yaml").is_file():
        return []
    command = read_yaml(job_folder.parent / "multirun.yaml")["hydra"]["overrides"]["task"]
    return [override.key_or_group for override in parse_overrides(command) if override.is_sweep_override()]


def typed_overrides(hydra_config: Any) -> list[str]:
    """The command line's settings."""
    # Iterating over them would resolve each ${...} outside its config.
    overrides: Any = OmegaConf.to_container(hydra_config.overrides.task)
    return overrides


def parse_overrides(overrides: list[str]) -> list[Override]:
    return OverridesParser.create().parse_overrides(overrides)


def _typed_keys(overrides: list[str], values: dict[str, Any]) -> list[str]:
    """The keys on the command line, without those of a flat file that only repeat a default for a new run."""
    defaults = default_values()
    flat = flattened(values)
    is_new_run = values.get("resume") is None
    keys = []
    for override in parse_overrides(overrides):
        key = override.key_or_group
        is_from_flat_file = override.is_force_add()  # `overrides_from` writes them with ++
        repeats_default = key in defaults and flat.get(key) == defaults[key]
        if not (is_from_flat_file and repeats_default and is_new_run):
            keys.append(key)
    return keys


def _chosen_files(hydra_config: Any, typed_keys: list[str]) -> list[Path]:
    """The user's config files that the run is composed from, and ours that the command line names."""
    options = {"": hydra_config.job.config_name}  # the main file is in no group
    for group, option in hydra_config.runtime.choices.items():
        if option and "hydra" not in group:
            options[group] = option

    folders = [Path(source.path) for source in hydra_config.runtime.config_sources if source.schema == "file"]
    files = []
    for group, option in options.items():
        file = _file_of(group, str(option), folders)
        if file is not None and (group in typed_keys or _is_users(file)):
            files.append(file)
    return files


def _file_of(group: str, option: str, folders: list[Path]) -> Path | None:
    """The option's file in the first folder that has one, which is the one that Hydra takes."""
    for folder in folders:
        file = folder / group / f"{option.removesuffix('.yaml')}.yaml"
        if file.is_file():
            return file
    return None


def _is_users(file: Path) -> bool:
    return CONFIGS not in file.parents


def _chosen_keys(file: Path, values: dict[str, Any], main_file: Path) -> list[str]:
    """The dotted keys whose values a config file chooses."""
    group = file.parent.name
    is_global = "@package _global_" in read_text(file) or group not in values
    content = flattened(read_yaml(file), "" if is_global else f"{group}.")

    # In any file but a copy of the main one, a default may be an edit since the run was started.
    if values.get("resume") is not None and file.stem != main_file.stem:
        return list(content)
    defaults = default_values()
    return [key for key, value in content.items() if key not in defaults or value != defaults[key]]

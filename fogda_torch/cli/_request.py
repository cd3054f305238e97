"""From the config that Hydra has composed to a `Request`: plain values, and which of them the user chose.

`hydra_config` is the `hydra` node of a config, in which Hydra records its overrides and choices.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from omegaconf import DictConfig, OmegaConf

from fogda_torch.cli._config_files import CONFIGS, NAME_KEYS, default_values, read_text, read_yaml
from fogda_torch.runs.internal import flattened

# The setting that a choice from a config group is recorded in.
RECORDED_AS = NAME_KEYS | {"experiment": "preset"}


@dataclass
class Request:
    """What the command line and the config files ask for, before any of it is checked."""

    values: dict[str, Any]  # the composed config
    typed_keys: list[str]  # those on the command line
    file_keys: list[str]  # those that the chosen config files set
    has_own_files: bool  # whether any of those files is the user's
    sweep_folder: Path | None  # the folder that a sweep gives this job
    swept_keys: list[str] = field(default_factory=list)  # those that the sweep has several values of
    flat_file_keys: list[str] = field(default_factory=list)  # those of `typed_keys` that a flat file has put there

    @property
    def in_sweep(self) -> bool:
        return self.sweep_folder is not None

    @property
    def typed_settings(self) -> list[str]:
        """The typed keys, with each config group as the setting that records its choice."""
        return [RECORDED_AS.get(key, key) for key in self.typed_keys]


def request_from(config: DictConfig, hydra_config: Any, overrides: list[str], sweep_folder: Path | None) -> Request:
    values: Any = OmegaConf.to_container(config, resolve=True)
    typed_keys = _typed_keys(overrides, values)
    files = _chosen_files(hydra_config, typed_keys)
    file_keys = []
    for file in files:
        file_keys += _chosen_keys(file, values, main_file=Path(hydra_config.job.config_name))
    has_own_files = any(map(_is_users, files))
    flat_file_keys = [override.key_or_group for override in parse_overrides(overrides) if override.is_force_add()]
    return Request(
        values, typed_keys, file_keys, has_own_files, sweep_folder, _swept_keys(sweep_folder), flat_file_keys
    )


def _swept_keys(job_folder: Path | None) -> list[str]:
    """The keys that the sweep has several values of. A job gets only one, so we read them from multirun.yaml."""
    if job_folder is None or not (job_folder.parent / "multirun.yaml").is_file():
        return []
    sweep = read_yaml(job_folder.parent / "multirun.yaml")["hydra"]
    from_files = [f"{key}={values}" for key, values in (sweep["sweeper"].get("params") or {}).items()]
    # As in Hydra, the command line replaces what a file sweeps over.
    by_key = {override.key_or_group: override for override in parse_overrides(from_files + sweep["overrides"]["task"])}
    return [key for key, override in by_key.items() if override.is_sweep_override()]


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

"""The Hydra side of `fogda-train`. Hydra's objects go no further than this file and `_arguments`."""

import difflib
import os
import re
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from fogda_torch._common.checks import InputError
from fogda_torch.cli._arguments import CONFIGS, prepared, quoted
from fogda_torch.cli._config_files import let_hydra_read_any_encoding, read_text, read_yaml
from fogda_torch.cli._errors import complain, install_hint, plain_errors
from fogda_torch.cli._job import check_parts, run_job
from fogda_torch.cli._plan import GROUPS, Job, Request, plan
from fogda_torch.cli._resolvers import register_resolvers
from fogda_torch.runs.internal import flattened, unknown_setting

# This is done on import, since a sweep's workers import this module and call only `_task`.
register_resolvers()


def run() -> None:
    # With this, Hydra hands errors on instead of printing them its own way.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    let_hydra_read_any_encoding()
    with _explaining():
        sys.argv[1:] = prepared(sys.argv[1:])
        hydra.main(str(CONFIGS), "config", version_base="1.3")(_task)()


def planned_job(arguments: list[str], config_dir: Path | None = None) -> Job:
    """The job that `fogda-train` would run for these settings."""
    let_hydra_read_any_encoding()
    with _explaining(), hydra.initialize_config_dir(str(CONFIGS), version_base="1.3"):
        overrides = prepared(arguments)
        if config_dir is not None:
            if not config_dir.is_dir():
                raise InputError(f"--config-dir names {config_dir}, which is no folder")
            overrides.append(f"hydra.searchpath=[{quoted(f'file://{config_dir.absolute()}')}]")
        if any(override.is_sweep_override() for override in OverridesParser.create().parse_overrides(overrides)):
            raise InputError("this takes the settings of one run, so give each setting one value")
        context = hydra.compose("config", overrides, return_hydra_config=True).hydra
        return _planned(hydra.compose("config", overrides), context, overrides, None)


def _task(config: DictConfig) -> None:
    context = HydraConfig.get()
    overrides = _as_typed(context)
    if context.mode != RunMode.MULTIRUN:
        with plain_errors(), _explaining():
            return run_job(_planned(config, context, overrides, None))
    try:
        run_job(_planned(config, context, overrides, Path(context.runtime.output_dir)))
    except Exception as error:
        # Hydra lets the other jobs finish before it raises this again, which may be days from now.
        complain(f"job {context.job.num} failed: {error}")
        raise


def _as_typed(context: Any) -> list[str]:
    """The command line's settings. Iterating over them would resolve each ${...} outside its config."""
    overrides: Any = OmegaConf.to_container(context.overrides.task)
    return overrides


def _planned(config: DictConfig, context: Any, overrides: list[str], sweep_folder: Path | None) -> Job:
    values: Any = OmegaConf.to_container(config, resolve=True)
    parsed = OverridesParser.create().parse_overrides(overrides)
    request = Request(values, [override.key_or_group for override in parsed], sweep_folder=sweep_folder)
    # `prepared` writes a YAML file's settings with ++. Those that only repeat a default are not worth a remark.
    defaults, flat = flattened(read_yaml(CONFIGS / "config.yaml")), flattened(values)
    for key in (override.key_or_group for override in parsed if override.is_force_add()):
        if values.get("resume") is None and key in defaults and flat.get(key) == defaults[key]:
            request.given.remove(key)
    for file in _chosen_files(context, request.given):
        request.own_files |= CONFIGS not in file.parents
        content = read_yaml(file)
        is_global = "@package _global_" in read_text(file) or file.parent.name not in values
        keys = flattened(content, "" if is_global else f"{file.parent.name}.")
        # What a copy of the main file leaves as it was, the user has not chosen. In another file it may be an edit.
        may_be_edit = values.get("resume") is not None and file.stem != Path(context.job.config_name).stem
        request.from_files += [k for k, v in keys.items() if may_be_edit or k not in defaults or v != defaults[k]]
    job = plan(request)
    if not job.resume:
        job.remarks += _remarks_on_names(job.settings.flat(), request.given)
    return job


def _remarks_on_names(settings: dict[str, Any], given: list[str]) -> list[str]:
    """`GROUP.name` only labels a choice, where `GROUP=NAME` makes it. Refuse or remark on a name that misleads."""
    remarks = []
    for group, key in GROUPS.items():
        name = str(settings[key])
        options = sorted(file.stem for file in (CONFIGS / group).glob("*.yaml"))
        if group == "model" and name not in options:
            close = difflib.get_close_matches(name.lower(), options, n=1, cutoff=0.8)
            if close and key in given:
                raise InputError(f"there is no model {name}; did you mean model={close[0]}?")
            remarks.append(f"model.name={name} is none of {', '.join(options)}, so it builds the paper's ResNets")
        elif key in given and name in options:
            option = read_yaml(CONFIGS / group / f"{name}.yaml")
            brought = flattened(option, "" if group in option else f"{group}.")
            missed = [f"{k}={value}" for k, value in brought.items() if k not in given and settings[k] != value]
            if missed:
                remarks.append(f"{key}={name} does not bring {', '.join(missed)}; write {group}={name} for that")
    return remarks


def _chosen_files(context: Any, given: list[str]) -> Iterator[Path]:
    """The user's config files that the run is composed from, and ours that the command line names."""
    choices = {group: name for group, name in context.runtime.choices.items() if name and "hydra" not in group}
    folders = [Path(source.path) for source in context.runtime.config_sources if source.schema == "file"]
    for group, name in {"": context.job.config_name, **choices}.items():
        files = (folder / group / f"{str(name).removesuffix('.yaml')}.yaml" for folder in folders)
        if (file := next(filter(Path.is_file, files), None)) and (group in given or CONFIGS not in file.parents):
            yield file


class CheckSweep(Callback):
    """Checks every swept value before the first job starts, rather than when its turn comes."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        choices = [
            [f"{override.get_key_element()}={value}" for value in override.sweep_string_iterator()]
            if override.is_sweep_override()
            else [str(override.input_line)]
            for override in OverridesParser.create().parse_overrides(_as_typed(config.hydra))
        ]
        # Hydra turns a callback's exception into a warning; this turns it into an exit first.
        with plain_errors(), _explaining():
            launcher = config.hydra.launcher._target_
            if launcher.endswith("SlurmLauncher") and not shutil.which("srun"):
                raise InputError("there is no srun here; start this on a SLURM login node, or use cluster=local")
            jobs = []
            for position in range(max(map(len, choices), default=1)):
                overrides = [values[min(position, len(values) - 1)] for values in choices]
                # A value that refers to the job is known only once the job runs.
                overrides = [override for override in overrides if "${hydra:" not in override]
                composed = hydra.compose(config.hydra.job.config_name, overrides)
                jobs.append(_planned(composed, config.hydra, overrides, Path(os.devnull)))
            for job in jobs:
                # On a cluster, the jobs get other devices than this process has.
                check_parts(job, devices="submitit" not in launcher)


@contextmanager
def _explaining() -> Iterator[None]:
    try:
        yield
    except YAMLError as error:
        raise InputError(f"a config file is not valid YAML: {' '.join(str(error).split())}") from None
    except (HydraException, OmegaConfBaseException) as error:
        raise _explained(error) from None


def _explained(error: Exception) -> InputError:
    text = str(error)
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        if group == "hydra/launcher" and name.startswith(("joblib", "submitit")):
            return InputError(f"the {name} launcher comes with the sweep extra; {install_hint('sweep')}")
        if error.options:
            return InputError(f"{group} must be one of {', '.join(error.options)}; got {name!r}")
    if unknown := re.match(r"Could not override '(?!hydra)([^']+)'", text):
        if unknown[1].startswith("trainer."):
            from fogda_torch.runs.internal import refusal

            return refusal(unknown[1].removeprefix("trainer."))
        defaults = read_yaml(CONFIGS / "config.yaml")
        groups = [child.name for child in CONFIGS.iterdir() if child.is_dir()]
        return unknown_setting(unknown[1], [*flattened(defaults), *groups])
    if text.startswith("Ambiguous value"):
        return InputError(f"{text.splitlines()[0]}; add -m to sweep over the values")
    reason = " ".join(line.strip() for line in text.splitlines()[:2] if not line.startswith("See http"))
    return InputError(f"cannot read the settings (write each as key=value): {reason}")

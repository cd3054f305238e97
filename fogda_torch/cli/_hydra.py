"""Where `fogda-train` hands over to Hydra, and where Hydra calls back: once before a sweep, and once for each job.

A job goes this way:

    _arguments   rewrites the command line, from which Hydra composes a config
    _request     turns that into plain values, and notes which of them the user chose
    _plan        checks them, and decides on the folder; _resuming does that if it starts from an earlier run
    _job         trains, and prints the closing lines
"""

import os
import shutil
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig

from fogda_torch._common.checks import InputError
from fogda_torch.cli._arguments import for_hydra
from fogda_torch.cli._config_files import CONFIGS
from fogda_torch.cli._errors import plain_errors, plain_warnings, print_error, printable
from fogda_torch.cli._hydra_errors import hydra_errors_explained
from fogda_torch.cli._hydra_private import let_hydra_read_any_encoding, let_hydra_start_on_python_314
from fogda_torch.cli._job import Job, check_parts, run_job
from fogda_torch.cli._option_names import remarks_on_names
from fogda_torch.cli._plan import plan
from fogda_torch.cli._quoting import quoted
from fogda_torch.cli._request import parse_overrides, request_from, typed_overrides
from fogda_torch.cli._resolvers import register_resolvers
from fogda_torch.cli._sweeps import closing_line

# This is done on import, since a sweep's workers import this module and call only `_task`.
register_resolvers()


def launch() -> None:
    """Let Hydra run the job, or the sweep, that `sys.argv` asks for."""
    # With this, Hydra re-raises errors instead of printing them its own way.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    let_hydra_start_on_python_314()
    let_hydra_read_any_encoding()
    with hydra_errors_explained():
        sys.argv[1:] = for_hydra(sys.argv[1:])
        as_command = hydra.main(str(CONFIGS), "config", version_base="1.3")
        command = as_command(_task)
        command()


def planned_job(arguments: list[str], config_dir: Path | None = None) -> Job:
    """The job that `fogda-train` would run for these settings. `config_dir` holds the user's own config groups."""
    let_hydra_read_any_encoding()
    with hydra_errors_explained(), hydra.initialize_config_dir(str(CONFIGS), version_base="1.3"):
        overrides = for_hydra(arguments)
        if config_dir is not None:
            if not config_dir.is_dir():
                raise InputError(f"--config-dir names {config_dir}, which is not a folder")
            address = quoted(f"file://{config_dir.absolute()}")
            overrides.append(f"hydra.searchpath=[{address}]")
        if any(override.is_sweep_override() for override in parse_overrides(overrides)):
            raise InputError("this takes the settings of one run, so give each setting one value")
        hydra_config = hydra.compose("config", overrides, return_hydra_config=True).hydra
        config = hydra.compose("config", overrides)
        return _job_for(config, hydra_config, overrides, sweep_folder=None)


def _task(config: DictConfig) -> None:
    """What Hydra calls for each job. In a sweep, that may be in another process or on another machine."""
    hydra_config = HydraConfig.get()
    overrides = typed_overrides(hydra_config)
    if hydra_config.mode != RunMode.MULTIRUN:
        with plain_errors(), hydra_errors_explained():
            run_job(_job_for(config, hydra_config, overrides, sweep_folder=None))
        return

    try:
        with plain_warnings():
            own_folder = Path(hydra_config.runtime.output_dir)
            job = _job_for(config, hydra_config, overrides, own_folder)
            if job.folder.path != own_folder:
                with suppress(OSError):  # Hydra has made it, and it is removed only if it is empty
                    own_folder.rmdir()
            run_job(job)
    except Exception as error:
        # Hydra lets the other jobs finish before it raises this again, which may be days from now.
        print_error(f"job {hydra_config.job.num} failed: {error}")
        raise


def _job_for(config: DictConfig, hydra_config: Any, overrides: list[str], sweep_folder: Path | None) -> Job:
    request = request_from(config, hydra_config, overrides, sweep_folder)
    job = plan(request)
    if not job.resume and job.checkpoint is None:
        job.remarks += remarks_on_names(job.settings.flat(), request.typed_keys)
    return job


class CheckSweep(Callback):
    """Checks every swept value before the first job starts, and counts how the runs have ended after the last.

    Users' copies of config.yaml name this class with its module, so it stays here.
    """

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        trials = _covering_each_value(typed_overrides(config.hydra))
        # Hydra turns a callback's exception into a warning; this turns it into an exit first.
        with plain_errors(), hydra_errors_explained():
            launcher = config.hydra.launcher._target_
            if launcher.endswith("SlurmLauncher") and not shutil.which("srun"):
                raise InputError("there is no srun here; start this on a SLURM login node, or use cluster=local")
            jobs = []
            for overrides in trials:
                composed = hydra.compose(config.hydra.job.config_name, overrides)
                jobs.append(_job_for(composed, config.hydra, overrides, sweep_folder=Path(os.devnull)))
            for job in jobs:
                # On a cluster, the jobs get other devices than this process has.
                check_parts(job, with_devices="submitit" not in launcher)

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        line = closing_line(Path(config.hydra.sweep.dir))
        if line is not None:
            print(f"\n{printable(line)}")


def _covering_each_value(sweep: list[str]) -> list[list[str]]:
    """The overrides of a few single jobs, among which every swept value occurs.

    For `a=1,2,3 b=4,5` they are `a=1 b=4`, `a=2 b=5` and `a=3 b=5`.
    """
    alternatives = []
    for override in parse_overrides(sweep):
        if override.is_sweep_override():
            key = override.get_key_element()
            alternatives.append([f"{key}={value}" for value in override.sweep_string_iterator()])
        else:
            alternatives.append([str(override.input_line)])

    trials = []
    for position in range(max(map(len, alternatives), default=1)):
        overrides = [values[min(position, len(values) - 1)] for values in alternatives]
        # A value that refers to the job is known only once the job runs.
        trials.append([override for override in overrides if "${hydra:" not in override])
    return trials

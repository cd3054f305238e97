"""Hand-written sbatch scripts: who starts the ranks, and how a job is requeued and finds its run again."""

import os
import re
import subprocess
import warnings
from dataclasses import dataclass

from fogda_torch._common.checks import InputError


@dataclass(frozen=True)
class Tasks:
    """The processes that SLURM has started for this command."""

    count: int
    nodes: int


def tasks() -> Tasks | None:
    """`None` outside a job."""
    env = os.environ
    if "SLURM_JOB_ID" not in env and "SLURM_NTASKS" not in env:
        return None
    count = int(env.get("SLURM_STEP_NUM_TASKS") or env.get("SLURM_NTASKS") or 1)
    nodes = int(env.get("SLURM_STEP_NUM_NODES") or env.get("SLURM_NNODES") or env.get("SLURM_JOB_NUM_NODES") or 1)
    # The batch script's own shell also has SLURM_NTASKS and SLURM_PROCID, but it is no step.
    in_step = "SLURM_STEP_ID" in env or "SLURM_STEPID" in env
    in_shell = env.get("ENVIRONMENT") == "BATCH" or "SLURM_TASK_PID" in env or "SLURM_PROCID" not in env
    if env.get("SLURM_JOB_NAME") in ("bash", "interactive") or (in_shell and not in_step):
        if nodes > 1:
            warnings.warn(f"the job has {nodes} nodes, and without srun this command uses one", stacklevel=1)
        return Tasks(1, 1)
    return Tasks(count, min(nodes, count))


def check_layout(started: Tasks, devices: int, nodes: int) -> None:
    """One task may start all ranks of one node. Otherwise each rank must be a task."""
    if (started.count, started.nodes) != (devices * nodes, nodes) and not started.count == nodes == 1:
        raise InputError(
            f"SLURM started {started.count} tasks on {started.nodes} nodes, but trainer.devices={devices} and "
            f"trainer.num_nodes={nodes}; {flags(devices, nodes)}"
        )


def flags(devices: int, nodes: int) -> str:
    return f"for that, use sbatch --nodes={nodes} --ntasks-per-node={devices} --gpus-per-node={devices}, and srun"


def job() -> str | None:
    """The job's id, as `scontrol` takes it."""
    env = os.environ
    in_array = "SLURM_ARRAY_JOB_ID" in env and "SLURM_ARRAY_TASK_ID" in env
    name = f"{env['SLURM_ARRAY_JOB_ID']}_{env['SLURM_ARRAY_TASK_ID']}" if in_array else env.get("SLURM_JOB_ID", "")
    return name if re.fullmatch(r"[0-9_]+", name) else None


def is_restart() -> bool:
    return job() is not None and os.environ.get("SLURM_RESTART_COUNT", "0") != "0"


def requeue() -> bool:
    if (name := job()) is None:
        return False
    try:
        subprocess.run(["scontrol", "requeue", name], check=True, timeout=60)
    except (OSError, subprocess.SubprocessError) as error:
        warnings.warn(f"could not requeue job {name} ({error}); submit it again", stacklevel=1)
        return False
    return True

"""Jobs of sbatch, salloc and srun: who starts the ranks, and how a job is requeued and finds its run again."""

import os
import re
import subprocess
import warnings
from dataclasses import dataclass
from pathlib import Path

from fogda_torch._common.checks import FogdaWarning, InputError

_SCONTROL_TIMEOUT = 60  # seconds
# Step ids from here on are SLURM's own, such as those of the batch script and of salloc's shell (slurm.h).
_FIRST_SPECIAL_STEP = 0xFFFFFFF0


@dataclass(frozen=True)
class Tasks:
    """The processes that SLURM has started for this command."""

    count: int
    nodes: int


def tasks() -> Tasks | None:
    """How many processes run this command, on how many nodes; or `None` outside a job."""
    if "SLURM_JOB_ID" not in os.environ and "SLURM_NTASKS" not in os.environ:
        return None
    count = _first_number("SLURM_STEP_NUM_TASKS", "SLURM_NTASKS")
    nodes = _first_number("SLURM_STEP_NUM_NODES", "SLURM_NNODES", "SLURM_JOB_NUM_NODES")
    if _is_started_by_srun():
        return Tasks(count, min(nodes, count))
    if nodes > 1:
        warnings.warn(f"the job has {nodes} nodes, and without srun this command uses one", FogdaWarning, stacklevel=1)
    return Tasks(count=1, nodes=1)


def _first_number(*variables: str) -> int:
    """The value of the first of these environment variables that has one, or else 1."""
    for variable in variables:
        if os.environ.get(variable):
            return int(os.environ[variable])
    return 1


def _is_started_by_srun() -> bool:
    """Whether this process is one of a step's tasks, and not a single command in a shell of the job."""
    env = os.environ
    step = env.get("SLURM_STEP_ID") or env.get("SLURM_STEPID")
    if step:
        is_srun_step = step.isdigit() and int(step) < _FIRST_SPECIAL_STEP
        return is_srun_step and not _is_typed_in_pty_shell()
    # The batch script's own shell also has SLURM_NTASKS and SLURM_PROCID, but it is no step.
    in_batch_script = env.get("ENVIRONMENT") == "BATCH" or "SLURM_TASK_PID" in env
    return "SLURM_PROCID" in env and not in_batch_script


def _is_typed_in_pty_shell() -> bool:
    """Whether the step's task is the shell of `srun --pty bash`, whose commands inherit all the step's variables.

    SLURM_PTY_PORT alone does not tell, since the tasks of an `srun` that is typed in such a shell inherit it too.
    """
    env = os.environ
    if "SLURM_PTY_PORT" not in env or env.get("SLURM_PROCID", "0") != "0":  # only the first task gets a terminal
        return False
    task_pid = env.get("SLURM_TASK_PID", "")
    return task_pid != str(os.getpid()) and not _is_wrapper(task_pid)


def _is_wrapper(task_pid: str) -> bool:
    """Whether the task is known to run without a terminal, as in `srun bash train.sh` or `srun uv run`."""
    process = Path("/proc", task_pid)
    try:
        # In a container, the number may be that of some other process.
        is_the_task = f"SLURM_TASK_PID={task_pid}".encode() in (process / "environ").read_bytes().split(b"\0")
        return is_the_task and not os.readlink(process / "fd/0").startswith("/dev/pts/")
    except OSError:
        return False


def check_layout(started: Tasks, devices: int, nodes: int) -> None:
    """Refuse tasks that do not match the ranks that the Trainer wants: `devices` on each of `nodes`."""
    each_rank_is_a_task = started.count == devices * nodes and started.nodes == nodes
    one_task_starts_all_ranks = started.count == 1 and nodes == 1
    if not (each_rank_is_a_task or one_task_starts_all_ranks):
        raise InputError(
            f"SLURM started {started.count} tasks on {started.nodes} nodes, but trainer.devices={devices} and "
            f"trainer.num_nodes={nodes}; {sbatch_advice(devices, nodes)}"
        )


def sbatch_advice(devices: int, nodes: int) -> str:
    """The end of a message, which says how to ask SLURM for this layout."""
    return f"for that, use sbatch --nodes={nodes} --ntasks-per-node={devices} --gpus-per-node={devices}, and srun"


def job_id() -> str | None:
    """The job's id, as `scontrol` takes it; or `None` outside a job."""
    env = os.environ
    if "SLURM_ARRAY_JOB_ID" in env and "SLURM_ARRAY_TASK_ID" in env:
        job = f"{env['SLURM_ARRAY_JOB_ID']}_{env['SLURM_ARRAY_TASK_ID']}"
    else:
        job = env.get("SLURM_JOB_ID", "")
    return job if re.fullmatch(r"[0-9_]+", job) else None


def is_restart() -> bool:
    """Whether this job has run before, and was requeued."""
    return job_id() is not None and os.environ.get("SLURM_RESTART_COUNT", "0") != "0"


def requeue() -> bool:
    """Ask SLURM to run this job again. Returns whether it agreed."""
    job = job_id()
    if job is None:
        return False
    try:
        subprocess.run(["scontrol", "requeue", job], check=True, timeout=_SCONTROL_TIMEOUT)
    except (OSError, subprocess.SubprocessError) as error:
        warnings.warn(f"could not requeue job {job} ({error}); submit it again", FogdaWarning, stacklevel=1)
        return False
    return True

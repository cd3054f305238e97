"""Hand-written sbatch scripts, with SLURM's variables, CPU ranks on loopback and a stand-in scontrol."""

import contextlib
import os
import re
import shlex
import signal
import subprocess
import sys

import pytest

from fogda_torch.runs._parts.plugins import SlurmRanks
from fogda_torch.runs._parts.trainer import build_trainer
from fogda_torch.runs._settings.schema import Settings
from fogda_torch.runs._training import slurm
from tests.processes import QUICK_TRAIN, ROOT, environment, free_port, started, wait_for
from tests.tiny_runs import record, tiny

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


def job(tasks, nodes=1, rank=0, srun=True):
    """The variables of one task, or without `srun` those of the batch script's shell."""
    variables = {
        "SLURM_JOB_ID": "77",
        "SLURM_JOB_NAME": "gan",
        "SLURM_NTASKS": str(tasks),
        "SLURM_NNODES": str(nodes),
        "SLURM_NODEID": "0",
        "SLURM_NODELIST": "127.0.0.1",
        "SLURM_PROCID": str(rank),
        "SLURM_LOCALID": str(rank),
        "SLURM_TASK_PID": "1",
    }
    if srun:
        variables["SLURM_STEP_ID"] = "0"
    return variables


@pytest.fixture
def trainer_in(finished_run, monkeypatch):
    """Builds the Trainer for `trainer.devices` and `trainer.num_nodes`, inside a job with these variables."""

    def build(variables, devices, num_nodes):
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        settings = Settings.parse(record(finished_run)["settings"])
        layout = {"trainer.devices": devices, "trainer.num_nodes": num_nodes}
        return build_trainer(settings.changed(layout), in_sweep=False)

    return build


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("variables", "devices", "ranks", "slurm_starts_them"),
    [
        (job(tasks=1), 2, 2, False),
        (job(tasks=2), 1, 2, True),
        (job(tasks=2), 2, 2, True),
        (job(tasks=4, nodes=2), 1, 4, True),
        (job(tasks=8, srun=False), 1, 1, False),
        (job(tasks=2, srun=False), 2, 2, False),
    ],
)
def test_a_layout_that_fits_gets_its_ranks(trainer_in, variables, devices, ranks, slurm_starts_them):
    trainer = trainer_in(variables, devices, num_nodes=1)
    assert trainer.world_size == ranks
    cluster = trainer._accelerator_connector.cluster_environment
    assert cluster.creates_processes_externally == slurm_starts_them


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("variables", "devices", "num_nodes", "flags"),
    [
        (job(tasks=2), 4, 1, "--nodes=1 --ntasks-per-node=4 --gpus-per-node=4"),
        (job(tasks=2, nodes=2), 2, 2, "--nodes=2 --ntasks-per-node=2"),
        (job(tasks=1), 2, 2, "--nodes=2 --ntasks-per-node=2"),
        (job(tasks=3, nodes=2), 1, 1, "--nodes=2 --ntasks-per-node=1"),
    ],
)
def test_a_layout_that_does_not_fit_gets_the_right_flags(trainer_in, variables, devices, num_nodes, flags):
    with pytest.raises(ValueError, match=flags):
        trainer_in(variables, devices, num_nodes)


PTY = {"SLURM_PTY_PORT": "40000"}
OWN_TASK = {"SLURM_TASK_PID": "own"}


@pytest.mark.parametrize("name", ["gan", "bash", "interactive"])
@pytest.mark.parametrize(
    ("variables", "count"),
    [
        pytest.param(job(4) | OWN_TASK, 4, id="srun"),
        pytest.param(job(4), 4, id="srun with a wrapper"),
        pytest.param(job(4) | OWN_TASK | {"SLURM_STEP_NUM_TASKS": "2"}, 2, id="srun with some of the job's tasks"),
        pytest.param(job(4) | OWN_TASK | PTY, 4, id="srun typed in a pty shell"),
        pytest.param(job(4, rank=1) | PTY, 4, id="a later task of srun with a wrapper, typed in a pty shell"),
        pytest.param(job(4) | PTY, 1, id="typed in a pty shell"),
        pytest.param(job(4) | {"SLURM_STEP_ID": "4294967290"}, 1, id="typed in salloc's interactive step"),
        pytest.param({"SLURM_JOB_ID": "77", "SLURM_NTASKS": "4"}, 1, id="typed in salloc's shell on the login node"),
        pytest.param(job(4, srun=False) | OWN_TASK, 1, id="exec in a batch script"),
    ],
)
def test_the_step_decides_the_number_of_tasks_whatever_the_jobs_name(monkeypatch, variables, count, name):
    for variable, value in (variables | {"SLURM_JOB_NAME": name}).items():
        monkeypatch.setenv(variable, str(os.getpid()) if value == "own" else value)
    assert slurm.tasks().count == count


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
@pytest.mark.parametrize(("has_terminal", "count"), [(True, 1), (False, 4)])
def test_a_wrapper_script_is_told_from_a_pty_shell(has_terminal, count):
    """Their variables are the same. The first shell stands in for slurmstepd, and the second is the task."""
    program = "from fogda_torch.runs._training import slurm; print(slurm.tasks().count)"
    task = f"{shlex.join([sys.executable, '-c', program])}; exit"
    command = ["sh", "-c", f"export SLURM_TASK_PID=$$; exec sh -c {shlex.quote(task)}"]
    ends = os.openpty() if has_terminal else os.pipe()[::-1]
    try:
        printed = subprocess.check_output(command, stdin=ends[1], env=environment(**job(4), **PTY), timeout=60)
    finally:
        for end in ends:
            os.close(end)
    assert int(printed) == count


def test_the_ranks_meet_on_the_steps_first_node(monkeypatch):
    monkeypatch.setattr(os, "environ", {"SLURM_NODELIST": "node[1-4]", "SLURM_STEP_NODELIST": "node[3-4]"})
    assert SlurmRanks(2).main_address == "node3"


def write_program(path, line):
    path.write_text(f"#!/bin/sh\n{line}\n")
    path.chmod(0o755)


@pytest.mark.long
def test_the_manuals_script_requeues_without_srun(images, tmp_path):
    script = re.search(r"```bash\n(.*?)```", (ROOT / "docs/clusters.md").read_text(), re.DOTALL)[1]
    assert "--signal=B:USR1@" in script  # so SLURM signals the script's own process, and no other
    (tmp_path / "job.sh").write_text(script.replace("srun ", ""))
    words = tiny(images, model="dcgan", iterations=10**6, checkpoint_every=2)
    write_program(tmp_path / "fogda-train", f'exec {shlex.join([sys.executable, str(QUICK_TRAIN), *words])} "$@"')
    write_program(tmp_path / "scontrol", f'echo "$@" >> "{tmp_path}/asked"')
    variables = job(tasks=4, srun=False) | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}

    with started(tmp_path, "-c", "import os; os.execlp('bash', 'bash', 'job.sh')", variables=variables) as shell:
        wait_for(tmp_path / "runs/paper", 2, shell)
        shell.send_signal(signal.SIGUSR1)
        assert shell.wait(60) == 128 + signal.SIGUSR1
    assert (tmp_path / "asked").read_text() == "requeue 77\n"
    assert record(tmp_path / "runs/paper")["status"] == "stopped"


@pytest.mark.parametrize(("tasks", "devices"), [(1, 2), (2, 1)])
@pytest.mark.long
def test_two_ranks_save_and_requeue_once_on_usr1(images, tmp_path, tasks, devices):
    write_program(tmp_path / "scontrol", f'echo "$@" >> "{tmp_path}/asked"')
    shared = {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}", "MASTER_PORT": str(free_port())}
    words = tiny(images, model="dcgan", iterations=10**6, checkpoint_every=2, out_dir="run", trainer__devices=devices)

    with contextlib.ExitStack() as stack:
        processes = []
        for rank in range(tasks):
            task = started(tmp_path, QUICK_TRAIN, *words, variables=shared | job(tasks, rank=rank), forked=True)
            processes.append(stack.enter_context(task))
        first, *others = processes
        wait_for(tmp_path / "run", 2, first)
        for process in processes:
            process.send_signal(signal.SIGUSR1)
        assert first.wait(60) == 128 + signal.SIGUSR1
        for process in others:
            assert process.wait(60) == 0

    assert (tmp_path / "asked").read_text() == "requeue 77\n"
    assert record(tmp_path / "run")["status"] == "stopped"
    assert record(tmp_path / "run")["recipe"]["ranks"] == 2


def test_a_requeued_job_finds_its_run_without_being_told(train, images, tmp_path, monkeypatch):
    for name, value in job(tasks=1).items():
        monkeypatch.setenv(name, value)
    words = tiny(images, model="dcgan", iterations=1)
    train(*words)
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert "iterations 1 to 1" in train(*words).out
    assert len(list((tmp_path / "runs").iterdir())) == 1

"""Hand-written sbatch scripts, with SLURM's variables, CPU ranks on loopback and a stand-in scontrol."""

import contextlib
import os
import signal

import pytest

from fogda_torch.runs._parts.trainer import build_trainer
from fogda_torch.runs._settings.schema import Settings
from tests.processes import QUICK_TRAIN, free_port, started, wait_for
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


@pytest.mark.parametrize(("tasks", "devices"), [(1, 2), (2, 1)])
@pytest.mark.long
def test_two_ranks_save_and_requeue_once_on_usr1(images, tmp_path, tasks, devices):
    scontrol = tmp_path / "scontrol"
    scontrol.write_text(f'#!/bin/sh\necho "$@" >> "{tmp_path}/asked"\n')
    scontrol.chmod(0o755)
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

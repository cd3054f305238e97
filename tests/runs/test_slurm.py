"""Hand-written sbatch scripts, with SLURM's variables, CPU ranks on loopback and a stand-in scontrol."""

import contextlib
import os
import signal

import pytest

from fogda_torch.runs._parts.engine import build_trainer
from fogda_torch.runs._settings.schema import Settings
from tests.processes import ROOT, free_port, started, wait_for
from tests.tiny_runs import record, tiny

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


def job(tasks, nodes=1, rank=0, step=True):
    names = {"JOB_ID": 77, "JOB_NAME": "gan", "NTASKS": tasks, "NNODES": nodes, "NODEID": 0, "NODELIST": "127.0.0.1"}
    names |= {"PROCID": rank, "LOCALID": rank, "TASK_PID": 1, **({"STEP_ID": 0} if step else {})}
    return {f"SLURM_{name}": str(value) for name, value in names.items()}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("variables", "asked", "expected"),
    [
        (job(1), (2, 1), (2, False)),
        (job(2), (1, 1), (2, True)),
        (job(2), (2, 1), (2, True)),
        (job(4, nodes=2), (1, 1), (4, True)),
        (job(8, step=False), (1, 1), (1, False)),
        (job(2, step=False), (2, 1), (2, False)),
        (job(2), (4, 1), "--nodes=1 --ntasks-per-node=4 --gpus-per-node=4"),
        (job(2, nodes=2), (2, 2), "--nodes=2 --ntasks-per-node=2"),
        (job(1), (2, 2), "--nodes=2 --ntasks-per-node=2"),
        (job(3, nodes=2), (1, 1), "--nodes=2 --ntasks-per-node=1"),
    ],
)
def test_each_layout_works_or_gets_the_right_flags(finished_run, monkeypatch, variables, asked, expected):
    settings = Settings.parse(record(finished_run)["settings"]).changed(
        dict(zip(("trainer.devices", "trainer.num_nodes"), asked))
    )
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    if isinstance(expected, str):
        with pytest.raises(ValueError, match=expected):
            build_trainer(settings, in_sweep=False)
    else:
        trainer = build_trainer(settings, in_sweep=False)
        cluster = trainer._accelerator_connector.cluster_environment
        assert (trainer.world_size, cluster.creates_processes_externally) == expected


@pytest.mark.parametrize("tasks", [1, 2])
def test_two_ranks_save_and_requeue_once_on_usr1(images, tmp_path, tasks):
    (scontrol := tmp_path / "scontrol").write_text(f'#!/bin/sh\necho "$@" >> "{tmp_path}/asked"\n')
    scontrol.chmod(0o755)
    shared = {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}", "MASTER_PORT": str(free_port())}
    words = tiny(images, model="dcgan", iterations=10**6, checkpoint_every=2, out_dir="run", trainer__devices=3 - tasks)
    with contextlib.ExitStack() as stack:
        ranks = [
            stack.enter_context(started(tmp_path, ROOT / "train.py", *words, **shared, **job(tasks, rank=rank)))
            for rank in range(tasks)
        ]
        wait_for(tmp_path / "run", 2, ranks[0])
        for rank in ranks:
            rank.send_signal(signal.SIGUSR1)
        assert [rank.wait(60) for rank in ranks] == [128 + signal.SIGUSR1, 0][:tasks]
    assert (tmp_path / "asked").read_text() == "requeue 77\n"
    assert (record(tmp_path / "run")["status"], record(tmp_path / "run")["recipe"]["ranks"]) == ("stopped", 2)


def test_a_requeued_job_finds_its_run_without_being_told(train, images, tmp_path, monkeypatch):
    for name, value in job(1).items():
        monkeypatch.setenv(name, value)
    train(*(words := tiny(images, model="dcgan", iterations=1)))
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert "iterations 1 to 1" in train(*words).out
    assert len(list((tmp_path / "runs").iterdir())) == 1

"""Several jobs from one command, on this machine or on a cluster."""

import itertools

import hydra

from tests.processes import ROOT
from tests.tiny_runs import record, tiny


def test_a_setting_may_refer_to_a_swept_one(train, images, tmp_path):
    train("-m", *tiny(images, model="dcgan", iterations=1, lr_g="0.1,0.2", lr_d="${lr_g}", out_dir="sweep"))
    assert record(tmp_path / "sweep/0")["settings"]["lr_d"] == 0.1
    assert record(tmp_path / "sweep/1")["settings"]["lr_d"] == 0.2


def test_one_command_launches_the_papers_comparison(train, images, monkeypatch):
    jobs = []
    monkeypatch.setattr("fogda_torch.cli._hydra.run_job", jobs.append)
    train("experiment=comparison", *tiny(images, out_dir="all"))
    found = [(job.settings.flat()["optimizer.name"], job.settings.seed) for job in jobs]
    assert sorted(found) == list(itertools.product(["fogda", "lagda"], range(5)))


def test_the_slurm_config_asks_for_a_task_for_each_gpu():
    with hydra.initialize_config_dir(str(ROOT / "configs"), version_base="1.3"):
        config = hydra.compose("config", ["cluster=slurm", "trainer.devices=4"], return_hydra_config=True)
    launcher = config.hydra.launcher
    assert launcher.tasks_per_node == 4
    assert launcher.gpus_per_node == 4
    assert launcher.nodes == 1


def test_slurm_is_refused_where_there_is_none(train, monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert "cluster=local" in train("cluster=slurm", status=2).err


def test_a_job_that_cannot_start_is_named_at_once_and_the_others_run(train, images, tmp_path):
    err = train("-m", *tiny(images, model="dcgan", iterations=1, batch_size="64,8", out_dir="sweep"), status=2).err
    assert err.startswith("error: job 0 failed: the data has 44 images")
    assert record(tmp_path / "sweep" / "1")["status"] == "finished"


def test_a_line_of_scores_names_its_job(train, images):
    settings = tiny(images, model="dcgan", iterations=1, metrics="proxy", seed="0,1", out_dir="sweep")
    err = train("-m", *settings, "metrics.samples=20").err
    assert "sweep/0: iteration 1, proxy_fd: last" in err
    assert "sweep/1: iteration 1, proxy_fd: last" in err

"""Several jobs from one command, on this machine or on a cluster."""

import itertools
from pathlib import Path

import hydra
import pytest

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
    assert err.startswith("error: job 0 ")
    assert "44 images" in err
    assert record(tmp_path / "sweep" / "1")["status"] == "finished"


def test_a_line_of_scores_names_its_job(train, images):
    settings = tiny(images, model="dcgan", iterations=1, metrics="proxy", seed="0,1", out_dir="sweep")
    err = train("-m", *settings, "metrics.samples=20").err
    assert "sweep/0: iteration 1, proxy_fd: last" in err
    assert "sweep/1: iteration 1, proxy_fd: last" in err


def runs_by(*keys):
    """The records of the sweep's runs, by their values of these settings."""
    records = [record(file.parent) for file in Path("sweep").glob("*/run.json")]
    by_values = {tuple(found["settings"][key] for key in keys): found for found in records}
    assert len(by_values) == len(records)
    return by_values


@pytest.fixture
def sweep(train, images):
    def run(status=0, **changes):
        usual = {"model": "dcgan", "d_steps": 1, "iterations": 1, "out_dir": "sweep", "resume": "auto"}
        return train("-m", *tiny(images, **usual | changes), status=status)

    return run


def test_a_sweep_takes_one_more_seed(sweep):
    sweep(lr="0.1,0.2", seed="0")
    first = runs_by("lr", "seed")
    assert sweep(lr="0.1,0.2", seed="0,1").out.count("iterations 0 to 1") == 2
    assert sweep(lr="0.2,0.1", seed="1,0").out.count("iterations 1 to 1") == 4
    found = runs_by("lr", "seed")
    assert sorted(found) == [(0.1, 0), (0.1, 1), (0.2, 0), (0.2, 1)]
    assert all(found[key] == earlier for key, earlier in first.items())
    assert all((folder / "run.json").exists() for folder in Path("sweep").iterdir() if folder.is_dir())


def test_a_swept_length_tells_jobs_apart_and_one_that_is_not_swept_extends_them(sweep):
    sweep(seed="0")
    sweep(seed="0", iterations=2)
    assert list(runs_by("iterations")) == [(2,)]
    sweep(seed="0", iterations="3,2")
    assert sorted(runs_by("iterations")) == [(2,), (3,)]


def test_a_forgotten_setting_is_refused_and_starts_no_second_run(sweep):
    sweep(seed="0", alpha=10)
    assert "alpha=10" in sweep(seed="0", status=2).err
    assert list(runs_by("alpha")) == [(10,)]


def test_a_sweep_ends_with_a_count_of_its_diverged_runs(sweep):
    assert sweep(lr="1e38,0.01", iterations=3).out.splitlines()[-1] == "Runs in sweep: 1 finished, 1 diverged (0)."


def test_a_run_that_has_changed_course_stands_for_its_first_settings(sweep, train):
    sweep(lr="0.1,0.2")
    train("resume=sweep/0", "lr=0.05", "iterations=2")
    assert sweep(lr="0.05,0.1", iterations=2).out.count("iterations 0 to 2") == 1
    assert record(Path("sweep/0-2"))["changes"] == []


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ({"a": "hydra: {sweeper: {params: {log_every: '1,2'}}}"}, "experiment=a"),
        ({"a": "log_every: 1", "b": "log_every: 2"}, "experiment=a,b"),
        ({"a": "alpha: 10", "b": "n: 5"}, "experiment=a,b"),
    ],
)
def test_what_a_users_files_sweep_over_tells_jobs_apart(train, images, files, words):
    Path("conf/experiment").mkdir(parents=True)
    for name, content in files.items():
        Path(f"conf/experiment/{name}.yaml").write_text(f"# @package _global_\n{content}\n")
    settings = tiny(images, model="dcgan", d_steps=1, iterations=1, out_dir="sweep", resume="auto")
    assert train("-m", "--config-dir", "conf", words, *settings).out.count("iterations 0 to 1") == 2

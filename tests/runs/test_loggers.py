"""The optional loggers, MLflow and Weights & Biases, which write only into the run's folder."""

import sys

import pytest

from tests.tiny_runs import record, tiny


@pytest.mark.filterwarnings("ignore")
def test_mlflow_keeps_one_run_across_a_resume(train, images, tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    train(*tiny(images, model="dcgan", logger="mlflow", iterations=1, out_dir="a run"))
    train("resume=a run", "iterations=2")
    from mlflow import MlflowClient

    client = MlflowClient(f"sqlite:///{tmp_path}/a run/mlflow.db")
    experiment = client.get_experiment_by_name("fogda-torch")
    (run,) = client.search_runs([experiment.experiment_id])
    losses = client.get_metric_history(run.info.run_id, "loss/generator")
    assert [entry.step for entry in losses] == [1, 2]
    assert run.data.params["lr_g"] == "0.01"
    assert [child.name for child in tmp_path.iterdir()] == ["a run"]

    # MLflow cannot take steps back, so other settings get a run of their own there.
    train("resume=a run", "iterations=3", "lr=0.5")
    runs = client.search_runs([experiment.experiment_id])
    assert sorted(run.data.params["lr_g"] for run in runs) == ["0.01", "0.5"]


@pytest.mark.filterwarnings("ignore")
def test_wandb_logs_each_job_of_a_sweep_offline(train, images, tmp_path, monkeypatch):
    for name in ("WANDB_CACHE_DIR", "WANDB_CONFIG_DIR", "WANDB_DATA_DIR"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    train("-m", *tiny(images, model="dcgan", logger="wandb", iterations=1, seed="0,1", out_dir="sweep"))
    sys.modules["wandb"].teardown()
    for run in (tmp_path / "sweep/0", tmp_path / "sweep/1"):
        (log,) = run.glob("wandb/offline-*/*.wandb")
        assert record(run)["id"] in log.name
        assert b"loss/generator" in log.read_bytes()


def test_a_logger_that_is_not_installed_names_its_extra(train, images, monkeypatch):
    monkeypatch.setitem(sys.modules, "wandb", None)
    assert "[wandb]" in train(*tiny(images, logger="wandb"), status=2).err

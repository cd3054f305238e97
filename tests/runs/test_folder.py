"""What a run writes into its folder, and what it says as it starts."""

import functools
import itertools
import shutil
from types import SimpleNamespace

import numpy as np
import yaml
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from fogda_torch.gan import GAN, Discriminator, Generator
from fogda_torch.runs._stored import folder
from fogda_torch.runs._training.evaluation import Evaluation
from tests.tiny_runs import assert_same_training, checkpoint, record, rows, tiny

# Those of `finished_run`.
SCORED_AT = [0, 4, 8]
KINDS = ["last", "last_z", "uniform", "ema", "ema_slow"]
METRICS = ["proxy_fd", "proxy_is"]


def test_the_table_has_a_row_for_each_iteration_kind_and_metric(finished_run):
    table = rows(finished_run)
    assert list(table[0]) == ["iteration", "weights", "metric", "value"]
    found = [(int(row["iteration"]), row["weights"], row["metric"]) for row in table]
    assert found == list(itertools.product(SCORED_AT, KINDS, METRICS))


def test_each_scoring_draws_a_grid_of_each_kind(finished_run):
    found = {file.name for file in (finished_run / "samples").glob("*.png")}
    assert found == {f"{iteration:07d}-{kind}.png" for iteration, kind in itertools.product(SCORED_AT, KINDS)}


def test_the_best_checkpoint_has_the_lowest_distance_after_the_start(finished_run):
    trained = [row for row in rows(finished_run) if row["metric"] == "proxy_fd" and row["iteration"] != "0"]
    best = min(trained, key=lambda row: float(row["value"]))
    assert checkpoint(finished_run, "best")["iteration"] == int(best["iteration"])


def test_the_files_hold_their_format_and_the_resolved_settings(finished_run):
    assert checkpoint(finished_run)["format"] == 4
    assert record(finished_run)["format"] == 4
    config = yaml.safe_load((finished_run / "config.yaml").read_text())
    assert config["lr_g"] == 0.01
    assert config == record(finished_run)["settings"]


def test_tensorboard_gets_losses_scores_and_grids(finished_run):
    tags = EventAccumulator(str(finished_run / "tensorboard")).Reload().Tags()
    assert {"loss/generator", "loss/discriminator", "k/generator", "proxy_fd/ema"} <= set(tags["scalars"])
    assert set(tags["images"]) == {f"samples/{kind}" for kind in KINDS}


def test_a_new_run_never_overwrites_an_old_one(train, finished_run, images, tmp_path):
    run = shutil.copytree(finished_run, tmp_path / "run")
    assert "resume=run" in train(*tiny(images, out_dir="run"), status=2).err
    assert_same_training(run, finished_run)


def test_a_table_that_is_open_elsewhere_does_not_end_the_run(train, images, tmp_path, monkeypatch):
    write_csv = folder.write_csv
    calls = itertools.count(1)

    def refused_the_second_time(*arguments):
        if next(calls) == 2:
            raise PermissionError(13, "Access is denied")
        write_csv(*arguments)

    monkeypatch.setattr(folder, "write_csv", refused_the_second_time)
    result = train(*tiny(images, metrics="proxy", metrics__samples=20, iterations=1, out_dir="run"))
    assert "metrics.csv" in result.err
    assert {row["iteration"] for row in rows(tmp_path / "run")} == {"0", "1"}


def test_a_run_says_what_it_is_about_to_do_and_shows_its_data(train, images, tmp_path):
    result = train(*tiny(images, iterations=1, out_dir="run"))
    g_size = sum(param.numel() for param in Generator(2).parameters())
    d_size = sum(param.numel() for param in Discriminator(2).parameters())
    lines = result.out.splitlines()
    assert "Device:    cpu, 1 rank" in lines
    assert "Data:      44 images of 32x32, values 0 to 255, 2 classes (0, 1)" in lines
    assert f"Networks:  paper, {g_size:,} and {d_size:,} parameters" in lines
    assert "Optimizer: fogda, lr 0.01, alpha 100, n 1000; hinge loss" in lines
    assert "Folder:    run, iterations 0 to 1" in lines
    assert "warning" not in result.err
    assert record(tmp_path / "run")["device"] == "cpu"

    # The grid's cells have 32 pixels, and gaps of 2.
    real_grid = np.asarray(Image.open(tmp_path / "run/real.png"))
    second_cell = real_grid[2:34, 36:68]
    assert np.array_equal(second_cell, np.load(images)["images"][1])


def test_the_papers_networks_on_a_cpu_get_a_warning(train, images, monkeypatch):
    monkeypatch.setattr("fogda_torch.runs._training.run._fit", lambda *_: None)
    assert "--gres=gpu:1" in train(*tiny(images, model__g_width=256)).err


def test_the_training_time_leaves_out_scoring_and_adds_up_over_a_resume(train, images, tmp_path, monkeypatch):
    """On this clock a step takes a second, and a scoring an hour."""
    clock = SimpleNamespace(now=0)
    monkeypatch.setattr("fogda_torch.runs._training.supervisor.time", SimpleNamespace(perf_counter=lambda: clock.now))

    def taking(seconds, method):
        @functools.wraps(method)
        def timed(*arguments, **options):
            clock.now += seconds
            return method(*arguments, **options)

        return timed

    monkeypatch.setattr(GAN, "training_step", taking(1, GAN.training_step))
    monkeypatch.setattr(Evaluation, "run", taking(3600, Evaluation.run))
    settings = {"model": "dcgan", "metrics": "proxy", "metrics.samples": 20, "metrics.every": 3, "checkpoint_every": 2}
    train(*tiny(images, **settings, iterations=3, out_dir="run"))
    train("resume=run", "iterations=5")
    assert record(tmp_path / "run")["seconds"] == [[0, 0], [3, 6], [5, 10]]

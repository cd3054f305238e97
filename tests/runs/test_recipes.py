"""The recipes' config keys, a user's own classes, and generators taken out of runs."""

import sys

import numpy as np
import pytest
import torch
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close

from fogda_torch.cli._hydra import planned_job
from fogda_torch.gan._pictures import to_uint8
from fogda_torch.gan._sampling import latents
from fogda_torch.runs import load_generator
from fogda_torch.runs._training.signals import Signals
from tests.data.sets import STACK, encoded, write_folder
from tests.tiny_runs import assert_same_training, checkpoint, record, tiny

CLASSES = ["model.generator._target_=tests.gan.players.Painter", "model.discriminator._target_=tests.gan.players.Judge"]


def custom(images, *more, **changes):
    return [*(word for word in tiny(images, model="custom", **changes) if "_width" not in word), *CLASSES, *more]


@pytest.mark.parametrize(
    "recipe",
    [
        "model=small loss=wgan_gp conditional=true schedule=cosine trainer.precision=bf16-mixed",
        "model=dcgan loss=relativistic augment=[flip,color,translation,cutout] trainer.precision=16-mixed",
        "model=dcgan loss=nonsaturating loss.r1=1 optimizer=extra_adam conditional=true schedule=linear accumulate=2",
        "model=dcgan optimizer=optimistic_adam augment=[cutout] loss=least_squares accumulate=2 clip=0.1",
        "model=dcgan optimizer=lagda optimizer.lookahead_k=2 optimizer.lookahead_outer_k=4",
        "custom optimizer=adam conditional=true loss.gp=1",
    ],
)
def test_recipes_combine_with_exact_resume(train, images, tmp_path, monkeypatch, recipe):
    monkeypatch.setattr("fogda_torch.gan._sampling._CALIBRATION", (1, 4))
    first, *words = recipe.split()
    words += custom(images, iterations=5) if first == "custom" else [first, *tiny(images, iterations=5)]
    train(*words, "out_dir=whole")
    with monkeypatch.context() as patch:
        signals = iter([0, 0, 15])
        patch.setattr(Signals, "poll", lambda _: next(signals))
        train(*words, "out_dir=broken", status=143)
    train("resume=broken", *CLASSES * (first == "custom"))
    assert_same_training(tmp_path / "whole", tmp_path / "broken")


def test_each_key_reaches_the_training(train, images, tmp_path, monkeypatch):
    monkeypatch.setattr("fogda_torch.gan._sampling._CALIBRATION", (1, 4))
    keys = ["seed=0", "loss=nonsaturating", "loss.r1=1", "loss.r2=1", "loss.gp=1", "augment=[flip]", "schedule=linear"]
    ends = set()
    for index, key in enumerate(keys):
        train(*tiny(images, model="dcgan", iterations=2, out_dir=index), key)
        ends.add(checkpoint(tmp_path / str(index))["weights"]["last"]["linear.weight"].sum().item())
    assert len(ends) == len(keys)
    assert checkpoint(tmp_path / "6")["generator_optimizer"]["param_groups"][0]["lr"] == 0.005
    assert EventAccumulator(str(tmp_path / "6/tensorboard")).Reload().Scalars("lr/generator")[-1].step == 2


def test_classes_are_drawn_by_name_or_number_and_the_grid_has_a_row_for_each(train, fogda, tmp_path):
    write_folder(tmp_path / "set", {f"{('cat', 'dög')[i % 2]}/{i}.png": encoded(x) for i, x in enumerate(STACK)})
    assert (
        "run/samples/0000002-last.png"
        in train(*tiny("set", conditional="true", iterations=2, out_dir="run")).out.splitlines()[-1]
    )
    generator = load_generator("run", "ema")
    assert generator.class_names == ["cat", "dög"]
    for label in ("dög", "1"):
        fogda("sample", "run", "--weights", "ema", "--label", label, "--count", 3, "--out", "x.npy")
        expected = to_uint8(generator(latents(3, 128, 0, "samples"), torch.ones(3, dtype=torch.long)))
        assert np.array_equal(np.load("x.npy"), expected.permute(0, 2, 3, 1))
    assert "0 to 1 or one of cat, dög" in fogda("sample", "run", "--label", 2, status=2).err
    fogda("sample", "run")
    assert Image.open("grid.png").size == (10 * 34 + 2, 2 * 34 + 2)
    assert (tmp_path / "grid.png").read_bytes() == (tmp_path / "run/samples/0000002-last.png").read_bytes()
    (tmp_path / "set/cat/6.png").rename(tmp_path / "set/dög/0.png")
    assert "other files" in train("resume=run", status=2).err
    assert "conditional=true needs a label" in train(*tiny("set/dög", conditional="true", batch_size=2), status=2).err


def test_a_loaded_generator_is_plain_and_can_be_exported(finished_run):
    generator, z = load_generator(finished_run, weights="ema"), torch.randn(600, 128)
    assert not any(module.training for module in generator.modules())
    assert_close(generator(z[:1]), generator(z[:5])[:1])
    exported = torch.export.export(generator, (z[:4],), dynamic_shapes=[{0: torch.export.Dim.AUTO}]).module()
    assert_close(exported(z[:7]), found := generator(z[:7]))
    assert (generator.train()(z)[:7] - found).abs().mean() < 0.03


def test_a_users_classes_are_imported_only_when_they_allow_it(train, fogda, images, tmp_path, monkeypatch):
    train(*custom(images, "model.generator.width=5", "+model.discriminator.outputs=1", iterations=1, out_dir="run"))
    assert checkpoint(tmp_path / "run")["generator"]["layers.0.weight"].shape == (5, 128)
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "tests.gan.players", None)
        refusals = [fogda(command, "run", status=2).err for command in ("sample", "evaluate")]
        refusals += [train(*words, status=2).err for words in (["resume=run"], ["--config-path", "run"])]
        with pytest.raises(ValueError, match=r"players\.Painter.*trust_classes=True"):
            load_generator("run")
    for message, way in zip(refusals, ["--trust-classes"] * 2 + [" ".join(CLASSES[::sign]) for sign in (1, -1)]):
        assert (message.count("\n"), way in message, "Painter" in message, "Judge" in message) == (1, True, True, True)
    fogda("sample", "run", "--trust-classes")
    assert (tmp_path / "grid.png").read_bytes() == (tmp_path / "run/samples/0000001-last.png").read_bytes()
    assert load_generator("run", trust_classes=True).latent_dim == 128
    train("--config-path", "run", *CLASSES, "out_dir=again")
    assert_same_training(tmp_path / "run", tmp_path / "again")


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("model.generator.image_size=16", "returns shape (8, 3, 16, 16)"),
        ("model.discriminator.image_size=8", "the discriminator fails on an input of shape (8, 3, 32, 32)"),
        ("model.generator.depth=2", "unexpected keyword argument 'depth'"),
        ("model.generator._target_=nowhere.Net", "cannot be imported"),
        ("model.generator._target_=os.getcwd", "subclass of torch.nn.Module"),
    ],
)
def test_a_class_that_does_not_fit_gets_one_line(train, images, tmp_path, word, message):
    err = train(*custom(images, word, out_dir="run"), status=2).err
    assert (message in err, err.count("\n"), (tmp_path / "run").exists()) == (True, 1, False)


def test_init_from_takes_the_networks_and_nothing_else(train, images, tmp_path, finished_run):
    train(*tiny(images, init_from=finished_run, optimizer="lagda", lr=1e-12, iterations=5, out_dir="run"))
    new, old = checkpoint(tmp_path / "run"), checkpoint(finished_run)
    assert_close(new["weights"]["ema"], old["weights"]["last"], check_dtype=False)
    assert_close(new["discriminator"]["linear.bias"], old["discriminator"]["linear.bias"])
    assert new["generator_optimizer"]["state"][0]["step"] == 5
    for change in ({"model.g_width": 3}, {"conditional": "true"}, {"model": "dcgan"}):
        err = train(*tiny(images, init_from=finished_run / "checkpoints/best.ckpt", **change), status=2).err
        assert ("does not fit" in err, err.count("\n")) == (True, 1)


@pytest.mark.filterwarnings("ignore")
def test_mlflow_keeps_one_run_across_a_resume(train, images, tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    train(*tiny(images, model="dcgan", logger="mlflow", iterations=1, out_dir="a run"))
    train("resume=a run", "iterations=2")
    from mlflow import MlflowClient

    client = MlflowClient(f"sqlite:///{tmp_path}/a run/mlflow.db")
    (run,) = client.search_runs([client.get_experiment_by_name("fogda-torch").experiment_id])
    assert [entry.step for entry in client.get_metric_history(run.info.run_id, "loss/generator")] == [1, 2]
    assert (run.data.params["lr_g"], [child.name for child in tmp_path.iterdir()]) == ("0.01", ["a run"])


@pytest.mark.filterwarnings("ignore")
def test_wandb_logs_each_job_of_a_sweep_offline(train, images, tmp_path, monkeypatch):
    for name in ("WANDB_CACHE_DIR", "WANDB_CONFIG_DIR", "WANDB_DATA_DIR"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    train("-m", *tiny(images, model="dcgan", logger="wandb", iterations=1, seed="0,1", out_dir="sweep"))
    sys.modules["wandb"].teardown()
    for job in "01":
        (log,) = (tmp_path / "sweep" / job).glob("wandb/offline-*/*.wandb")
        assert record(tmp_path / "sweep" / job)["id"] in log.name
        assert b"loss/generator" in log.read_bytes()


def test_a_logger_that_is_not_installed_names_its_extra(train, images, monkeypatch):
    monkeypatch.setitem(sys.modules, "wandb", None)
    assert 'pip install ".[wandb]"' in train(*tiny(images, logger="wandb"), status=2).err


@pytest.mark.parametrize(("words", "rate"), [(["model=dcgan"], 5.1e-3), ([], 2e-4), (["model=custom", *CLASSES], 2e-4)])
def test_the_recommended_rate_suits_the_model_and_each_average_forgets_its_start(words, rate):
    settings = planned_job(["experiment=recommended", "iterations=6000", *words]).settings
    assert settings.lr_g == rate
    assert settings.ema_decay**6000 < 1e-5
    assert settings.ema_slow_decay ** (6000 // 5) < 1e-5


def test_the_slow_average_has_its_own_decay_and_one_that_keeps_its_start_is_named(train, images, tmp_path):
    words = tiny(images, model="dcgan", optimizer="lagda", optimizer__lookahead_k=2, iterations=2, out_dir="run")
    out = train(*words, "ema_decay=0.5", "ema_slow_decay=0").out
    assert "Averages:  ema will end with 25% of the initial weights, unless you lower ema_decay\n" in out
    weights = checkpoint(tmp_path / "run")["weights"]
    assert_close(weights["ema_slow"], weights["last"], check_dtype=False)

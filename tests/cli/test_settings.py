"""A bad setting is refused in one line, and one that would mislead gets a remark."""

import re

import pytest

from fogda_torch.cli._hydra import planned_job
from tests.tiny_runs import record, tiny


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("alhpa=3", "alhpa.*alpha"),
        ("optimiser=adam", "optimiser.*optimizer"),
        ("+lerning_rate=1", "lerning_rate"),
        ("samples=1", "metrics.samples"),
        ("optimizer=sgd", "optimizer.* adam, extra_adam, fogda, la_fogda, lagda, optimistic_adam"),
        ("alpha=2", "alpha.* 2"),
        ("alpha=nan", "alpha must"),
        ("n=2.5", " n .*2.5"),
        ("lr=fast", "lr must"),
        ("experiment=miniature lr=fast", "^error: lr .*'fast'$"),
        ("experiment=recommended iterations=0", "error: iterations must"),
        ("lr_d=-1", "lr_d must"),
        ("iterations=0", "iterations must"),
        ("compile=yes", "compile.*true, false"),
        ("data.size=48", "32, 64, 128"),
        ("metrics.samples=5", "metrics.samples.* 20"),
        ("optimizer.betas=0.5", "optimizer.betas.*0.5"),
        ("alpha=10,100", "add -m"),
        ("alpha", "key=value"),
        ("lr=${nothing}", "nothing"),
        ("resume=nowhere", "nowhere.*run.json"),
        ("+trainer.max_steps=100", "max_steps.*iterations"),
        ("trainer.max_steps=100", "max_steps.*iterations"),
        ("trainer.device=2", "trainer.devices"),
        ("trainer.precision=8", "trainer.precision must"),
        ("trainer.accelerator=abacus", "abacus"),
        ("trainer.accelerator=cpu trainer.devices=3", "batch_size=8.* 3 "),
        ("schedule=step", "constant, linear, cosine"),
        ("augment=[flip,blur]", "flip, color, translation, cutout; got 'blur'"),
        ("loss=l2", "hinge, least_squares, nonsaturating, relativistic, wgan_gp"),
        ("loss.r1=-1", "loss.r1 must"),
        ("loss=wgan_gp compile=true", "set compile=false"),
        ("metrics.extra=[fid]", "kid, precision_recall"),
        ("logger=comet", "tensorboard, wandb, mlflow"),
        ("model.name=dcgn", "model=dcgan"),
        ("model.name=DCGAN", "model=dcgan"),
        ("model=custom", "model.generator._target_ and"),
        ("model.generator._target_=a.B", "add model=custom"),
        ("optimizer=lagda optimizer.lookahead_outer_k=7", "lookahead_outer_k.* 7"),
        ("optimizer=extra_adam trainer.precision=16-mixed", "use bf16-mixed"),
        ("init_from=nowhere", "nowhere.*run.json"),
        ("model.g_width=3000000", "lower model.g_width"),
        ("metrics=proxy metrics.samples=1e12", "lower metrics.samples"),
        ("-m augment=[flip],[blur]", "got 'blur'"),
        ("-m alpha=10,1", "alpha must"),
        ("-m seed=0,1 trainer.accelerator=cpu trainer.devices=2", "without -m"),
    ],
)
def test_a_bad_setting_gets_one_line_before_any_work(train, images, tmp_path, arguments, message):
    # The first ones keep a setting that slips through from starting a download.
    safe = ["data=images", f"data.path={images}", "batch_size=8"]
    if "metrics=" not in arguments:
        safe.append("metrics=none")
    err = train(*safe, *arguments.split(), status=2).err
    err = re.sub(r"(Training the proxy|Computing the real).*\n", "", err)
    assert re.search(message, err)
    assert err.count("\n") == 1
    assert not list(tmp_path.rglob("run.json"))


def test_whole_floats_pass_and_a_setting_without_effect_is_named(train, images, tmp_path):
    result = train(*tiny(images, optimizer="adam", iterations="1e0", n="1e3", alpha=10, lr_g=0.5))
    assert re.search("warning: alpha .*optimizer=adam", result.err)
    (run,) = (tmp_path / "runs").iterdir()
    settings = record(run)["settings"]
    assert settings["iterations"] == 1
    assert settings["n"] == 1000
    assert settings["lr_g"] == 0.5
    assert settings["lr_d"] == 0.01
    assert f"runs/{run.name}" in result.out


@pytest.mark.parametrize("shown", [True, False])
def test_the_progress_bar_is_a_switch(train, images, shown):
    result = train(*tiny(images, model="dcgan", iterations=1, trainer__enable_progress_bar=shown))
    has_bar = "1/1 [" in result.err
    assert has_bar == shown


@pytest.mark.parametrize(
    ("word", "remark"),
    [
        ("model.name=wide", "ResNets"),
        (
            "optimizer.name=lagda",
            "optimizer.player=adam, optimizer.lookahead=True; write optimizer=lagda",
        ),
        ("loss.name=wgan_gp", "loss.gp=10; write loss=wgan_gp"),
    ],
)
def test_a_name_that_would_mislead_gets_a_remark(word, remark):
    (found,) = planned_job(["lr=0.1", word]).remarks
    assert remark in found


def test_a_name_that_says_all_gets_no_remark():
    assert planned_job(["loss.name=nonsaturating", "model=dcgan"]).remarks == []

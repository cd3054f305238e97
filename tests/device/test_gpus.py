"""What can be shown without a GPU: GPUs that torch cannot use, TF32's switches, and what a run records."""

import json
import re
import shutil
from types import SimpleNamespace
from typing import NamedTuple
from unittest import mock

import pytest
import pytorch_lightning as pl
import torch

import fogda_torch
from fogda_torch._common import devices
from fogda_torch._common.devices import full_float32
from fogda_torch.check import _machine
from fogda_torch.gan import GAN
from fogda_torch.metrics import Scoring
from fogda_torch.runs._stored.environment import environment_history
from tests.device.gpus import ERRORS, plant_gpu
from tests.gan.players import loader, pair, points, trainer
from tests.processes import ROOT
from tests.tiny_runs import record, tiny


@pytest.mark.parametrize(
    ("problem", "fix"),
    [
        ("too old", "sm_61.*sm_75 sm_90.*pytorch.org"),
        ("driver", "driver.*pytorch.org"),
        ("taken", "nvidia-smi"),
    ],
)
def test_a_gpu_that_torch_cannot_use_gets_one_line(train, fogda, images, finished_run, monkeypatch, problem, fix):
    plant_gpu(monkeypatch, problem)
    first_line = ERRORS[problem].splitlines()[0]
    first_sentence, _, _ = first_line.partition(". ")
    in_training = train(*tiny(images, trainer__accelerator="auto"), status=2).err
    for err in (in_training, fogda("sample", finished_run, status=2).err):
        assert err.count("\n") == 1
        assert first_sentence in err
        assert re.search(fix, err)


def test_the_demo_falls_back_to_the_cpu(train, images, tmp_path, monkeypatch):
    plant_gpu(monkeypatch, "too old")
    err = train("experiment=demo", *tiny(images, iterations=1, trainer__accelerator="auto", out_dir="run")).err
    assert re.search("warning: .*sm_61.*CPU", err)
    assert record(tmp_path / "run")["device"] == "cpu"


def test_a_gpu_that_torch_does_not_see_is_named(train, images, monkeypatch):
    plant_gpu(monkeypatch, "driver", is_seen=False)
    assert "driver" in train(*tiny(images, model="dcgan", iterations=1, trainer__accelerator="auto")).err
    assert "driver" in train(*tiny(images, trainer__accelerator="gpu"), status=2).err
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert devices.unseen_gpu() is None


@pytest.mark.parametrize(
    ("answer", "recorded"), [(92400, 92400), (RuntimeError("not compatible with devices with SM < 7.5"), None)]
)
def test_a_good_gpu_is_recorded_and_described_whether_or_not_torch_gives_cudnns_version(monkeypatch, answer, recorded):
    gpu = torch.device("cuda", 0)
    monkeypatch.setattr(torch.backends.cudnn, "version", mock.Mock(side_effect=[answer, answer]))
    monkeypatch.setattr(_machine, "why_unusable", lambda _: None)
    with mock.patch.multiple(
        torch.cuda,
        get_device_name=lambda _: "L4",
        get_device_capability=lambda _: (8, 9),
        get_device_properties=lambda _: SimpleNamespace(name="L4", major=8, minor=9),
        mem_get_info=lambda _: (2**30, 2**31),
    ):
        (environment,) = environment_history({}, gpu, ranks=1, iteration=0)
        finding = _machine.describe(gpu, is_default=False)
    assert (environment["device"], environment["cudnn"]) == ("L4", recorded)
    assert finding.status == "ok"
    assert f"cuDNN {recorded or 'unknown'}" in finding.text


class Switches(NamedTuple):
    tf32_convolutions: bool
    tf32_products: bool
    autocast: bool


def switches():
    return Switches(
        tf32_convolutions=torch.backends.cudnn.allow_tf32,
        tf32_products=torch.backends.cuda.matmul.allow_tf32,
        autocast=torch.is_autocast_enabled("cpu"),
    )


def test_scores_are_in_full_float32_whatever_training_uses():
    in_training = set()
    in_scoring = set()
    G, D = pair()
    live = id(G)  # a snapshot's copy of the hook would get its own `G`

    def note_generator(network, _):
        seen = in_training if id(network) == live else in_scoring
        seen.add(switches())

    def features(samples):
        in_scoring.add(switches())
        return samples

    G.register_forward_pre_hook(note_generator)
    scoring = Scoring(points(), metrics=features, samples=20)
    torch.set_float32_matmul_precision("medium")
    try:
        with pytest.warns(UserWarning, match="keep_dropout"):
            trainer(max_steps=1, callbacks=[scoring], precision="bf16-mixed").fit(GAN(G, D, 3), loader())
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert in_training == {Switches(tf32_convolutions=True, tf32_products=True, autocast=True)}
    assert in_scoring == {Switches(tf32_convolutions=False, tf32_products=False, autocast=False)}


@pytest.mark.skipif(not hasattr(torch.backends.cudnn, "conv"), reason="this torch has only the older switches")
def test_full_float32_also_overrides_and_restores_the_newer_switches():
    matmul = torch.backends.cuda.matmul
    conv = torch.backends.cudnn.conv
    before = matmul.fp32_precision
    matmul.fp32_precision = "tf32"
    try:
        with full_float32(torch.device("cpu")):
            assert matmul.fp32_precision == "ieee"
            assert conv.fp32_precision == "ieee"
        assert matmul.fp32_precision == "tf32"
        assert conv.fp32_precision == "tf32"
    finally:
        matmul.fp32_precision = before


def test_a_run_records_what_it_ran_on(train, finished_run, tmp_path, monkeypatch):
    run = shutil.copytree(finished_run, tmp_path / "run")
    train("resume=run", "iterations=9", "metrics.every=100")
    (first,) = record(run)["environments"]
    expected = {"fogda_torch": fogda_torch.__version__, "torch": torch.__version__, "lightning": pl.__version__}
    assert expected.items() <= first.items()
    monkeypatch.setattr(fogda_torch, "__version__", "99")
    train("resume=run", "iterations=10")
    assert record(run)["environments"] == [first, first | {"fogda_torch": "99", "from_iteration": 9}]


def test_the_version_is_the_packages_and_has_risen(fogda):
    declared = re.search(r'^version = "(.*)"', (ROOT / "pyproject.toml").read_text(), re.MULTILINE)[1]
    assert fogda("--version").out == f"{declared}\n"
    assert tuple(map(int, declared.split("."))) > (0, 1, 0)


def test_an_earlier_gpu_run_is_told_that_its_order_changes(train, images, tmp_path):
    run = shutil.copytree(ROOT / "tests/stored/format-2/runs/adam", tmp_path / "run")
    (run / "run.json").write_text(json.dumps(record(run) | {"device": "NVIDIA A100"}))
    assert "reshuffled" in train("resume=run", f"data.path={images}", "iterations=4").err

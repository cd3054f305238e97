"""`fogda check`. No test here judges a real time: scripts/benchmarks/bench_prediction.py does."""

import json
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from torch_fidelity.defaults import DEFAULTS
from torchvision.datasets import CIFAR10

from fogda_torch.check import _checks, _cost, _iterations, _resume, _scores, _timing
from fogda_torch.check._results import Finding
from fogda_torch.check._scoring_time import ScoringTime
from fogda_torch.check._timing import Timing
from fogda_torch.cli._hydra import planned_job
from fogda_torch.metrics import _measures, _scorer
from tests.device.cards import plant_card
from tests.server import served

SMALL = "model=dcgan model.g_width=2 model.d_width=2 batch_size=8 d_steps=1 metrics=proxy metrics.samples=20".split()  # noqa: SIM905


@pytest.fixture
def check(fogda, monkeypatch, tmp_path, quick_checks):
    """The checks by name. Those of the `parts` that are left out pass at once."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, parts=("arithmetic", "resume", "cost"), status=0):
        if "arithmetic" not in parts:
            monkeypatch.setattr(_checks, "optimizer_checks", lambda _: [])
            monkeypatch.setattr(_iterations, "compare_with_float64", lambda *_: Finding(""))
        if "resume" not in parts:
            monkeypatch.setattr(_resume, "compare_with_unbroken", lambda *_: Finding(""))
        if "cost" not in parts:
            monkeypatch.setattr(_cost.Cost, "checks", lambda _: [])
        result = fogda("check", *SMALL, "--json", *arguments, status=status)
        assert "Traceback" not in result.err
        found = json.loads(result.out)
        assert found["ok"] == (status == 0)
        return {entry["name"]: entry for entry in found["checks"]}

    return run


def failed(checks):
    return [name for name, entry in checks.items() if not entry["ok"]]


def test_it_passes_on_the_cpu_and_writes_nothing(check, fogda, tmp_path, monkeypatch):
    monkeypatch.setenv("FOGDA_CACHE", str(tmp_path / "cache"))
    result = fogda("check", "--device", "cpu", *SMALL)
    *lines, _blank, settings, verdict = result.out.splitlines()
    assert lines[0].startswith("ok      versions")
    assert {line.split()[0] for line in lines} == {"ok"}
    assert settings == f"Settings: {' '.join(SMALL)}"
    assert verdict == "No check failed."
    assert f"[1/{len(lines)}] versions" in result.err
    assert list(tmp_path.iterdir()) == []


def test_a_wrong_convolution_fails_its_own_line(check, monkeypatch):
    usual = F.conv_transpose2d

    def wrong_but_in_float64(x, *arguments, **options):
        if x.dtype != torch.float64:
            x = x.flip(3)
        return usual(x, *arguments, **options)

    monkeypatch.setattr(F, "conv_transpose2d", wrong_but_in_float64)
    assert failed(check(parts=["arithmetic"], status=1)) == ["iterations"]


def test_a_wrong_adam_kernel_fails_the_lines_of_the_optimizers_that_use_it(check, monkeypatch):
    usual = torch._fused_adam_
    monkeypatch.setattr(torch, "_fused_adam_", lambda *a, **k: usual(*a, **k | {"beta2": 0.5}))
    found = failed(check(parts=["arithmetic"], status=1))
    assert {"FOGDAVI", "FOGDAVI, captured", "OptimisticAdam", "ExtraAdam"} <= set(found)
    assert "LookaheadMinmax" not in found
    assert "iterations" not in found


def test_a_resume_that_loses_the_optimizers_state_fails_its_own_line(check, monkeypatch):
    monkeypatch.setattr("fogda_torch.FOGDAVI.load_state_dict", lambda *_: None)
    assert failed(check(parts=["resume"], status=1)) == ["save and resume"]


@pytest.mark.parametrize("is_seen", [True, False])
def test_a_card_that_torch_cannot_use_fails_its_own_line(check, monkeypatch, is_seen):
    plant_card(monkeypatch, "too old", is_seen)
    found = check(parts=[], status=1)
    assert failed(found) == ["device"]
    assert "install a build of torch" in found["device"]["text"]
    assert ("iterations" in found) != is_seen  # without a card that it sees, it goes on with the CPU


@pytest.fixture
def timings(monkeypatch):
    """An iteration takes 1 ms a sample, half of that in bf16, and half again compiled, which takes 100 s."""

    def timed(settings, device, seconds=None):
        each = settings.batch_size / 1000
        if settings.trainer["precision"] == "bf16-mixed":
            each /= 2
        if settings.compile:
            return Timing(each / 2, iterations=2, warm_up=100.0, peak_memory=2**30)
        return Timing(each, iterations=2, warm_up=0.0, peak_memory=2**30)

    monkeypatch.setattr(_cost, "precisions", lambda _: ["32-true", "bf16-mixed"])
    monkeypatch.setattr(_cost, "seconds_of", lambda *_: 0.0)
    monkeypatch.setattr(_cost, "time_scorer", lambda *_: ScoringTime(fixed=1.0, per_sample=0.1))
    fake = mock.Mock(side_effect=timed)
    monkeypatch.setattr(_cost, "time_iterations", fake)
    monkeypatch.setattr(_timing, "time_iterations", fake)
    return fake


@pytest.mark.parametrize(("iterations", "times_scored", "compile"), [(25_000, 3, "false"), (500_000, 50, "true")])
def test_the_prediction_adds_scoring_and_compiles_only_where_that_pays(
    check, timings, iterations, times_scored, compile
):
    found = check(f"iterations={iterations}", "optimizer=lagda", parts=["cost"])
    scorings = 1 + 4 * times_scored  # four kinds of weights, and the start once
    assert found["scoring"]["count"] == scorings
    assert found["the run"]["seconds"] == pytest.approx(iterations * 0.008 + scorings * (1 + 0.1 * 20))
    assert found["fastest flags"]["flags"] == f"trainer.precision=bf16-mixed compile={compile}"


def test_a_slow_device_is_timed_on_a_smaller_batch_and_says_so(check, timings, monkeypatch):
    monkeypatch.setattr(_timing, "_LONGEST_ITERATION", 0.1)
    line = check("batch_size=256", "trainer.devices=2", parts=["cost"])["iteration, 32-true"]
    assert "at a batch of 32, scaled to 128" in line["text"]
    assert line["seconds"] == pytest.approx(0.128)


def test_running_out_of_memory_hides_no_other_check(check, timings):
    timed = timings.side_effect

    def too_large_in_float32(settings, *arguments):
        if settings.trainer["precision"] == "32-true":
            raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate …")
        return timed(settings, *arguments)

    timings.side_effect = too_large_in_float32
    found = check(parts=["cost"], status=1)
    assert failed(found) == ["iteration, 32-true"]
    assert "not enough memory; raise accumulate" in found["iteration, 32-true"]["text"]
    assert found["iteration, 32-true, compiled"]["status"] == "skipped"
    assert "bf16-mixed" in found["fastest flags"]["flags"]


@pytest.mark.usefixtures("small_inception_input")
def test_scores_with_stand_in_files(check, cifar, seeded_inception, monkeypatch):
    """The stand-ins' IS is not CIFAR-10's, so the published value is the planted fault, and then their own is given."""
    monkeypatch.setattr(_measures, "IS_SPLITS", 2)
    monkeypatch.setitem(DEFAULTS, "isc_splits", 2)

    # The eigenvalues of a 2,048-square matrix take many seconds, and tests/metrics holds this part to torch-fidelity.
    def stand_in(first, second, *_, **__):
        return {"frechet_inception_distance": float(abs(first["mu"] - second["mu"]).sum())}

    monkeypatch.setattr(_measures, "fid_statistics_to_metric", stand_in)
    monkeypatch.setattr("torch_fidelity.metrics.fid_statistics_to_metric", stand_in)
    with served(cifar) as data, served(seeded_inception.parent) as weights:
        sources = [f"data.path={data}/{CIFAR10.filename}", f"metrics.weights={weights}/weights.pth"]
        found = check("--scores", *sources, parts=[], status=1)
        assert failed(found) == ["published IS"]

        monkeypatch.setattr(_scores, "PUBLISHED_IS", found["published IS"]["is"])
        monkeypatch.setattr(_scorer, "frechet_distance", lambda *_: 1.01 * found["torch-fidelity"]["ours"]["fid"])
        assert failed(check("--scores", *sources, parts=[], status=1)) == ["torch-fidelity"]


def test_a_users_own_config_folder(tmp_path):
    (tmp_path / "my conf/experiment").mkdir(parents=True)
    (tmp_path / "my conf/experiment/mine.yaml").write_text("# @package _global_\nseed: 7\n")
    assert planned_job(["experiment=mine"], tmp_path / "my conf").settings.seed == 7


@pytest.mark.parametrize(
    ("words", "message"),
    [("alhpa=3", "did you mean alpha?"), ("alpha=3,4", "one run"), ("--device gpu0", "is no device")],
)
def test_a_mistake_gets_one_line(fogda, words, message):
    err = fogda("check", *words.split(), status=2).err
    assert message in err
    assert err.count("\n") == 1

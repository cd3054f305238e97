"""`fogda check`. No test here judges a real time: scripts/benchmarks/bench_prediction.py does."""

import hashlib
import json
import math
import os
import pickle
import re
from unittest import mock

import pytest
import torch
import torch._inductor.config
import torch.nn.functional as F
from torch_fidelity.defaults import DEFAULTS
from torchvision.datasets import CIFAR10

from fogda_torch.check import _checks, _cost, _gradients, _iterations, _peak_memory, _resume, _scores, _timing
from fogda_torch.check._results import Finding, guarded
from fogda_torch.check._scoring_time import ScoringTime
from fogda_torch.check._timing import Timing
from fogda_torch.cli._hydra import planned_job
from fogda_torch.metrics import _dinov2, _measures, _scorer
from fogda_torch.metrics._extractors import pretrained
from tests.data.sets import STACK
from tests.device.gpus import plant_gpu
from tests.metrics.samples import frechet_distance
from tests.runs.users_networks import NAMING_THE_CLASSES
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
def test_a_gpu_that_torch_cannot_use_fails_its_own_line(check, monkeypatch, is_seen):
    plant_gpu(monkeypatch, "too old", is_seen)
    found = check(parts=[], status=1)
    assert failed(found) == ["device"]
    assert "pytorch.org" in found["device"]["text"]
    assert ("iterations" in found) != is_seen  # without a GPU that it sees, it goes on with the CPU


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
    monkeypatch.setattr(_cost, "float32_gradients", lambda *_: [])
    monkeypatch.setattr(_cost, "gradient_error", lambda *_: 0.0)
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
    assert re.search(r"\b32\b.*\b128\b", line["text"])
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
    assert "accumulate" in found["iteration, 32-true"]["text"]
    assert found["iteration, 32-true, compiled"]["status"] == "skipped"
    assert "bf16-mixed" in found["fastest flags"]["flags"]


@pytest.fixture
def real_comparisons(timings, monkeypatch):
    """The timings are made up, and the gradients are really computed."""
    monkeypatch.setattr(_cost, "float32_gradients", _gradients.float32_gradients)
    monkeypatch.setattr(_cost, "gradient_error", _gradients.gradient_error)


def scale_gradients_under_autocast(monkeypatch, factor):
    """Plant a transposed convolution with the right output and a wrong backward pass."""
    usual = F.conv_transpose2d

    def wrong(x, weight, *arguments):
        if torch.is_autocast_enabled("cpu") and weight.requires_grad:
            weight = weight.clone()
            weight.register_hook(lambda gradient: factor * gradient)
        return usual(x, weight, *arguments)

    monkeypatch.setattr(F, "conv_transpose2d", wrong)


@pytest.mark.usefixtures("real_comparisons")
@pytest.mark.parametrize(("factor", "precision"), [(1, "bf16-mixed"), (-1, "32-true"), (math.nan, "32-true")])
def test_only_a_precision_that_agrees_with_float32_is_recommended(check, monkeypatch, factor, precision):
    scale_gradients_under_autocast(monkeypatch, factor)
    found = check(parts=["cost"])
    assert found["fastest flags"]["flags"] == f"trainer.precision={precision} compile=true"
    assert found["iteration, bf16-mixed"]["status"] == ("ok" if factor == 1 else "skipped")
    assert found["iteration, bf16-mixed"]["error"] != 0
    assert found["iteration, 32-true, compiled"]["error"] == 0  # `quick_checks` compiles nothing


@pytest.mark.usefixtures("real_comparisons")
def test_a_miscompiled_mode_fails_if_it_was_chosen_and_is_not_recommended(check, monkeypatch):
    def miscompiled(network):
        network.register_forward_hook(lambda module, inputs, output: -output)
        return network

    monkeypatch.setattr(torch, "compile", miscompiled)
    found = check("compile=true", parts=["cost"], status=1)
    assert failed(found) == ["iteration, 32-true, compiled"]
    assert found["fastest flags"]["flags"] == "trainer.precision=bf16-mixed compile=false"
    assert found["the run"]["status"] == "ok"


def test_a_users_networks_that_disagree_may_be_random_so_the_mode_is_only_not_recommended(timings, monkeypatch):
    monkeypatch.setattr(_cost, "gradient_error", lambda *_: 1.4)
    settings = planned_job(["model=custom", *NAMING_THE_CLASSES, "metrics=none", "compile=true"]).settings
    checks = _cost.Cost(settings, torch.device("cpu")).checks()
    found = {name: guarded(find) for name, find in checks if name != "scoring"}
    assert found["iteration, 32-true, compiled"].status == "ok"
    assert found["fastest flags"].figures["flags"] == "trainer.precision=32-true compile=false"


def test_no_mode_is_recommended_unchecked_if_float32_does_not_fit(check, timings, monkeypatch):
    monkeypatch.setattr(_cost, "float32_gradients", mock.Mock(side_effect=torch.OutOfMemoryError("out of memory")))
    found = check("trainer.precision=bf16-mixed", parts=["cost"])
    assert "error" not in found["iteration, bf16-mixed"]
    assert found["fastest flags"]["flags"] == "trainer.precision=32-true compile=false"


def test_float16_lowers_a_loss_scale_that_overflows(monkeypatch):
    monkeypatch.setattr(_gradients, "_FLOAT16_LOSS_SCALES", (2.0**40, 2.0**8))
    settings = planned_job([*SMALL, "trainer.precision=16-mixed"]).settings
    cpu = torch.device("cpu")
    assert 0 < _gradients.gradient_error(settings, cpu, _gradients.float32_gradients(settings, cpu)) < 0.1


def test_peak_memory_leaves_out_the_warm_up(quick_checks, monkeypatch):
    """A stand-in for CUDA's caching allocator keeps the 9 GiB that the first convolution's search for kernels takes."""
    memory = {"reserved": 0, "peak": 0}
    usual = F.conv2d

    def searching_once(*arguments, **options):
        memory["reserved"] = max(memory["reserved"], 1 if memory.get("has_searched") else 9)
        memory.update(peak=max(memory["peak"], memory["reserved"]), has_searched=True)
        return usual(*arguments, **options)

    gpu = torch.device("cuda", 0)
    monkeypatch.setattr(F, "conv2d", searching_once)
    monkeypatch.setattr(_timing, "reset_peak_memory", lambda _: _peak_memory.reset_peak_memory(gpu))
    monkeypatch.setattr(_timing, "peak_memory", lambda _: _peak_memory.peak_memory(gpu))
    with mock.patch.multiple(
        torch.cuda,
        empty_cache=lambda: memory.update(reserved=0),
        reset_peak_memory_stats=lambda _: memory.update(peak=memory["reserved"]),
        max_memory_reserved=lambda _: memory["peak"],
    ):
        settings = planned_job([*SMALL, "trainer.accelerator=cpu"]).settings
        assert _timing.time_iterations(settings, torch.device("cpu")).peak_memory == 1


@pytest.mark.parametrize(
    ("trial", "benchmark"), [(_resume.compare_with_unbroken, True), (_iterations.compare_with_float64, False)]
)
def test_a_trial_run_leaves_no_global_flag_set(short_snapshots, monkeypatch, trial, benchmark):
    def flags():
        return {
            "deterministic": torch.are_deterministic_algorithms_enabled(),
            "warn only": torch.is_deterministic_algorithms_warn_only_enabled(),
            "compiler": getattr(torch._inductor.config, "deterministic", None),
            "benchmark": torch.backends.cudnn.benchmark,
            "variables": [os.environ.get(name) for name in ("CUBLAS_WORKSPACE_CONFIG", "FOGDA_CACHE")],
        }

    monkeypatch.delenv("CUBLAS_WORKSPACE_CONFIG", raising=False)
    monkeypatch.setattr(torch.backends.cudnn, "benchmark", benchmark)
    before = flags()
    assert trial(planned_job([]).settings, torch.device("cpu")).status == "ok"
    assert flags() == before


@pytest.mark.parametrize("is_reported_at_once", [True, False])
def test_a_sticky_cuda_error_gives_failed_lines_and_the_json(check, timings, monkeypatch, is_reported_at_once):
    """It comes in a mode that the user has not chosen, where any other error is only skipped."""
    timed = timings.side_effect
    error = RuntimeError("CUDA error: an illegal memory access was encountered")

    def losing_the_context(settings, *arguments, **options):
        if settings.compile:
            monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
            monkeypatch.setattr(torch.cuda, "empty_cache", mock.Mock(side_effect=error))
            if is_reported_at_once:
                raise error
        return timed(settings, *arguments, **options)

    timings.side_effect = losing_the_context
    found = check(parts=["cost"], status=1)
    assert failed(found)[0] == "iteration, 32-true, compiled"
    assert "illegal memory access" in found["iteration, 32-true, compiled"]["text"]
    assert "fastest flags" in found


@pytest.mark.usefixtures("small_inception_input")
def test_scores_with_stand_in_files(check, cifar, seeded_inception, monkeypatch):
    """The stand-ins' IS is not CIFAR-10's, so the published value is the planted error, and then their own is given."""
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


def test_fd_dinov2_with_stand_in_files(check, cifar, monkeypatch, tmp_path):
    """The test set is the training set with a brighter first image, and the network has one narrow layer."""
    from transformers import Dinov2Model

    shape = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
    monkeypatch.setitem(_dinov2._ARCHITECTURES, "dinov2", shape)
    Dinov2Model(_dinov2._config("dinov2")).save_pretrained(tmp_path / "weights")
    training_set = STACK.transpose(0, 3, 1, 2).copy()
    test_set = training_set.copy()
    test_set[0] = 255
    content = pickle.dumps({"data": test_set.reshape(8, -1), "labels": [0] * 8})
    (cifar / "copy" / CIFAR10.base_folder / "test_batch").write_bytes(content)
    monkeypatch.setattr(CIFAR10, "test_list", [["test_batch", hashlib.md5(content).hexdigest()]])

    network = pretrained("dinov2", str(tmp_path / "weights"))
    expected = frechet_distance(*(network(torch.from_numpy(x)).double().numpy() for x in (test_set, training_set)))
    words = ["--scores", "metrics=dinov2", f"data.path={cifar / 'copy'}", f"metrics.weights={tmp_path / 'weights'}"]
    found = check(*words, parts=[], status=1)["published FD-DINOv2"]
    assert (found["dinov2_fd"], found["published"]) == (pytest.approx(expected, rel=1e-3), 31.07)
    monkeypatch.setattr(_scores, "PUBLISHED_FD_DINOV2", expected)
    assert check(*words, parts=[])["published FD-DINOv2"]["status"] == "ok"
    assert check("--scores", "metrics=dinov2_small", parts=[])["published FD-DINOv2"]["status"] == "skipped"


def test_a_users_own_config_folder(tmp_path):
    (tmp_path / "my conf/experiment").mkdir(parents=True)
    (tmp_path / "my conf/experiment/mine.yaml").write_text("# @package _global_\nseed: 7\n")
    assert planned_job(["experiment=mine"], tmp_path / "my conf").settings.seed == 7


@pytest.mark.parametrize(
    ("words", "message"),
    [("alhpa=3", "alpha"), ("alpha=3,4", "one run"), ("--device gpu0", "gpu0")],
)
def test_a_mistake_gets_one_line(fogda, words, message):
    err = fogda("check", *words.split(), status=2).err
    assert message in err
    assert err.count("\n") == 1

"""Files that earlier releases wrote. Add a folder for each new format, and never write an old one again."""

import functools
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from fogda_torch import FOGDAVI, LookaheadMinmax
from fogda_torch.constraints import Simplex
from fogda_torch.gan import GAN
from fogda_torch.gan._images import to_uint8
from fogda_torch.gan._sampling import latents
from fogda_torch.metrics import _scorer
from fogda_torch.metrics._scorer import Scorer
from fogda_torch.runs import load_generator
from tests.runs.quick_train import shorten_snapshots
from tests.stored import cases, stock, sweeps
from tests.tiny_runs import checkpoint, files_in, record, rows, telling

FIRST = Path(__file__).with_name("stored") / "format-1"
RUNS = sorted(FIRST.parent.glob("format-*/runs/*"))
formats = pytest.mark.parametrize("folder", sorted(FIRST.parent.glob("format-*")), ids=lambda folder: folder.name)
since_format_2 = pytest.mark.parametrize("folder", sorted(FIRST.parent.glob("format-*"))[1:], ids=lambda f: f.name)


def players():
    x = torch.tensor([0.7, 0.2, 0.1], dtype=torch.float64, requires_grad=True)
    return x, FOGDAVI([x], lr=0.05, alpha=5, n=2, constraint=Simplex()), LookaheadMinmax([x], k=3)


def advance(steps, x, fast, slow):
    for _ in range(steps):
        x.grad = x.detach().roll(1) - x.detach().roll(-1)
        fast.step()
        slow.step()
    return x


def test_a_stored_pair_of_optimizers_carries_on():
    """The file holds `players()` after 4 steps."""
    saved = torch.load(FIRST / "optimizers.pt", weights_only=True)
    x, fast, slow = players()
    x.data.copy_(saved["x"])
    fast.load_state_dict(saved["fast"])
    slow.load_state_dict(saved["slow"])
    assert_close(advance(5, x, fast, slow), advance(9, *players()), atol=1e-12, rtol=0)


@formats
@pytest.mark.parametrize("name", cases.OPTIMIZERS)
def test_optimizers_reach_the_released_weights_from_scratch_and_from_a_stored_state(folder, name):
    stored = torch.load(folder / "states.pt", weights_only=True)[name]
    fresh = cases.start()
    assert_close(cases.advance(fresh, cases.OPTIMIZERS[name](fresh), cases.END), stored["end"], atol=1e-12, rtol=0)
    params = [param.requires_grad_() for param in stored["params"]]
    optimizer = cases.OPTIMIZERS[name](params)
    optimizer.load_state_dict(stored["state"])
    assert_close(cases.advance(params, optimizer, cases.END - cases.SAVED_AT), stored["end"], atol=1e-12, rtol=0)


@functools.cache
def reached_in(folder):
    """By the name of each run, the weights and samples that the release of this folder reached."""
    return torch.load(folder / "reached.pt", weights_only=True)


def assert_reached(run, expected):
    found = checkpoint(run)
    assert found["weights"].keys() == expected["weights"].keys()
    for kind, weights in expected["weights"].items():
        assert_close(telling(found["weights"][kind]), telling(weights), atol=2e-4, rtol=0)
    names = list(telling(expected["discriminator"]))
    if found["settings"]["loss"]["name"] == "wgan_gp":
        # Real against fake cancels a bias's gradient in some steps. What is left is rounding, which Adam magnifies.
        names = [name for name in names if not name.endswith("bias")]
    assert found["discriminator"].keys() == expected["discriminator"].keys()
    for name in names:
        assert_close(found["discriminator"][name], expected["discriminator"][name], atol=2e-4, rtol=0)


@pytest.mark.parametrize("stored", RUNS, ids=lambda run: f"{run.parents[1].name}-{run.name}")
@pytest.mark.full_snapshots
def test_a_stored_run_samples_and_resumes_to_the_released_weights(stored, train, fogda, images, tmp_path, monkeypatch):
    folder = stored.parents[1]
    name = stored.name
    run = shutil.copytree(stored, tmp_path / "run")
    expected = reached_in(folder)[name]
    fogda("sample", run, "--weights", "ema", "--count", 2, "--out", "x.npy")
    assert np.abs(np.load("x.npy").astype(int) - expected["samples"].numpy()).max() <= 1
    if not record(run)["settings"].get("conditional"):
        drawn = to_uint8(load_generator(run, "ema")(latents(2, 2, 0, "samples")))
        assert np.array_equal(drawn.permute(0, 2, 3, 1), np.load("x.npy"))

    # The scores are not the subject, and those of the demo would pass 5,000 digits through a network.
    real_summary = Scorer._real_summary
    monkeypatch.setattr(Scorer, "_real_summary", lambda scorer, real: real_summary(scorer, real[:20]))
    monkeypatch.setenv("FOGDA_CACHE", str(tmp_path / "cache"))
    shorten_snapshots(monkeypatch)
    where = ["experiment=demo"] if name == "demo" else [f"data.path={images}"]
    train(*where, "resume=run", f"iterations={cases.RUN_END}")
    assert_reached(run, expected)
    assert record(run)["status"] == "finished"
    assert record(run)["iteration"] == cases.RUN_END


@pytest.mark.parametrize("name", ["fogda", "lagda", "adam", "la_fogda"])
def test_a_new_run_reaches_the_weights_of_the_first_release(name, train, images, tmp_path):
    train(*cases.RUNS[name].split(), f"data.path={images}", f"iterations={cases.RUN_END}", "out_dir=run")
    assert_reached(tmp_path / "run", reached_in(FIRST)[name])


@pytest.mark.full_snapshots
def test_a_run_of_the_first_demo_scores_reports_and_goes_on_under_its_old_command(train, fogda, tmp_path):
    run = shutil.copytree(FIRST / "runs/demo", tmp_path / "run")
    stored = next(float(row["value"]) for row in rows(run) if (row["iteration"], row["weights"]) == ("3", "ema"))
    assert float(fogda("evaluate", run, "--weights", "ema").out.split()[-2]) == pytest.approx(stored, rel=0.01)
    assert "proxy_fd" in fogda("report", run).out
    train(*cases.RUNS["demo"].split(), "iterations=4", "out_dir=run", "resume=auto")
    assert record(run)["iteration"] == 4
    assert record(run)["settings"]["model"]["name"] == "small"


def test_a_run_with_averages_of_slow_weights_carries_on(train, fogda, images, tmp_path):
    """The folder holds 2 iterations of la_fogda on `images`."""
    run = shutil.copytree(FIRST / "run", tmp_path / "run")
    assert "iteration 2" in fogda("sample", run, "--weights", "ema_slow").out
    before = checkpoint(run)
    train("resume=run", "iterations=3", f"data.path={images}")
    after = checkpoint(run)
    assert after["generator_optimizer"]["state"][0]["fogda_calls"] == 3
    assert_close(after["lookahead"]["state"][0]["lookahead_slow"], before["lookahead"]["state"][0]["lookahead_slow"])
    for name, mean in before["weights"]["uniform"].items():
        assert_close(after["weights"]["uniform"][name], (2 * mean + after["weights"]["last"][name]) / 3)


@formats
def test_a_stored_sweep_branches_resumes_with_one_more_seed_and_reports(folder, train, fogda, images, tmp_path):
    sweep = shutil.copytree(folder / "sweep", tmp_path / "sweep")
    expected = torch.load(folder / "sweep-reached.pt", weights_only=True)
    metrics = record(sweep / "0")["settings"]["metrics"]["name"]
    ending = [f"data.path={images}", f"iterations={sweeps.END}"]
    with pytest.MonkeyPatch.context() as patch:
        # The eigenvalues of EfficientNet's 1,280 features take seconds for each score, and are not the subject.
        patch.setattr(_scorer, "frechet_distance", lambda fake, real: float((fake["mu"] - real["mu"]).square().sum()))
        before = files_in(sweep)
        train("resume=sweep/1", "out_dir=slower", "lr=1e-4", *ending)
        assert files_in(sweep) == before
        assert [change["old"] for change in record(tmp_path / "slower")["changes"]] == [1e-3, 1e-3]
        train("-m", *sweeps.SETTINGS.split(), f"metrics={metrics}", *ending, "seed=2,1", "out_dir=sweep", "resume=auto")
    assert_reached(sweep / "1", expected)
    assert [record(sweep / name)["settings"]["seed"] for name in ("0", "1", "0-2")] == [0, 1, 2]

    # The first release's sweep has no scores, and its demo has.
    report = fogda("report", sweep, "slower", FIRST / "runs/demo").out
    assert report.count("| finished") == 5
    assert "lr was 0.001 until 3" in report


@pytest.mark.filterwarnings("ignore")
@since_format_2
@pytest.mark.parametrize("resumed", [True, False], ids=["resumed", "from scratch"])
def test_a_stock_trainer_reaches_the_released_weights(folder, resumed):
    expected = torch.load(folder / "stock-reached.pt", weights_only=True)
    start = folder / "stock.ckpt" if resumed else None
    gan, scoring = stock.fit(stock.END, start)
    assert_close(gan.state_dict(), expected["state"], atol=1e-5, rtol=0)
    assert_close(gan.weights(), expected["weights"], atol=1e-5, rtol=0)
    if start:
        assert [list(score[:3]) for score in scoring.scores] == [row[:3] for row in expected["scores"]]


@since_format_2
def test_a_stock_trainers_checkpoint_gives_the_released_snapshot(folder):
    expected = torch.load(folder / "stock-reached.pt", weights_only=True)
    gan = GAN.load_from_checkpoint(folder / "stock.ckpt", weights_only=True, **stock.arguments())
    for name, value in gan.snapshot("ema").state_dict().items():
        if value.is_floating_point():
            assert_close(value, expected["snapshot"][name])


@since_format_2
def test_an_earlier_recommended_run_keeps_its_settings_under_its_old_command(folder, train, images, tmp_path):
    run = shutil.copytree(folder / "runs/recommended", tmp_path / "run")
    before = record(run)["settings"]
    for end in (4, 5):
        train(
            *cases.RUNS["recommended"].split(), f"data.path={images}", f"iterations={end}", "out_dir=run", "resume=auto"
        )
    after = record(run)["settings"]
    assert after["ema_slow_decay"] == before.get("ema_slow_decay")
    assert [after[key] for key in ("lr_g", "ema_decay", "n")] == [before[key] for key in ("lr_g", "ema_decay", "n")]

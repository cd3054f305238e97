"""The scripts that search for a recipe on CIFAR-10: the long trials, the finals and the carry-over."""

import csv
import json
import re
from argparse import Namespace
from statistics import fmean

import pytest
from torch import nn
from torch.testing import assert_close

from examples import autoencoder
from fogda_torch import FOGDAVI
from fogda_torch.cli._hydra import planned_job
from fogda_torch.runs._parts.optimizers import player_optimizers
from fogda_torch.runs._settings.recipes import recipe
from fogda_torch.runs._stored.folder import RunFolder
from scripts.experiments import recipe_carry_over, recipe_finals, recipe_trials
from tests.processes import ROOT
from tests.tiny_runs import checkpoint, record, score

# The long trials.


def test_fogda_and_lagda_get_as_many_long_trials_with_each_base_optimizer():
    names = [name.split("-") for name in recipe_trials.TRIALS]
    for has_soap in (False, True):
        methods = [words[0] for words in names if ("soap" in words) == has_soap]
        assert methods.count("fogda") == methods.count("lagda") > 0


@pytest.mark.parametrize(("name", "has_soap"), [("fogda-soap", [True, True]), ("lagda-soap-d", [False, True])])
@pytest.mark.usefixtures("short_snapshots")
@pytest.mark.filterwarnings("ignore")
def test_a_long_trial_has_its_base_optimizers_and_resumes_exactly(name, has_soap, images, tmp_path):
    def run(folder, iterations):
        small = f"iterations={iterations} metrics=none model.g_width=2 model.d_width=2 batch_size=4".split()
        scores = tmp_path / folder / f"scores-{iterations}"
        recipe_trials.run_trial(
            name, Namespace(images=images, seed=101, runs=tmp_path / folder, scores=scores, set=small)
        )
        assert record(scores / f"{name}-101")["settings"]["data"]["path"] == "images.npz"
        return tmp_path / folder / f"{name}-101/0"

    run("broken", 2)
    saved = checkpoint(run("broken", 4))
    assert_close(saved["weights"], checkpoint(run("whole", 4))["weights"], atol=0, rtol=0)
    assert ["Q" in saved[f"{player}_optimizer"]["state"][0] for player in ("generator", "discriminator")] == has_soap


@pytest.mark.long
def test_the_script_runs_the_trials_that_have_no_scores_yet(script, images, tmp_path):
    (tmp_path / "scores/lagda-102").mkdir(parents=True)
    small = "iterations=1 metrics=none model.g_width=2 model.d_width=2 batch_size=4"
    script(f"recipe_trials --only fogda lagda --set {small} --seed 102 --jobs 1 --runs runs --scores scores", images)
    assert record(tmp_path / "scores/fogda-102")["settings"]["optimizer"]["betas"] == [0.5, 0.9]
    assert [folder.name for folder in (tmp_path / "runs").iterdir()] == ["fogda-102"]


def cells_of(folder):
    pairs = [[score(folder, at, kind, "efficientnet_fd") for kind in ("last", "ema")] for at in range(1000, 4001, 1000)]
    return " | ".join(f"{last:.0f} / {ema:.0f}" for last, ema in pairs)


def test_the_page_shows_every_stored_long_trial():
    page = (ROOT / "docs/study.md").read_text()
    folders = list((ROOT / "docs/study/trials").iterdir())
    assert folders
    for folder in folders:
        name, _, seed = folder.name.rpartition("-")
        assert name in recipe_trials.TRIALS
        assert f"| `{name}` | {seed} | {cells_of(folder)} |" in page


@pytest.mark.parametrize("name", recipe_trials.TRIALS)
def test_a_long_trial_still_has_the_settings_of_its_stored_run(name, images):
    """A trial takes from `experiment=miniature` whatever it does not set."""
    words = f"{recipe_trials.COMMON} {recipe_trials.TRIALS[name]} data=images".split()
    expected = recipe(planned_job([*words, f"data.path={images}"]).settings)
    assert expected.items() <= RunFolder(ROOT / f"docs/study/trials/{name}-101").read_record()["recipe"].items()


def test_the_page_shows_the_control_run_which_differs_from_its_trial_in_beta2_alone():
    control, trial = ROOT / "docs/study/beta2_control", ROOT / "docs/study/trials/fogda-101"
    assert f"| 0.999 | 101 | {cells_of(control)} |" in (ROOT / "docs/study.md").read_text()
    recipes = [RunFolder(folder).read_record()["recipe"] for folder in (control, trial)]
    assert recipes[0] == recipes[1] | {"optimizer.betas": [0.5, 0.999]}


# The finals.


@pytest.mark.usefixtures("short_snapshots")
@pytest.mark.filterwarnings("ignore")
def test_a_final_is_kept_with_the_early_and_final_evaluations_of_its_ema_weights(images, tmp_path, fogda):
    small = ["iterations=2", "metrics=none", "model.g_width=2", "model.d_width=2", "batch_size=4"]
    options = Namespace(images=images, runs=tmp_path / "runs", scores=tmp_path / "scores", set=small)
    vars(options).update(extractors=["proxy"], samples=24, real_samples=20, early=1)
    recipe_finals.run_final("fogda-soap", 3, options)

    kept = tmp_path / "scores/fogda-soap-3"
    assert record(kept)["settings"]["seed"] == 3
    words = "--weights ema --metrics proxy --extra precision_recall --samples 24 --real-samples 20 --json"
    for file, checkpoint_name in [("early.json", 1), ("evaluation.json", "last")]:
        printed = fogda("evaluate", tmp_path / "runs/fogda-soap-3/0", "--checkpoint", checkpoint_name, *words.split())
        assert json.loads((kept / file).read_text()) == {"proxy": json.loads(printed.out)}
    assert (kept / "early.json").read_text() != (kept / "evaluation.json").read_text()


@pytest.mark.long
def test_the_script_runs_the_finals_that_have_no_scores_yet(script, images, tmp_path):
    (tmp_path / "scores/lagda-1").mkdir(parents=True)
    small = "iterations=1 metrics=none model.g_width=2 model.d_width=2 batch_size=4"
    flags = "--seeds 0 1 --extractors proxy --samples 24 --real-samples 20 --jobs 1 --runs runs --scores scores"
    script(f"recipe_finals --set {small} {flags}", images, "lagda")
    assert "proxy_recall" in (tmp_path / "scores/lagda-0/evaluation.json").read_text()
    assert [folder.name for folder in (tmp_path / "runs").iterdir()] == ["lagda-0"]


@pytest.mark.parametrize(("name", "method"), [("lagda", "lagda"), ("fogda-fast-d", "fogda")])
def test_the_miniature_has_the_finalists_over_adam(name, method):
    finalist = planned_job(["experiment=miniature", *recipe_trials.TRIALS[name].split()]).settings
    assert finalist == planned_job(["experiment=miniature", f"optimizer={method}"]).settings


def test_fast_on_the_miniatures_networks_is_fogdas_finalist():
    sizes = "conditional=true iterations=6000 batch_size=32 model.g_width=32 model.d_width=32"
    scoring = "metrics=efficientnet metrics.every=500 metrics.samples=2000"
    fast = planned_job(["experiment=fast", *sizes.split(), *scoring.split()]).settings
    finalist = planned_job(["experiment=miniature", *recipe_trials.TRIALS["fogda-fast-d"].split()]).settings
    assert recipe(fast) == recipe(finalist)


@pytest.mark.parametrize(
    ("page", "heading"), [("README.md", "# fogda-torch"), ("docs/own-loop.md", "## The recipe for")]
)
def test_the_manuals_lines_for_a_gan_give_the_optimizers_of_fast(page, heading):
    section = (ROOT / page).read_text().partition(heading)[2]
    names = {"FOGDAVI": FOGDAVI, "G": nn.Linear(1, 1), "D": nn.Linear(1, 1)}
    exec("\n".join(re.findall(r"^\+(opt_[gd] = .*)", section, re.MULTILINE)[:2]), names)

    for_g, for_d = player_optimizers(planned_job(["experiment=fast", "iterations=100000"]).settings)
    assert names["opt_g"].state_dict() == for_g(names["G"].parameters()).state_dict()
    assert names["opt_d"].state_dict() == for_d(names["D"].parameters()).state_dict()


# The carry-over.


def test_the_carry_over_scales_both_learning_rates():
    settings = planned_job(recipe_carry_over.recipe_words("fogda-fast-d", -1)).settings
    assert (settings.lr_g, settings.lr_d, settings.alpha) == pytest.approx((1e-3 / 3, 2e-3 / 3, 50))


@pytest.mark.parametrize(("best", "tried"), [(0, {-1, 0, 1}), (1, {-1, 0, 1, 2}), (-9, {-3, -2, -1, 0, 1})])
def test_the_carry_over_tunes_until_the_best_rate_is_inside_and_runs_nothing_twice(best, tried, tmp_path, monkeypatch):
    runs = []

    def parabola(name, power, seed, options):
        runs.append((power, seed))
        return {"efficientnet_fd": (power - best) ** 2}

    monkeypatch.setitem(recipe_carry_over.TASKS, "parabola", parabola)
    options = Namespace(scores=tmp_path / "scores.csv")
    options.scores.write_text(",".join(recipe_carry_over.COLUMNS) + "\n")
    for _ in range(2):
        recipe_carry_over.carry_over("parabola", "lagda", options)

    expected = [(power, 101) for power in tried] + [(max(best, -3), seed) for seed in (0, 1, 2)]
    assert sorted(runs) == sorted(expected)
    rows = csv.DictReader(options.scores.read_text().splitlines())
    assert [(int(row["power"]), int(row["seed"])) for row in rows] == runs


@pytest.mark.usefixtures("short_snapshots")
@pytest.mark.filterwarnings("ignore")
def test_the_carry_over_scores_an_unconditional_dcgan(images, tmp_path):
    small = ["iterations=2", "metrics.samples=20", "model.g_width=2", "model.d_width=2", "batch_size=4"]
    found = recipe_carry_over.run_dcgan("lagda", 1, 0, Namespace(images=images, runs=tmp_path, set=small))

    folder = tmp_path / "dcgan-lagda-1-0/0"
    assert found["efficientnet_fd"] == score(folder, 2, "ema", "efficientnet_fd")
    settings = record(folder)["settings"]
    assert (settings["model"]["name"], settings["conditional"]) == ("dcgan", False)
    assert settings["lr_d"] == pytest.approx(4.5e-3)


@pytest.mark.filterwarnings("ignore")
def test_the_carry_over_trains_the_autoencoder(tmp_path):
    found = recipe_carry_over.run_autoencoder("lagda", 1, 0, Namespace(autoencoder_steps=100, runs=tmp_path))
    seen, held_out = autoencoder.load_digits()
    assert found["squared_error"] < (seen.mean(0) - held_out).square().mean()


@pytest.mark.filterwarnings("ignore")
def test_the_carry_overs_autoencoder_differs_from_the_example_in_its_optimizers_alone(tmp_path, monkeypatch):
    monkeypatch.setitem(
        recipe_trials.TRIALS, "example", "optimizer=fogda optimizer.betas=[0.5,0.99] lr_g=2e-3 lr_d=2e-3 alpha=100 n=1"
    )
    found = recipe_carry_over.run_autoencoder("example", 0, 0, Namespace(autoencoder_steps=10, runs=tmp_path))
    seen, held_out = autoencoder.load_digits()
    decoded = autoencoder.train(seen, adversarial_weight=0.02, steps=10)(held_out)
    assert found["squared_error"] == (decoded - held_out).square().mean().item()


CARRY_OVER = ROOT / "docs/study/carry_over.csv"
CARRIED_OVER = {
    "dcgan": ["lagda", "fogda-fast-d"],
    "autoencoder": ["lagda", "fogda-fast-d", "fogda-soap-high", "lagda-soap-high"],
}


def carry_over_row(task, name):
    rows = csv.DictReader(CARRY_OVER.read_text().splitlines())
    runs = [row for row in rows if (row["task"], row["name"]) == (task, name) and row["seed"] != "101"]
    cells = [f"`{name}`", str(3 ** int(runs[0]["power"]))]
    cells.append(", ".join(f"{float(run['efficientnet_fd']):.0f}" for run in runs))
    if task == "autoencoder":
        cells.append(f"{fmean(float(run['squared_error']) for run in runs):.4f}")
    cells.append(f"{fmean(float(run['seconds']) for run in runs):.0f}")
    return f"| {' | '.join(cells)} |"


@pytest.mark.parametrize("task", CARRIED_OVER)
def test_the_page_shows_the_carry_overs_stored_runs(task):
    table = "\n".join(carry_over_row(task, name) for name in CARRIED_OVER[task])
    assert table in (ROOT / "docs/study.md").read_text()


@pytest.mark.long
@pytest.mark.parametrize("task", CARRIED_OVER)
def test_the_carry_over_finds_all_of_its_runs_stored(script, images, tmp_path, task):
    (tmp_path / "scores.csv").write_text(CARRY_OVER.read_text())
    printed = script(f"recipe_carry_over --tasks {task} --jobs 1 --scores scores.csv", images, *CARRIED_OVER[task])
    assert len(printed.splitlines()) == len(CARRIED_OVER[task])
    assert (tmp_path / "scores.csv").read_text() == CARRY_OVER.read_text()

"""The study on CIFAR-10: its presets and its page, against the stored scores."""

import csv
import json
import statistics
from argparse import Namespace
from collections import defaultdict

import hydra
import pytest
from torch.testing import assert_close

from fogda_torch.cli._hydra import planned_job
from scripts.experiments import recipe_trials
from tests.processes import ROOT
from tests.tiny_runs import checkpoint, record, score

METHODS = ["fogda", "lagda", "adam"]
TUNING_SEEDS = [101, 102]


def trials():
    """The final EMA scores by seed, for each trial's settings. The file is `fogda report`'s final.csv."""
    found = defaultdict(dict)
    for row in csv.DictReader((ROOT / "docs/study/tuning.csv").read_text().splitlines()):
        if row["weights"] == "ema":
            found[row["settings"]][int(row["seed"])] = float(row["value"])
    return found


def trials_of(method):
    return {settings: scores for settings, scores in trials().items() if settings.startswith(f"optimizer={method} ")}


def test_each_method_has_as_many_trials_on_the_same_seeds():
    assert len({len(trials_of(method)) for method in METHODS}) == 1
    for scores in trials().values():
        assert sorted(scores) == TUNING_SEEDS


def best_trial_of(method):
    tried = trials_of(method)
    return min(tried, key=lambda settings: statistics.fmean(tried[settings].values()))


def values_in(settings):
    """The values in a row's label, by key. `lr` stands for both players' rates."""
    words = settings.replace(", ", ",").split()[1:]
    values = {key: json.loads(value) for key, value in (word.split("=") for word in words)}
    if "lr" in values:
        values["lr_g"] = values["lr_d"] = values.pop("lr")
    return values


@pytest.mark.parametrize("method", METHODS)
def test_the_miniature_has_each_methods_best_trial(method):
    preset = ["experiment=miniature", f"optimizer={method}"]
    typed = [f"{key}={value}" for key, value in values_in(best_trial_of(method)).items()]
    assert planned_job(preset).settings == planned_job([*preset, *typed]).settings


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rate", ["lr_g", "lr_d"])
def test_no_chosen_rate_lies_at_the_end_of_its_range(method, rate):
    tried = [values_in(settings)[rate] for settings in trials_of(method)]
    assert min(tried) < values_in(best_trial_of(method))[rate] < max(tried)


@pytest.mark.parametrize(("method", "lr_d"), [("adam", 3e-4), ("fogda", 1e-4), ("la_fogda", 1e-4)])
def test_lr_moves_both_rates_of_the_miniature(method, lr_d):
    settings = planned_job(["experiment=miniature", f"optimizer={method}", "lr=1e-4"]).settings
    assert (settings.lr_g, settings.lr_d) == (1e-4, lr_d)


def test_equal_rates_stay_equal_to_the_last_digit():
    settings = planned_job(["experiment=miniature", "optimizer=fogda", "lr=0.0008660254037844386"]).settings
    assert settings.lr_g == settings.lr_d == 0.0008660254037844386


def test_the_page_shows_every_trial():
    page = (ROOT / "docs/study.md").read_text()
    for scores in trials().values():
        assert " and ".join(f"{scores[seed]:.0f}" for seed in TUNING_SEEDS) in page


def test_the_miniature_sweeps_three_methods_over_five_seeds_that_did_not_tune():
    with hydra.initialize_config_dir(str(ROOT / "configs"), version_base="1.3"):
        swept = hydra.compose("config", ["experiment=miniature"], return_hydra_config=True).hydra.sweeper.params
    assert swept.optimizer.split(",") == METHODS
    assert swept.seed == "0,1,2,3,4"


@pytest.mark.parametrize("iterations", [3000, 6000])
def test_the_miniature_keeps_the_papers_proportions(iterations):
    paper = planned_job([]).settings
    small = planned_job(["experiment=miniature", f"iterations={iterations}"]).settings
    assert small.iterations / small.n == paper.iterations / paper.n
    assert small.iterations * (1 - small.ema_decay) == pytest.approx(paper.iterations * (1 - paper.ema_decay))


@pytest.mark.parametrize("weights", ["last", "uniform", "ema"])
def test_the_page_shows_the_longer_runs_scores(weights):
    rows = csv.DictReader((ROOT / "docs/study/longer_run.csv").read_text().splitlines())
    cells = [f"{float(row['value']):.0f}" for row in rows if row["weights"] == weights and row["iteration"] != "0"]
    assert f"| {weights} | {' | '.join(cells)} |" in (ROOT / "docs/study.md").read_text()


@pytest.mark.parametrize(("label", "words"), [("small", "model=small"), ("paper", "model.g_width=32")])
def test_the_recommended_rate_is_the_better_one_that_the_page_shows(label, words):
    by_rate = defaultdict(list)
    for row in csv.DictReader((ROOT / "docs/study/recommended.csv").read_text().splitlines()):
        if f"model={label} " in row["settings"] and row["weights"] == "ema":
            by_rate[float(row["settings"].partition("lr=")[2])].append(float(row["value"]))
    best = min(by_rate, key=lambda rate: statistics.fmean(by_rate[rate]))
    assert planned_job(["experiment=recommended", words]).settings.lr_g == best

    cells = [", ".join(f"{score:.0f}" for score in by_rate[rate]) for rate in sorted(by_rate)]
    assert f"| {' | '.join(cells)} |" in (ROOT / "docs/study.md").read_text()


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


def test_the_page_shows_every_stored_long_trial():
    page = (ROOT / "docs/study.md").read_text()
    folders = list((ROOT / "docs/study/trials").iterdir())
    assert folders
    for folder in folders:
        name, _, seed = folder.name.rpartition("-")
        assert name in recipe_trials.TRIALS
        pairs = [
            [score(folder, at, kind, "efficientnet_fd") for kind in ("last", "ema")] for at in range(1000, 4001, 1000)
        ]
        assert f"| `{name}` | {seed} | {' | '.join(f'{last:.0f} / {ema:.0f}' for last, ema in pairs)} |" in page

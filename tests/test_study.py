"""The study on CIFAR-10: its presets and its page, against the stored scores."""

import csv
import json
import statistics
from collections import defaultdict

import hydra
import pytest

from fogda_torch.cli._hydra import planned_job
from tests.processes import ROOT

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


@pytest.mark.parametrize("method", ["lagda", "adam"])
def test_the_miniature_has_the_baselines_best_trials(method):
    preset = ["experiment=miniature", f"optimizer={method}"]
    typed = [f"{key}={value}" for key, value in values_in(best_trial_of(method)).items()]
    assert planned_job(preset).settings == planned_job([*preset, *typed]).settings


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rate", ["lr_g", "lr_d"])
def test_no_chosen_rate_lies_at_the_end_of_its_range(method, rate):
    tried = [values_in(settings)[rate] for settings in trials_of(method)]
    assert min(tried) < values_in(best_trial_of(method))[rate] < max(tried)


@pytest.mark.parametrize(("method", "lr_d"), [("adam", 3e-4), ("fogda", 2e-4), ("la_fogda", 1e-4)])
def test_lr_moves_both_rates_of_the_miniature(method, lr_d):
    settings = planned_job(["experiment=miniature", f"optimizer={method}", "lr=1e-4"]).settings
    assert (settings.lr_g, settings.lr_d) == (1e-4, lr_d)


def test_equal_rates_stay_equal_to_the_last_digit():
    settings = planned_job(["experiment=miniature", "optimizer=lagda", "lr=0.0008660254037844386"]).settings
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


@pytest.mark.parametrize("recipe", ["demo", "fast"])
def test_the_page_shows_the_demos_mean_scores(recipe):
    by_iteration = defaultdict(list)
    for row in csv.DictReader((ROOT / "docs/study/demo.csv").read_text().splitlines()):
        if row["recipe"] == recipe and int(row["seed"]) not in TUNING_SEEDS:
            by_iteration[int(row["iteration"])].append(float(row["efficientnet_fd"]))
    cells = [f"{statistics.fmean(by_iteration[iteration]):.0f}" for iteration in range(1000, 3001, 500)]
    assert f"| `{recipe}` | {' | '.join(cells)} |" in (ROOT / "docs/study.md").read_text()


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

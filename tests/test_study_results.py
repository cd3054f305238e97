"""The results in docs/study.md, worked out again from the stored runs."""

import json

import numpy as np
import pytest
import scipy.stats

from fogda_torch.cli._hydra import planned_job
from fogda_torch.runs._settings.recipes import recipe
from fogda_torch.runs._stored.folder import RunFolder
from scripts.experiments import study_figure
from scripts.experiments.recipe_trials import TRIALS
from tests.processes import ROOT
from tests.tiny_runs import record, score

FINALS = ROOT / "docs/study/finals"
BFLOAT16 = ROOT / "docs/study/bfloat16"
PAGE = (ROOT / "docs/study.md").read_text()
FINALISTS = ["lagda", "fogda-fast-d", "fogda-soap-high", "lagda-soap-high"]
SEEDS = range(5)
ITERATIONS = np.arange(500, 6001, 500)
SECOND_HALF = ITERATIONS >= 3000


def runs_of(name, stored=FINALS):
    return [stored / f"{name}-{seed}" for seed in SEEDS]


def curves(name, weights, stored=FINALS):
    """The scores after the start, with a row for each seed and a column for each of `ITERATIONS`."""
    runs = runs_of(name, stored)
    return np.array([[score(run, at, weights, "efficientnet_fd") for at in ITERATIONS] for run in runs])


def evaluated(name, extractor, metric):
    evaluations = [json.loads((run / "evaluation.json").read_text()) for run in runs_of(name)]
    return np.array([found[extractor]["scores"]["ema"][f"{extractor}_{metric}"] for found in evaluations])


def minutes(name):
    """The training time, in the shape of `curves`."""
    return np.array([[dict(record(run)["seconds"])[at] / 60 for at in ITERATIONS] for run in runs_of(name)])


def setbacks(name):
    last = curves(name, "last")
    above_the_best = last - np.minimum.accumulate(last, axis=1)
    return above_the_best[:, SECOND_HALF].mean(axis=1)


def scatters(name):
    late = curves(name, "last")[:, SECOND_HALF]
    _, squares, *_ = np.polyfit(ITERATIONS[SECOND_HALF], late.T, 1, full=True)
    return np.sqrt(squares / (SECOND_HALF.sum() - 2))


# By the title of its row in the page's tables, what gives a recipe's value on each seed.
MEASURES = {
    "EMA: `efficientnet_fd`": lambda name: curves(name, "ema")[:, -1],
    "EMA: `dinov2_small_fd`": lambda name: evaluated(name, "dinov2_small", "fd"),
    "EMA: recall, in %": lambda name: 100 * evaluated(name, "efficientnet", "recall"),
    "Uniform: `efficientnet_fd`": lambda name: curves(name, "uniform")[:, -1],
    "Last: `efficientnet_fd`": lambda name: curves(name, "last")[:, -1],
    "Last: setback": setbacks,
    "Last: scatter": scatters,
}


def mean_cell(values):
    low, high = scipy.stats.ttest_1samp(values, 0).confidence_interval()
    return f"{values.mean():.0f} ± {(high - low) / 2:.0f}"


def signed(value):
    """With a decimal where it would otherwise read as zero."""
    return f"{value:+.{0 if round(value) else 1}f}".replace("-", "−")


def difference_cell(ours, theirs):
    """In bold where the interval excludes zero."""
    low, high = scipy.stats.ttest_rel(ours, theirs).confidence_interval()
    text = f"{signed((ours - theirs).mean())} ({signed(low)} to {signed(high)})"
    return text if low < 0 < high else f"**{text}**"


def row(title, cells):
    return f"| {title} | {' | '.join(cells)} |"


def means_row(title):
    return row(title, [mean_cell(MEASURES[title](name)) for name in FINALISTS])


def differences_row(title):
    baseline, *others = map(MEASURES[title], FINALISTS)
    return row(title, [difference_cell(values, baseline) for values in others])


def time_cell(name):
    """When the mean curve first crosses the baseline's final score, as a share of the baseline's time."""
    target = curves("lagda", "ema")[:, -1].mean()
    distances, times = curves(name, "ema").mean(axis=0), minutes(name).mean(axis=0)
    reached = np.flatnonzero(distances <= target + 1e-9)
    if not reached.size:
        return "not reached"
    around = [reached[0], reached[0] - 1]
    needed = np.interp(target, distances[around], times[around])
    return f"{needed / minutes('lagda')[:, -1].mean():.2f}"


def time_rows():
    return [
        row("Minutes of training", [f"{minutes(name)[:, -1].mean():.1f}" for name in FINALISTS]),
        row("Share of `lagda`'s time to reach its final `efficientnet_fd`", map(time_cell, FINALISTS)),
    ]


def assert_finished_with(words, runs, images):
    expected = recipe(planned_job(["experiment=miniature", *words, "data=images", f"data.path={images}"]).settings)
    for seed, run in enumerate(runs):
        stored = RunFolder(run).read_record()
        assert (stored["status"], stored["settings"]["seed"]) == ("finished", seed)
        assert expected.items() <= stored["recipe"].items()


@pytest.mark.parametrize("name", FINALISTS)
def test_each_finalist_has_run_with_its_trials_settings_on_all_five_seeds(name, images):
    assert_finished_with(TRIALS[name].split(), runs_of(name), images)


@pytest.mark.parametrize("title", MEASURES)
def test_the_page_has_the_means_and_the_differences_from_lagda(title):
    assert means_row(title) in PAGE
    assert differences_row(title) in PAGE


def test_the_page_has_the_training_times():
    assert "\n".join(time_rows()) in PAGE


@pytest.mark.parametrize("name", ["fogda-soap-high", "lagda-soap-high"])
def test_the_page_has_soaps_early_dinov2_distance_beside_the_baselines_final_one(name):
    evaluations = [json.loads((run / "early.json").read_text())["dinov2_small"] for run in runs_of(name)[2:]]
    assert [found["iteration"] for found in evaluations] == [3500] * 3
    early = np.mean([found["scores"]["ema"]["dinov2_small_fd"] for found in evaluations])
    assert f"{early:.0f} for `{name}`" in PAGE
    assert f"final {evaluated('lagda', 'dinov2_small', 'fd')[2:].mean():.0f}" in PAGE


def test_the_page_compares_plain_adam_with_lagda_in_bfloat16(images):
    for method in ("adam", "lagda"):
        words = [f"optimizer={method}", "trainer.precision=bf16-mixed"]
        assert_finished_with(words, runs_of(method, BFLOAT16), images)
    adam, lagda = (curves(method, "ema", BFLOAT16)[:, -1] for method in ("adam", "lagda"))
    for cell in (mean_cell(adam), mean_cell(lagda), difference_cell(adam, lagda)):
        assert cell in PAGE


def test_the_report_of_the_stored_runs_agrees(fogda, tmp_path):
    printed = fogda("report", FINALS, "--baseline", "optimizer=lagda", "--out", tmp_path).out
    gaps = curves("fogda-fast-d", "ema")[:, -1] - curves("lagda", "ema")[:, -1]
    low, high = scipy.stats.ttest_1samp(gaps, 0).confidence_interval()
    assert f"{gaps.mean():+.3g} ({low:+.3g} to {high:+.3g})" in printed


@pytest.mark.parametrize(("name", "method"), [("fogda-fast-d", "fOGDA-VI"), ("lagda", "LA-GDA")])
def test_the_readme_repeats_the_ema_scores(name, method):
    assert f"{mean_cell(curves(name, 'ema')[:, -1])} for {method}" in (ROOT / "README.md").read_text()


def test_the_readmes_figure_shows_the_stored_ema_scores(script, tmp_path):
    plotted = study_figure.ema_curves(FINALS)
    for optimizer, name in [("fogda", "fogda-fast-d"), ("lagda", "lagda")]:
        assert (plotted[optimizer][:, :, 0] == ITERATIONS).all()
        assert np.allclose(plotted[optimizer][:, :, 1].mean(axis=0), curves(name, "ema").mean(axis=0))
    script("study_figure --out figure.png --runs", FINALS)
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")

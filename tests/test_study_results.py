"""The miniature's tables in docs/study.md, worked out again from its stored runs."""

import numpy as np
import pytest
import scipy.stats

from fogda_torch.cli._hydra import planned_job
from fogda_torch.runs._settings.recipes import recipe
from fogda_torch.runs._stored.folder import RunFolder
from scripts.experiments import study_figure
from tests.processes import ROOT
from tests.tiny_runs import record, rows

STORED = ROOT / "docs/study/miniature"
PAGE = (ROOT / "docs/study.md").read_text()
METHODS = ["fogda", "lagda", "adam"]
ITERATIONS = np.arange(500, 6001, 500)
SECOND_HALF = ITERATIONS >= 3000


def runs_of(method):
    """The folders, in the order of their seeds."""
    folders = [folder for folder in STORED.iterdir() if record(folder)["settings"]["optimizer"]["name"] == method]
    return sorted(folders, key=lambda folder: record(folder)["settings"]["seed"])


def curves(method, weights):
    """The scores after the start, with a row for each seed and a column for each of `ITERATIONS`."""
    found = []
    for folder in runs_of(method):
        scores = {int(row["iteration"]): float(row["value"]) for row in rows(folder) if row["weights"] == weights}
        found.append([scores[iteration] for iteration in ITERATIONS])
    return np.array(found)


def setbacks(method):
    last = curves(method, "last")
    above_the_best = last - np.minimum.accumulate(last, axis=1)
    return above_the_best[:, SECOND_HALF].mean(axis=1)


def scatters(method):
    late = curves(method, "last")[:, SECOND_HALF]
    _, squares, *_ = np.polyfit(ITERATIONS[SECOND_HALF], late.T, 1, full=True)
    return np.sqrt(squares / (SECOND_HALF.sum() - 2))


def mean_cell(values):
    low, high = scipy.stats.ttest_1samp(values, 0).confidence_interval()
    return f"{values.mean():.0f} ± {(high - low) / 2:.0f}"


def difference_cell(ours, theirs):
    """In bold where the interval excludes zero."""
    low, high = scipy.stats.ttest_rel(ours, theirs).confidence_interval()
    text = f"{(ours - theirs).mean():+.0f} ({low:+.0f} to {high:+.0f})".replace("-", "−")
    return text if low < 0 < high else f"**{text}**"


def row(title, cells):
    return f"| {title} | {' | '.join(cells)} |"


def final_row(method):
    cells = [mean_cell(curves(method, weights)[:, -1]) for weights in ("last", "uniform", "ema")]
    slow = mean_cell(curves(method, "ema_slow")[:, -1]) if method == "lagda" else "–"
    return row(f"`{method}`", [*cells, slow, mean_cell(setbacks(method)), mean_cell(scatters(method))])


def difference_row(method):
    cells = []
    for weights in ("last", "uniform", "ema"):
        cells.append(difference_cell(curves(method, weights)[:, -1], curves("lagda", weights)[:, -1]))
    for measure in (setbacks, scatters):
        cells.append(difference_cell(measure(method), measure("lagda")))
    return row(f"`{method}`", cells)


@pytest.mark.parametrize("method", METHODS)
def test_the_stored_runs_are_the_presets_and_each_method_has_all_five_seeds(method, images):
    flags = ["data=images", f"data.path={images}", "trainer.precision=bf16-mixed"]
    preset = planned_job(["experiment=miniature", f"optimizer={method}", *flags]).settings
    records = [record(folder) for folder in runs_of(method)]
    assert [found["settings"]["seed"] for found in records] == [0, 1, 2, 3, 4]
    for folder, found in zip(runs_of(method), records):
        assert found["status"] == "finished"
        assert recipe(preset).items() <= RunFolder(folder).read_record()["recipe"].items()


@pytest.mark.parametrize("method", METHODS)
def test_the_page_has_each_methods_means(method):
    assert final_row(method) in PAGE


@pytest.mark.parametrize("method", ["fogda", "adam"])
def test_the_page_has_each_difference_from_lagda(method):
    assert difference_row(method) in PAGE


def test_lagda_has_the_best_ema_on_every_seed():
    for method in ("fogda", "adam"):
        assert (curves("lagda", "ema")[:, -1] < curves(method, "ema")[:, -1]).all()


def test_the_report_of_the_stored_runs_agrees(fogda, tmp_path):
    printed = fogda("report", STORED, "--baseline", "optimizer=lagda", "--out", tmp_path).out
    gaps = curves("fogda", "ema")[:, -1] - curves("lagda", "ema")[:, -1]
    low, high = scipy.stats.ttest_1samp(gaps, 0).confidence_interval()
    assert f"{gaps.mean():+.3g} ({low:+.3g} to {high:+.3g})" in printed


@pytest.mark.parametrize(("method", "name"), [("fogda", "fOGDA-VI"), ("lagda", "LA-GDA"), ("adam", "Adam")])
def test_the_readme_repeats_the_ema_scores(method, name):
    assert f"{mean_cell(curves(method, 'ema')[:, -1])} for {name}" in (ROOT / "README.md").read_text()


def test_the_readmes_figure_shows_the_stored_ema_scores(script, tmp_path):
    plotted = study_figure.ema_curves(STORED)
    for method in METHODS:
        assert (plotted[method][:, :, 0] == ITERATIONS).all()
        assert np.allclose(plotted[method][:, :, 1].mean(axis=0), curves(method, "ema").mean(axis=0))
    script("study_figure --out figure.png --runs", STORED)
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")

import csv
import json
import math
import re

import numpy as np
import pytest
import scipy.stats
from PIL import Image

from fogda_torch.cli._hydra import planned_job
from fogda_torch.report._paper import FIGURES
from fogda_torch.report._stability import setback
from fogda_torch.runs._settings.recipes import recipe
from fogda_torch.runs._settings.schema import Settings
from fogda_torch.runs._stored.folder import RunFolder
from tests.processes import ROOT
from tests.tiny_runs import checkpoint, record


@pytest.fixture
def write_run(finished_run, tmp_path):
    """A run's folder with these proxy_fd values for the last weights; proxy_is is a tenth of each."""
    template = record(finished_run)

    def write(name, values, status="finished", scorer=None, ema=None, seconds=None, **changes):
        settings = Settings.parse(template["settings"] | changes)
        content = template | {"status": status, "settings": settings.plain(), "recipe": recipe(settings)}
        content |= {"iteration": len(values) - 1, "seconds": seconds and list(enumerate(seconds))}
        folder = tmp_path / "runs" / name
        folder.mkdir(parents=True)
        (folder / "run.json").write_text(json.dumps(content | {"scorer": template["scorer"] | (scorer or {})}))
        lines = [f"{t},last,proxy_fd,{v}\n{t},last,proxy_is,{v / 10}\n" for t, v in enumerate(values)]
        by_iteration = dict(enumerate(ema)) if isinstance(ema, list) else {len(values) - 1: ema}
        lines += [f"{t},ema,proxy_fd,{v}\n" for t, v in by_iteration.items() if v is not None]
        (folder / "metrics.csv").write_text("iteration,weights,metric,value\n" + "".join(lines))

    return write


@pytest.fixture
def report(fogda, tmp_path):
    def run(*options):
        fogda("report", tmp_path / "runs", tmp_path / "runs", "--out", tmp_path / "out", *options)
        return (tmp_path / "out/report.md").read_text()

    return run


@pytest.fixture
def no_figures(monkeypatch):
    """For reports with many sections, of which only the tables are read: drawing is most of their time."""
    monkeypatch.setattr("fogda_torch.report._document._figures", lambda *_: [])


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_tables_curves_and_heat_map(write_run, report, tmp_path):
    for seed, values in enumerate(([50, 10, 30], [60, 20, 12], [70, 14, 40])):
        write_run(f"a{seed}", values, seed=seed, alpha=10, log_every=seed + 1)
    write_run("b", [50, 25], status="stopped", alpha=100)
    write_run("c", [50, 35], alpha=100, lr=0.1, lr_g=0.1, lr_d=0.1)
    write_run("d", [], status="running")
    text = report()
    assert "| optimizer=la_fogda alpha=10 lr=0.01 | 3 | 12 ± 2 |" in text
    assert "| optimizer=la_fogda alpha=10 lr=0.01 | 3 | 3 ± 1 |" in text
    assert "| optimizer=la_fogda alpha=10 lr=0.01 | 10 | 10 (last) | 4 | 4 (last) |" in text
    assert "| optimizer=la_fogda alpha=100 lr=0.01 † | 1 | 25 |" in text
    assert "unfinished (running), no scores" in text
    out = tmp_path / "out"
    assert [table(out / "best_per_run.csv")[0][key] for key in ("mean", "deviation", "runs")] == ["12.0", "2.0", "3"]
    cells = {(float(r["alpha"]), float(r["lr_g"])): float(r["mean"]) for r in table(out / "heat_map.csv")}
    assert cells == {(10, 0.01): 12, (100, 0.01): 25, (100, 0.1): 35}
    assert len(table(out / "curves.csv")) == 26
    assert all(Image.open(out / name).width > 300 for name in ("curves-1.png", "kinds-1.png", "heat_map-1.png"))


def test_other_extractors_and_sample_counts_are_never_mixed(write_run, report, no_figures):
    for seed, scorer in enumerate(({}, {"samples": 41}, {"extractor": "other"}, {"real": "other"})):
        write_run(str(seed), [seed + 1], seed=seed, scorer=scorer)
    text = report()
    assert text.count("### Overall best") == 4
    assert " ± the sample" in text
    assert "| 2 | 1.5" not in text


def test_users_text_stays_text(write_run, report, finished_run):
    optimizer = record(finished_run)["settings"]["optimizer"] | {"name": r"=<b>|$\bad$"}
    write_run("[x](y)|*z*", [1], optimizer=optimizer)
    write_run("copy", [1], optimizer=optimizer)
    text = report()
    assert r"optimizer==&lt;b&gt;\|\$\\bad\$" in text
    assert r"\[x\](y)\|\*z\*" in text
    assert "repeats a seed" in text


def test_a_real_run_and_a_folder_without_runs(fogda, finished_run, tmp_path):
    assert "| last | last_z | uniform | ema | ema_slow |" in fogda("report", finished_run, "--out", tmp_path).out
    assert "no runs in" in fogda("report", tmp_path, status=2).err


def test_final_scores_with_paired_and_unpaired_intervals(write_run, report):
    scores = {10: [5.0, 7.0, 9.0], 20: [6.0, 8.5, 10.2], 30: [6.0, 9.0, 7.0, 12.0]}
    for alpha, values in scores.items():
        for seed, value in enumerate(values):
            write_run(f"{alpha}-{seed}", [1, 1, 2 * value], ema=value, seed=seed, alpha=alpha)
    write_run("unfinished", [1, 1], ema=0.1, status="stopped", alpha=40)
    final = report().partition("### Final scores")[2].partition("### Best")[0]
    low, high = scipy.stats.ttest_rel(scores[20], scores[10]).confidence_interval()
    assert f"({2 * low:+.3g} to {2 * high:+.3g}), worse | +1.23 ({low:+.3g} to {high:+.3g}), worse |" in final
    low, high = scipy.stats.ttest_ind(scores[30], scores[10], equal_var=False).confidence_interval()
    assert f"+1.5 ({low:+.3g} to {high:+.3g}) |" in final
    assert "alpha=10 | 3 | 14 ± 9.9 | 7 ± 5 |" in final
    assert "alpha=40" not in final


def test_large_scores_have_no_exponent(write_run, report):
    for seed, value in enumerate([11_000, 14_000, 20_000]):
        write_run(f"a{seed}", [1, value], ema=value, seed=seed, alpha=10)
        write_run(f"b{seed}", [1, 2 * value], ema=2 * value, seed=seed, alpha=20)
    text = report()
    assert f"| 15000 ± {round(np.std([11_000, 14_000, 20_000], ddof=1), -2):.0f} |" in text
    assert "e+0" not in text


def test_a_vast_interval_does_not_flatten_the_curves(write_run, report, monkeypatch):
    figures = []
    monkeypatch.setattr("fogda_torch.report._curves.png", lambda figure: figures.append(figure) or b"")
    for alpha in (10, 20):
        write_run(f"a{alpha}", [1, 900, 700, 400], ema=300, seed=0, alpha=alpha)
        write_run(f"b{alpha}", [1, 1100, 500, 600], ema=500, seed=1, alpha=alpha)
    report()
    _medians, kinds = figures
    for axes in kinds.axes:
        low, high = axes.get_ylim()
        assert 300 < low < 400
        assert 1000 < high < 1300


def test_differences_are_from_a_named_baseline(write_run, report, fogda, tmp_path):
    for alpha, value in {10: 5, 100: 8}.items():
        write_run(str(alpha), [1, value], ema=value, alpha=alpha)
    assert "| difference from optimizer=la_fogda alpha=10 |" in report()
    text = report("--baseline", "alpha=100")
    assert "| optimizer=la_fogda alpha=10 | -3 | -3 |" in text
    assert "confirm it on new seeds" not in text
    assert "alpha=10; optimizer=la_fogda alpha=100" in fogda("report", tmp_path, "--baseline", "alpha=3", status=2).err


def test_every_kind_of_weights_has_its_final_score(fogda, finished_run, tmp_path):
    fogda("report", finished_run, "--out", tmp_path)
    scores = table(finished_run / "metrics.csv")
    at_the_end = [row for row in scores if row["iteration"] == scores[-1]["iteration"]]
    expected = {(row["weights"], row["metric"]): float(row["value"]) for row in at_the_end}
    assert {(row["weights"], row["metric"]): float(row["value"]) for row in table(tmp_path / "final.csv")} == expected


def test_stability_is_the_setback_and_the_scatter_of_the_second_half(write_run, report):
    # The untrained weights' score, which comes first, is no best to fall back from.
    write_run("falling", [1, 90, 80, 70, 60, 50, 40], ema=1, alpha=10)
    write_run("rough", [1, 90, 30, 70, 20, 50, 40], ema=2, alpha=20)
    write_run("too seldom scored", [1, 90, 30, 70], ema=3, alpha=30)
    stability = report().partition("### Stability")[2].partition("### Best")[0]

    mean_setback = ((70 - 30) + 0 + (50 - 20) + (40 - 20)) / 4
    _, (squares,), *_ = np.polyfit([3, 4, 5, 6], [70, 20, 50, 40], 1, full=True)
    scatter = math.sqrt(squares / 2)
    assert "alpha=10 | 0 |  | 0 |  |" in stability
    assert f"alpha=20 | {mean_setback} | +{mean_setback} | {scatter:.4g} | {scatter:+.3g} |" in stability
    assert "alpha=30" not in stability


def test_each_method_at_a_third_and_three_times_its_best_rate(write_run, report):
    for alpha, by_rate in {10: {1e-3: 8, 3e-3: 5, 1e-2: 9}, 20: {1e-3: 4, 3e-3: 6}}.items():
        for lr, value in by_rate.items():
            write_run(f"{alpha}-{lr}", [1, 1], ema=value, alpha=alpha, lr=lr, lr_g=lr, lr_d=lr)
    text = report()
    assert "alpha=10 | 0.003 | 8 | 5 | 9 at 0.01 |" in text
    assert "alpha=20 | 0.001 ‡ | – | 4 | 6 |" in text


def test_each_folder_stands_with_its_settings_and_data_and_none_is_passed_over(write_run, fogda, tmp_path):
    write_run("0", [1, 5], alpha=37)
    write_run("1", [], alpha=59)
    (tmp_path / "runs/0").rename(tmp_path / "elsewhere")
    (tmp_path / "runs/0").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "runs/2").mkdir()
    result = fogda("report", tmp_path / "runs", "--out", tmp_path / "out")
    for job, alpha in (("0", 37), ("1", 59)):
        assert re.search(rf"runs/{job} \| optimizer=la_fogda alpha={alpha} \| 0 \| \S+images.npz, 32 px", result.out)
    assert "runs/2 has no run.json" in result.err
    assert "only listed" in result.err
    assert "| optimizer=la_fogda | 1 | 5 |" in result.out, "the untrained weights are not the best"


def test_a_recipe_that_diverges_is_counted_everywhere_and_not_ranked_on_its_survivors(write_run, report, tmp_path):
    for lr, score, survivors in ((1e-4, 20, 5), (3e-4, 15, 2), (1e-3, 1, 0)):
        for seed in range(5):
            rates = {"lr": lr, "lr_g": lr, "lr_d": lr, "seed": seed}
            if seed < survivors:
                write_run(f"{lr}-{seed}", [400, *[score + seed / 10] * 7], ema=score + seed / 10, **rates)
            else:
                write_run(f"{lr}-{seed}", [400], status="diverged", **rates)
    text = report().partition("## Runs")[0]
    labels = re.findall(r"^\| optimizer=la_fogda (lr=.*?) \|", text, re.MULTILINE)
    assert labels[:3] == ["lr=0.0001", "lr=0.0003 (3 of 5 diverged)", "lr=0.001 (5 of 5 diverged)"]
    assert set(labels) == set(labels[:3])
    assert "difference from optimizer=la_fogda lr=0.0001 |" in text
    assert ", better" not in text
    assert "| 0.0001 ‡ | – | 20.2 | 3 of 5 diverged |" in text
    for name in ("best_per_run.csv", "overall_best.csv", "heat_map.csv"):
        assert {row["diverged"] for row in table(tmp_path / "out" / name)} == {"0", "3", "5"}


def test_a_sweep_in_which_every_run_diverged_has_a_report(write_run, report):
    for alpha in (10, 20):
        write_run(str(alpha), [400], status="diverged", alpha=alpha)
    assert "alpha=20 (1 of 1 diverged) | 0 |" in report()


def test_the_time_to_reach_the_baselines_final_score(write_run, report, tmp_path):
    for seed, shift in enumerate((-1, 1)):
        curves = {10: ([90, 60, 40], [0, 300, 600]), 20: ([90, 30, 20], [0, 360, 720]), 30: ([90, 70, 50], [0, 6, 12])}
        for alpha, (ema, seconds) in curves.items():
            shifted = [value + shift for value in ema]
            write_run(f"{alpha}-{seed}", [1, 1, 1], ema=shifted, seconds=seconds, alpha=alpha, seed=seed)
    write_run("from before times were kept", [1, 1, 1], ema=1, alpha=40)
    times = report("--baseline", "alpha=10").partition("### Time")[2].partition("###")[0]
    assert "alpha=10 | 10 | 10 | 1 |" in times
    # From 90 to 30 in 6 minutes, it passes 40 after 5.
    assert "alpha=20 | 12 | 5 | 0.5 |" in times
    assert "alpha=30 | 0.2 | not reached | – |" in times
    assert "alpha=40" not in times
    assert Image.open(tmp_path / "out/time-1.png").width > 300
    assert len(table(tmp_path / "out/times.csv")) == 18


def by_value(lines):
    return [lines[0], *sorted(lines[1:], key=lambda line: float(line.split(",")[3]))]


def in_german(lines):
    return [line.replace(",", ";").replace(".", ",") for line in lines]


def with_notes(lines):
    reordered = [",".join(reversed(line.split(","))) for line in lines]
    return ["My run,,,,", ",,,,", f"{reordered[0].title()},notes", *(f"{line},süß" for line in reordered[1:]), ",,,,"]


@pytest.mark.parametrize(
    ("save", "encoding"),
    [
        (by_value, "utf-8-sig"),
        (lambda lines: [lines[0], *reversed(lines[1:])], "utf-8"),
        (in_german, "cp1252"),
        (lambda lines: [line.replace(",", "\t") for line in lines], "utf-16"),
        (lambda lines: ['"' + line.replace(",", '","').replace(".", ",") + '"' for line in lines], "utf-8"),
        (with_notes, "cp1252"),
    ],
)
def test_a_spreadsheets_copy_of_the_scores_reads_the_same(finished_run, tmp_path, save, encoding):
    lines = (finished_run / "metrics.csv").read_text().splitlines()
    (tmp_path / "metrics.csv").write_bytes("\r\n".join(save(lines)).encode(encoding))
    assert RunFolder(tmp_path).read_scores() == [tuple(row) for row in checkpoint(finished_run)["scores"]]


@pytest.mark.parametrize("row", ['8,ema,fid,"1,234"', "8,ema,fid,1,5", "8,ema,fid,", "8.5,ema,fid,1", "0,ema,fid,2"])
def test_a_doubtful_row_is_refused_by_its_line(tmp_path, row):
    (tmp_path / "metrics.csv").write_text(f"iteration,weights,metric,value\n0,ema,fid,1\n{row}\n")
    with pytest.raises(ValueError, match="line 3"):
        RunFolder(tmp_path).read_scores()


def test_the_setback_reads_each_score_a_fixed_number_of_times():
    class Counted(float):
        comparisons = 0

        def __lt__(self, other):
            Counted.comparisons += 1
            return float(self) < float(other)

    assert setback({iteration: Counted(iteration % 2) for iteration in range(1000)}) == 0.5
    assert Counted.comparisons <= 1000


@pytest.fixture
def write_inception_run(finished_run, tmp_path):
    def write(*words):
        settings = planned_job(list(words)).settings
        scorer = {"kind": settings.metrics.name, "extractor": "a", "real": "b", "samples": settings.metrics.samples}
        content = record(finished_run) | {"settings": settings.plain(), "recipe": recipe(settings), "scorer": scorer}
        content["iteration"] = 1
        folder = tmp_path / "runs" / str(len(list(tmp_path.glob("runs/*"))))
        folder.mkdir(parents=True)
        (folder / "run.json").write_text(json.dumps(content))
        lines = [f"1,{kind},{metric},5\n" for kind in ("last", "ema") for metric in ("fid", "is")]
        (folder / "metrics.csv").write_text("iteration,weights,metric,value\n" + "".join(lines))

    return write


def test_the_papers_figures_stand_beside_its_recipes_marked_as_its_own(write_inception_run, report):
    write_inception_run("optimizer=fogda", "alpha=100", "n=1000", "seed=3")
    write_inception_run("optimizer=lagda", "compile=true")
    text = report()
    assert "| 1 | 5 | 5 |\n| the paper's fogda, not computed here | 5 | 18.49 ± 1.09 | 18.51 ± 1.13 |" in text
    assert "| the paper's lagda, not computed here | 5 | 7.88 ± 0.08 | 8.29 ± 0.07 |" in text
    assert "were not computed here" in text


def test_the_papers_figures_stand_beside_no_other_run(write_inception_run, report, images, no_figures):
    changes = ["alpha=10", "iterations=1000", "optimizer=adam", "model=small", "conditional=true", "accumulate=2"]
    changes += ["metrics.samples=5000", "metrics.weights=other.pth", "trainer.precision=bf16-mixed", "metrics=proxy"]
    for words in [*changes, f"data=images data.path={images}", "optimizer=lagda lr=1e-4"]:
        write_inception_run(*words.split())
    assert "the paper's" not in report()


def test_the_manual_quotes_the_same_figures():
    page = (ROOT / "docs/paper.md").read_text()
    for by_method in FIGURES.values():
        for method, cells in by_method.items():
            assert f"| {method} | {' | '.join(cells)} |" in page


@pytest.mark.parametrize(
    ("row", "iteration"),
    [("10.000;ema;fid;1.234,5", 10_000), ("10.000;ema;fid;1,234.500", 10), ("10 000;ema;fid;1234.5", 10_000)],
)
def test_numbers_in_a_spreadsheets_format(tmp_path, row, iteration):
    (tmp_path / "metrics.csv").write_text(f"iteration;weights;metric;value\n{row}\n")
    assert RunFolder(tmp_path).read_scores() == [(iteration, "ema", "fid", 1234.5)]

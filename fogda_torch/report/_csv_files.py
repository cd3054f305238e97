"""A report's numbers as CSV files.

A row's settings always begin with "optimizer=", so no cell can start a spreadsheet formula.
"""

from collections.abc import Iterator
from pathlib import Path

from fogda_torch._disk.files import write_csv
from fogda_torch.report._comparison import entries
from fogda_torch.report._groups import Section, described
from fogda_torch.report._heat_map import heat_cells
from fogda_torch.report._statistics import mean_and_deviation

Rows = Iterator[tuple[object, ...]]


def write_csv_files(sections: list[Section], weights: str, out: Path) -> None:
    """`weights` is the kind for the heat map."""
    files = {
        "final.csv": (("seed", "weights", "metric", "value"), _finals),
        "best_per_run.csv": (
            ("weights", "metric", "mean", "deviation", "runs", "unfinished", "diverged"),
            _bests_per_run,
        ),
        "overall_best.csv": (("weights", "metric", "value", "unfinished", "diverged"), _overall_bests),
        "curves.csv": (("seed", "iteration", "weights", "metric", "value"), _curves),
        "heat_map.csv": (
            ("alpha", "lr_g", "lr_d", "weights", "metric", "mean", "diverged"),
            lambda part: _heat(part, weights),
        ),
        "times.csv": (("seed", "iteration", "seconds"), _times),
    }
    for name, (columns, rows_of) in files.items():
        rows = [(section.number, *row) for section in sections for row in rows_of(section)]
        write_csv(out / name, [("section", "settings", *columns), *rows])


def _finals(section: Section) -> Rows:
    for metric in section.metrics:
        for entry in entries(section, metric):
            for kind, scores in entry.finals.items():
                for seed, value in scores.items():
                    yield entry.label, seed, kind, metric, value


def _bests_per_run(section: Section) -> Rows:
    for group in section.groups:
        unfinished = sum(not run.finished for run in group.runs)
        for metric in section.metrics:
            for kind in section.kinds:
                values = [best.value for best in group.bests(kind, metric)]
                if values:
                    mean, deviation = mean_and_deviation(values)
                    counts = len(values), unfinished, group.diverged
                    yield described(group.differences), kind, metric, mean, deviation, *counts


def _overall_bests(section: Section) -> Rows:
    for group in section.groups:
        unfinished = sum(not run.finished for run in group.runs)
        for metric in section.metrics:
            for kind in section.kinds:
                best = group.overall_best([kind], metric)
                if best is not None:
                    yield described(group.differences), kind, metric, best.value, unfinished, group.diverged


def _curves(section: Section) -> Rows:
    for group in section.groups:
        for run in group.runs:
            for score in run.scores:
                yield described(group.differences), run.seed, *score


def _times(section: Section) -> Rows:
    for group in section.groups:
        for run in group.runs:
            for iteration, seconds in run.seconds.items():
                yield described(group.differences), run.seed, iteration, seconds


def _heat(section: Section, weights: str) -> Rows:
    distance = section.metrics[0]
    for cell in heat_cells(section, weights, distance):
        yield cell.panel, cell.alpha, *cell.lrs, weights, distance, cell.value, cell.diverged

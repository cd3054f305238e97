"""report.md and the CSV files beside it."""

import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

from fogda_torch._common.checks import InputError
from fogda_torch._disk.files import write_atomically, write_csv
from fogda_torch.metrics.internal import Score
from fogda_torch.report import _comparison, _figures, _paper
from fogda_torch.report._collect import Group, Run, Section, described, differences, find_runs, sections, spread
from fogda_torch.report._markdown import escaped, markdown_table

# Every file starts with the columns `section` and `settings`.
_COLUMNS = {
    "best_per_run": ("weights", "metric", "mean", "deviation", "runs", "unfinished"),
    "overall_best": ("weights", "metric", "value", "unfinished"),
    "final": ("seed", "weights", "metric", "value"),
    "curves": ("seed", "iteration", "weights", "metric", "value"),
    "heat_map": ("alpha", "lr_g", "lr_d", "weights", "metric", "mean"),
}
Rows = dict[str, list[tuple[Any, ...]]]


def write_report(paths: list[Path], out: Path, weights: str = "last") -> str:
    """Write the report on all runs below `paths`, and return its Markdown."""
    runs = find_runs(paths)
    if not (found := sections(runs)):
        raise InputError("none of these runs has a score: they have just started, or use metrics=none")
    if not any(weights in section.kinds for section in found):
        raise InputError(f"no run has scores for {weights} weights; choose from {', '.join(found[0].kinds)}")
    if unscored := [str(run.path) for run in runs if not run.scores]:
        warnings.warn(f"these runs have no scores, and are only listed: {', '.join(unscored)}", stacklevel=1)
    rows: Rows = defaultdict(list)
    parts = ["# Results"]
    if len(found) > 1:
        parts.append("Scores from different sections cannot be compared.")
    for number, section in enumerate(found, 1):
        parts += [
            *_heading(number, section),
            *_final_tables(number, section, rows),
            *_tables(section),
            *_pictures(number, section, weights, out, rows),
        ]
        for group in section.groups:
            _add_rows(rows, number, section, group)
    parts += ["## Runs", _runs_table(runs, found)]
    for name, columns in _COLUMNS.items():
        write_csv(out / f"{name}.csv", [("section", "settings", *columns), *rows[name]])
    write_atomically(out / "report.md", text := "\n\n".join(parts) + "\n")
    return text


def _heading(number: int, section: Section) -> list[str]:
    scorer = {key: escaped(value) for key, value in section.scorer.items()}
    data = ", ".join(dict.fromkeys(escaped(run.data) for group in section.groups for run in group.runs))
    note = f"Data: {data} (fingerprint {scorer['real']}). Extractor {scorer['extractor']}."
    if scorer["kind"] != "inception":
        note += " These are stand-in scores from another network than Inception, not FID and IS."
    return [f"## {number}. {scorer['kind']} scores on {scorer['samples']} samples", note]


def _final_tables(number: int, section: Section, rows: Rows) -> list[str]:
    parts = []
    for metric in section.metrics:
        if not (found := _comparison.entries(section, metric)):
            continue
        parts.append(markdown_table(*_comparison.final_table(found, metric)))
        finals = ((e.label, kind, by_seed) for e in found for kind, by_seed in e.finals.items())
        rows["final"] += [
            (number, label, s, kind, metric, v) for label, kind, by_seed in finals for s, v in by_seed.items()
        ]
    if not parts:
        return []
    note = (
        "The last scores of finished runs: the mean ± half its 95% interval, and the difference from the first row "
        "with its 95% interval. Only one that excludes zero is called better or worse. The first row was chosen on "
        "these same runs, so confirm it on new seeds."
    )
    parts = ["### Final scores", note, *parts]
    header, body = _comparison.rate_table(_comparison.entries(section, section.metrics[0]), section.metrics[0])
    if body:
        parts += ["### At other rates", markdown_table(header, body), "‡ marks a best rate at the end of its range."]
    return parts


def _tables(section: Section) -> list[str]:
    parts = ["### Best score of each run", "The mean ± the sample standard deviation over the runs."]
    quotes_the_paper = False
    for metric in section.metrics:
        body: list[list[Any]] = []
        for group in section.groups:
            cells = [_mean_cell(group.bests(kind, metric)) for kind in section.kinds]
            body.append([group.label, len(group.runs), *cells])
            papers_row = _paper.row_beside(section, group, metric)
            if papers_row is not None:
                body.append(papers_row)
                quotes_the_paper = True
        parts.append(markdown_table([metric, "runs", *section.kinds], body))
    if quotes_the_paper:
        parts.append(_paper.NOTE)
    if any(group.mark for group in section.groups):
        parts.append("† includes a run that is not finished; see the list of runs.")
    for group in section.groups:
        if len({run.seed for run in group.runs}) < len(group.runs):
            parts.append(f"{escaped(group.label)} repeats a seed, so its deviation is too small.")

    header = [f"{metric}, {weights}" for metric in section.metrics for weights in ("last", "any weights")]
    body = [[group.label] for group in section.groups]
    for row, group in zip(body, section.groups):
        for metric in section.metrics:
            last, best = _overall(group, ["last"], metric), _overall(group, section.kinds, metric)
            row += [
                f"{last.value:.4g}" if last else "–",
                f"{best.value:.4g} ({best.weights})" if best else "–",
            ]
    return [*parts, "### Overall best", markdown_table(["settings", *header], body)]


def _pictures(number: int, section: Section, weights: str, out: Path, rows: Rows) -> list[str]:
    if weights not in section.kinds:
        return [f"No run of this section has scores for the {weights} weights, so it has no figures."]
    write_atomically(out / f"curves-{number}.png", _figures.curves_png(section, weights))
    parts = ["### Figures", f"![Scores by iteration](curves-{number}.png)"]
    if cells := _figures.heat_cells(section, weights):
        metric = section.metrics[0]
        title = f"mean best {metric}, {weights} weights"
        write_atomically(out / f"heat_map-{number}.png", _figures.heat_map_png(cells, title))
        rows["heat_map"] += [(number, c.panel, c.alpha, *c.rates, weights, metric, c.value) for c in cells]
        parts.append(f"![Scores by α and learning rate](heat_map-{number}.png)")
    return parts


def _add_rows(rows: Rows, number: int, section: Section, group: Group) -> None:
    # The settings always begin with "optimizer=", so no cell can start a spreadsheet formula.
    start, unfinished = (number, described(group.differences)), sum(not run.finished for run in group.runs)
    for metric in section.metrics:
        for kind in section.kinds:
            if best := _overall(group, [kind], metric):
                bests = group.bests(kind, metric)
                rows["best_per_run"].append((*start, kind, metric, *spread(bests), len(bests), unfinished))
                rows["overall_best"].append((*start, kind, metric, best.value, unfinished))
    rows["curves"] += [(*start, run.seed, *score) for run in group.runs for score in run.scores]


def _overall(group: Group, kinds: list[str], metric: str) -> Score | None:
    return min((best for kind in kinds for best in group.bests(kind, metric)), key=lambda s: s.rank, default=None)


def _mean_cell(bests: list[Score]) -> str:
    if not bests:
        return "–"
    mean, deviation = spread(bests)
    return f"{mean:.4g}" if deviation is None else f"{mean:.4g} ± {deviation:.2g}"


def _runs_table(runs: list[Run], found: list[Section]) -> str:
    """Each folder with the settings that tell it from the others, scored or not."""
    numbers = {id(run): number for number, s in enumerate(found, 1) for group in s.groups for run in group.runs}
    body = []
    for run, settings in zip(runs, differences([run.record["recipe"] for run in runs])):
        status = "finished" if run.finished else f"unfinished ({run.record['status']})"
        progress = f"{run.record['iteration']} of {run.record['settings']['iterations']}"
        state = [progress, status + ("" if run.scores else ", no scores"), numbers.get(id(run), "–")]
        body.append([run.path, described(settings), run.seed, run.data, *state])
    return markdown_table(["folder", "settings", "seed", "data", "iteration", "status", "section"], body)

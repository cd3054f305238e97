"""report.md, part by part."""

import warnings
from collections.abc import Sequence
from pathlib import Path

from fogda_torch._common.checks import FogdaWarning, InputError
from fogda_torch._disk.files import write_atomically
from fogda_torch.report import _best, _comparison, _curves, _heat_map, _stability, _time
from fogda_torch.report._csv_files import write_csv_files
from fogda_torch.report._groups import Section, described, differences, sections_of
from fogda_torch.report._markdown import MISSING, Table, escaped
from fogda_torch.report._runs import ReportedRun, find_runs

_FINAL_NOTE = (
    "The last scores of finished runs, as the mean ± half its 95% interval, ranked by the EMA weights. A difference "
    "is called better or worse only if its 95% interval excludes zero."
)
_DIVERGED_NOTE = "A group with a diverged run comes last and gets no verdict, since its scores leave that run out."
_CHOSEN_AFTERWARDS = "Differences are from the first row. It was chosen on these same runs, so confirm it on new seeds."


def write_report(paths: list[Path], out: Path, weights: str = "last", baseline: Sequence[str] = ()) -> str:
    """Write the report on all runs below `paths`, and return its Markdown.

    Args:
        paths: run folders, or folders that hold runs.
        out: the folder for report.md, its figures and its CSV files.
        weights: the kind that the paper's figure and the heat map show.
        baseline: `key=value` words that pick the row from which differences are taken. By default it is the best.
    """
    runs = find_runs(paths)
    sections = sections_of(runs)
    _check(sections, weights, baseline)
    unscored = [str(run.path) for run in runs if not run.scores]
    if unscored:
        warnings.warn(
            f"these runs have no scores, and are only listed: {', '.join(unscored)}", FogdaWarning, stacklevel=1
        )

    paragraphs = ["# Results"]
    if len(sections) > 1:
        paragraphs.append("Scores from different sections cannot be compared.")
    for section in sections:
        paragraphs += _heading(section)
        paragraphs += _comparisons(section, baseline)
        paragraphs += _best.best_of_each_run(section)
        paragraphs += _best.overall_best(section)
        paragraphs += _figures(section, weights, out)
    paragraphs += ["## Runs", _runs_table(runs, sections).markdown()]

    text = "\n\n".join(paragraphs) + "\n"
    write_csv_files(sections, weights, out)
    write_atomically(out / "report.md", text)
    return text


def _check(sections: list[Section], weights: str, baseline: Sequence[str]) -> None:
    if not sections:
        raise InputError("none of these runs has a score: they have just started, or use metrics=none")
    if not any(weights in section.kinds for section in sections):
        raise InputError(f"no run has scores for {weights} weights; choose from {', '.join(sections[0].kinds)}")
    if baseline:
        _check_baseline(sections, baseline)


def _check_baseline(sections: list[Section], baseline: Sequence[str]) -> None:
    entries = [entry for section in sections for entry in _comparison.entries(section, section.metrics[0])]
    if _comparison.baseline_among(entries, baseline) is None:
        labels = "; ".join(entry.label for entry in entries) or "there is none yet"
        raise InputError(f"no finished run matches --baseline {' '.join(baseline)}; use settings from: {labels}")


def _heading(section: Section) -> list[str]:
    scorer = {key: escaped(value) for key, value in section.scorer.items()}
    data = ", ".join(dict.fromkeys(escaped(run.data) for run in section.runs))
    note = f"Data: {data} (fingerprint {scorer['real']}). Extractor {scorer['extractor']}."
    subset = section.runs[0].record["settings"]["metrics"]["real_samples"]
    if subset is not None:
        note += f" The scores are against a fixed subset of at most {subset:,} real images."
    if section.scorer["kind"] == "dinov2":
        note += " The distance is FD-DINOv2, not FID."
    elif section.scorer["kind"] != "inception":
        note += " These are stand-in scores from another network than Inception, not FID and IS."
    return [f"## {section.number}. {scorer['kind']} scores on {scorer['samples']} samples", note]


def _comparisons(section: Section, baseline_words: Sequence[str]) -> list[str]:
    """The tables with 95% intervals. They need a finished run."""
    distance = section.metrics[0]
    by_metric = {metric: _comparison.entries(section, metric) for metric in section.metrics}
    by_distance = by_metric[distance]
    if not by_distance:
        return []

    paragraphs = ["### Final scores", _FINAL_NOTE]
    if any(entry.diverged for entry in by_distance):
        paragraphs.append(_DIVERGED_NOTE)
    named = _comparison.baseline_among(by_distance, baseline_words) if baseline_words else None
    if named is None and len(by_distance) > 1:
        paragraphs.append(_CHOSEN_AFTERWARDS)
    for metric, entries in by_metric.items():
        paragraphs += _final_scores(entries, metric, named)

    lrs = _comparison.lr_table(by_distance, distance)
    if lrs.rows:
        paragraphs += [
            "### At other learning rates",
            lrs.markdown(),
            "‡ marks a best learning rate at the end of its range.",
        ]

    baseline = named or by_distance[0]
    times = _time.time_table(section, distance, baseline)
    if times.rows:
        paragraphs += ["### Time to the baseline's final score", _time.NOTE, times.markdown()]

    stability = _stability.stability_table(section, distance, baseline.label)
    if stability.rows:
        paragraphs += ["### Stability", _stability.NOTE, stability.markdown()]
    return paragraphs


def _final_scores(entries: list[_comparison.Entry], metric: str, named: _comparison.Entry | None) -> list[str]:
    if not entries:
        return []
    tables = [_comparison.final_table(entries, metric)]
    baseline = next((entry for entry in entries if named and entry.label == named.label), entries[0])
    if len(entries) > 1 and baseline.finals:
        tables.append(_comparison.difference_table(entries, metric, baseline))
    return [table.markdown() for table in tables]


def _figures(section: Section, weights: str, out: Path) -> list[str]:
    """Draw the figures into `out`, and give the Markdown that shows them."""
    if weights not in section.kinds:
        return [f"No run of this section has scores for the {weights} weights, so it has no figures."]

    distance = section.metrics[0]
    figures = [
        ("curves", "Scores by iteration", _curves.medians_png(section, weights)),
        ("kinds", "Scores of each kind of weights", _curves.kinds_png(section, distance)),
    ]
    timed = [_time.mean_curve(group, distance) for group in section.groups]
    if any(timed):
        figures.append(("time", "Scores by training time", _curves.time_png(section, timed, distance)))
    cells = _heat_map.heat_cells(section, weights, distance)
    if cells:
        title = f"mean best {distance}, {weights} weights"
        figures.append(("heat_map", "Scores by α and learning rate", _heat_map.heat_map_png(cells, title)))

    paragraphs = ["### Figures"]
    for stem, caption, image in figures:
        name = f"{stem}-{section.number}.png"
        write_atomically(out / name, image)
        paragraphs.append(f"![{caption}]({name})")
    return paragraphs


def _runs_table(runs: list[ReportedRun], sections: list[Section]) -> Table:
    """Each folder with the settings that tell it from the others, scored or not."""
    section_of = {run.path: section.number for section in sections for run in section.runs}
    distinguishing = differences([run.record["recipe"] for run in runs])
    rows = []
    for run, settings in zip(runs, distinguishing):
        status = "finished" if run.finished else f"unfinished ({run.record['status']})"
        if not run.scores:
            status += ", no scores"
        if run.record["parent"]:
            status += f", a branch from iteration {run.record['parent']['iteration']}"
        progress = f"{run.record['iteration']} of {run.record['settings']['iterations']}"
        section = section_of.get(run.path, MISSING)
        rows.append([run.path, described(settings), run.seed, run.data, progress, status, section])
    return Table(["folder", "settings", "seed", "data", "iteration", "status", "section"], rows)

"""The tables of best scores, which are the ones that the paper reports."""

from fogda_torch.metrics.internal import Score
from fogda_torch.report import _paper
from fogda_torch.report._groups import Section
from fogda_torch.report._markdown import MISSING, Table, escaped, rounded
from fogda_torch.report._statistics import mean_and_deviation


def best_of_each_run(section: Section) -> list[str]:
    """The paper's Table 1, as paragraphs of Markdown."""
    paragraphs = ["### Best score of each run", "The mean ± the sample standard deviation over the runs."]
    quotes_the_paper = False
    for metric in section.metrics:
        rows: list[list[object]] = []
        for group in section.groups:
            cells = [_mean_of(group.bests(kind, metric)) for kind in section.kinds]
            rows.append([group.label, len(group.runs), *cells])
            papers_row = _paper.row_beside(section, group, metric)
            if papers_row is not None:
                rows.append(papers_row)
                quotes_the_paper = True
        paragraphs.append(Table([metric, "runs", *section.kinds], rows).markdown())

    if quotes_the_paper:
        paragraphs.append(_paper.NOTE)
    if any(group.has_unfinished for group in section.groups):
        paragraphs.append("† includes a run that is not finished; see the list of runs.")
    for group in section.groups:
        if len({run.seed for run in group.runs}) < len(group.runs):
            paragraphs.append(f"{escaped(group.label)} repeats a seed, so its standard deviation is too small.")
    return paragraphs


def _mean_of(bests: list[Score]) -> str:
    if not bests:
        return MISSING
    mean, deviation = mean_and_deviation([score.value for score in bests])
    if deviation is None:
        return rounded(mean)
    return f"{rounded(mean)} ± {rounded(deviation, digits=2)}"


def overall_best(section: Section) -> list[str]:
    """The paper's Table 2, with the best of any kind of weights beside it."""
    header = ["settings"]
    for metric in section.metrics:
        header += [f"{metric}, last", f"{metric}, any weights"]

    rows = []
    for group in section.groups:
        row = [group.label]
        for metric in section.metrics:
            of_last = group.overall_best(["last"], metric)
            of_any = group.overall_best(section.kinds, metric)
            row.append(rounded(of_last.value) if of_last else MISSING)
            row.append(f"{rounded(of_any.value)} ({of_any.weights})" if of_any else MISSING)
        rows.append(row)
    return ["### Overall best", Table(header, rows).markdown()]

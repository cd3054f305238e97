"""The study's tables. `fogda report` makes its own with the same functions."""

import re
from collections.abc import Sequence
from pathlib import Path

from fogda_torch.report._comparison import Entry, difference_table, final_table, lr_table, ranked
from fogda_torch.report._markdown import Table
from scripts.experiments.study._ledger import Ledger
from scripts.experiments.study._protocol import LR_FACTORS, REPORTED_SEEDS, TUNING_SEEDS, Findings
from scripts.experiments.study._recipes import Recipe, is_inside

_METRIC = "overlap"
_BASELINE = "lagda"


def tables(findings: Findings, ledger: Ledger) -> dict[str, str]:
    """In Markdown, by the name of their place in the page."""

    def entry(name: str, recipe: Recipe, seeds: Sequence[int]) -> Entry:
        return Entry(name, recipe.lr, name, ledger.scores(recipe, seeds))

    finals = {method: entry(method, recipe, REPORTED_SEEDS) for method, recipe in findings.chosen.items()}
    best_first = ranked(list(finals.values()), _METRIC)

    at_lrs = []
    for method, recipe in findings.chosen.items():
        at_lrs += [entry(method, recipe.scaled(factor), REPORTED_SEEDS) for factor in LR_FACTORS]
    chosen_lrs = {method: recipe.lr for method, recipe in findings.chosen.items()}

    as_tuned = entry("tuned fogda", findings.chosen["fogda"], TUNING_SEEDS)
    remedies = [entry(name, recipe, TUNING_SEEDS) for name, recipe in findings.remedies.items()]

    found = {
        "finals": final_table(best_first, _METRIC),
        "differences": difference_table(best_first, _METRIC, finals[_BASELINE]),
        "recipes": _recipes_table(findings),
        "rates": lr_table(at_lrs, _METRIC, chosen_lrs),
        "remedies": difference_table(ranked(remedies, _METRIC), _METRIC, as_tuned),
    }
    return {name: table.markdown() for name, table in found.items()}


def _recipes_table(findings: Findings) -> Table:
    rows = []
    for method, trials in findings.trials.items():
        lrs = [recipe.lr for recipe in trials]
        mark = "" if is_inside(trials) else " ‡"
        _, _, settings = str(findings.chosen[method]).partition(" ")
        rows.append([method, settings, len(trials), f"{min(lrs):g} to {max(lrs):g}{mark}"])
    return Table(["method", "chosen", "trials", "learning rates tried"], rows)


def publish(found: dict[str, str], page: Path) -> None:
    """Put each table in place of the one that follows its `<!-- name -->` line."""
    text = page.read_text()
    for name, table in found.items():
        old = re.search(rf"<!-- {name} -->\n\n((?:\|.*\n)+)", text)
        text = text.replace(old[0], f"<!-- {name} -->\n\n{table}\n")
    page.write_text(text)

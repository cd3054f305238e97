"""The study's tables and picture. `fogda report` makes its tables with the same functions."""

import math
import re
from pathlib import Path

from PIL import Image, ImageDraw

from fogda_torch.report._comparison import Entry, final_table, rate_table
from fogda_torch.report._markdown import markdown_table
from scripts.study._ledger import Ledger
from scripts.study._problems import Problem, grid_file
from scripts.study._protocol import Findings, seeds_of
from scripts.study._recipes import Recipe, is_inside

BASELINE = "lagda"
_CELL = 34  # pixels of one sample in a grid


def tables(findings: dict[Problem, Findings], ledger: Ledger) -> dict[str, str]:
    """By the name of their place in the page."""
    found = {}
    for problem, result in findings.items():
        parts = _tables_of(problem, result, ledger)
        found |= {f"{problem.name} {name}": markdown_table(*table) for name, table in parts.items()}
    return found


def _tables_of(problem: Problem, found: Findings, ledger: Ledger) -> dict[str, tuple[list[str], list[list]]]:
    def entry(method: str, recipe: Recipe, seeds: list[int]) -> Entry:
        finals = {kind: dict(zip(seeds, values)) for kind, values in ledger.scores(problem, recipe, seeds).items()}
        return Entry(method, recipe.lr, method, finals)

    chosen, metric, tuning = found.chosen, problem.metric, list(problem.tuning_seeds)
    finals = {method: entry(method, recipe, seeds_of(problem, method)) for method, recipe in chosen.items()}
    rates = [entry(m, r.scaled(f), list(problem.rate_seeds)) for m, r in chosen.items() for f in (1 / 3, 1, 3)]
    remedies = [entry("as tuned", chosen["fogda"], tuning)]
    remedies += [entry(str(recipe).rpartition(" ")[2], recipe, tuning) for recipe in found.remedies]
    recipes = []
    for method, trials in found.trials.items():
        tried = f"{min(r.lr for r in trials):g} to {max(r.lr for r in trials):g}" + " ‡" * (not is_inside(trials))
        recipes.append([method, str(chosen[method]).partition(" ")[2], len(trials), tried])
    return {
        "recipes": (["method", "chosen", "trials", "rates tried"], recipes),
        "finals": final_table(list(finals.values()), metric, finals[BASELINE]),
        "rates": rate_table(rates, metric, {method: recipe.lr for method, recipe in chosen.items()}),
        **({"remedies": final_table(remedies, metric, remedies[0])} if found.remedies else {}),
    }


def publish(found: dict[str, str], findings: dict[Problem, Findings], out: Path, docs: Path) -> None:
    text = (page := docs / "study.md").read_text()
    for name, table in found.items():
        text = re.sub(rf"(<!-- {name} -->\n).*?(?=\n\n)", lambda match, t=table: match[1] + t, text, flags=re.DOTALL)
    page.write_text(text)
    for problem, result in findings.items():
        files = {method: grid_file(out, recipe, problem.seeds[0]) for method, recipe in result.chosen.items()}
        # A clone has the scores, but not the runs' samples.
        if problem.images and all(file.exists() for file in files.values()):
            _side_by_side(files).save(docs / "images/study-samples.png")


def _side_by_side(files: dict[str, Path]) -> Image.Image:
    width, height = 8 * _CELL + 10, 4 * _CELL + 22
    sheet = Image.new("RGB", (3 * width, math.ceil(len(files) / 3) * height), "white")
    for place, (method, file) in enumerate(files.items()):
        left, top = place % 3 * width, place // 3 * height
        ImageDraw.Draw(sheet).text((left + 2, top + 4), method, "black")
        sheet.paste(Image.open(file).crop((0, 0, 8 * _CELL + 2, 4 * _CELL + 2)), (left, top + 18))
    return sheet

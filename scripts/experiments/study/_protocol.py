"""The order of the study: tune, try the remedies, and then run the chosen recipes on new seeds."""

import statistics
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

from fogda_torch.metrics._table import lower_is_better
from scripts.study._ledger import Ledger
from scripts.study._problems import Problem
from scripts.study._recipes import REMEDIES, TUNED, Recipe, Trials, best, search, search_rate

PAPER = "fogda, paper"
_LEADING = ("fogda", "lagda", "adam")


@dataclass
class Findings:
    trials: dict[str, Trials]  # for each method
    remedies: list[Recipe]

    @property
    def chosen(self) -> dict[str, Recipe]:
        return {method: best(trials) for method, trials in self.trials.items()}


def seeds_of(problem: Problem, method: str) -> list[int]:
    return list(problem.seeds if method in _LEADING else problem.other_seeds)


def carry_out(problem: Problem, ledger: Ledger, jobs: int) -> Findings:
    def loss(recipe: Recipe) -> float:
        mean = statistics.fmean(ledger.scores(problem, recipe, problem.tuning_seeds)["ema"])
        return mean if lower_is_better(problem.metric) else -mean

    with ThreadPoolExecutor(len(TUNED)) as threads:
        trials = dict(zip(TUNED, threads.map(lambda method: search(method, problem.first_rate, loss), TUNED)))
    trials = {PAPER: search_rate(problem.first_rate, loss), **trials}
    # One seed of images cannot tell a remedy from luck, so they are tried on the ring.
    changes = [] if problem.images else REMEDIES
    found = Findings(trials, [replace(best(trials["fogda"]), **change) for change in changes])

    # Seed by seed, so that a study that is stopped has compared the methods evenly.
    finals = [(recipe, seeds_of(problem, method)) for method, recipe in found.chosen.items()]
    finals += [(recipe, problem.tuning_seeds) for recipe in found.remedies]
    shifted = [(recipe.scaled(f), problem.rate_seeds) for recipe in found.chosen.values() for f in (1 / 3, 3)]
    for stage in (finals, shifted):
        singles = sorted(
            ((r, [seed], place) for r, seeds in stage for place, seed in enumerate(seeds)), key=lambda t: t[2]
        )
        with ThreadPoolExecutor(jobs) as threads:
            list(threads.map(lambda task: ledger.scores(problem, *task[:2]), singles if problem.images else stage))
    return found

"""The order of the study: tune, try the remedies, and then run the chosen recipes on new seeds."""

import statistics
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

from scripts.experiments.study._ledger import Ledger
from scripts.experiments.study._recipes import OWN_CHANGES, REMEDIES, Recipe, Trials, best, search, search_lr

TUNING_SEEDS = range(101, 107)
REPORTED_SEEDS = range(1, 21)
LR_FACTORS = (1 / 3, 1, 3)
_FIRST_LR = 1e-3


@dataclass
class Findings:
    trials: dict[str, Trials]  # for each method

    @property
    def chosen(self) -> dict[str, Recipe]:
        return {method: best(trials) for method, trials in self.trials.items()}

    @property
    def remedies(self) -> dict[str, Recipe]:
        """Tuned fOGDA with each remedy, by the remedy's name."""
        return {f"{name}={share}": replace(self.chosen["fogda"], **{name: share}) for name, share in REMEDIES}


def carry_out(ledger: Ledger, jobs: int) -> Findings:
    def loss(recipe: Recipe) -> float:
        return -statistics.fmean(ledger.scores(recipe, TUNING_SEEDS)["ema"].values())

    # The threads only wait for the ledger's workers.
    with ThreadPoolExecutor(jobs) as threads:
        searches = {"fogda, paper": threads.submit(search_lr, _FIRST_LR, loss)}
        for method in OWN_CHANGES:
            searches[method] = threads.submit(search, method, _FIRST_LR, loss)
        findings = Findings({method: done.result() for method, done in searches.items()})

        runs = [threads.submit(ledger.scores, recipe, TUNING_SEEDS) for recipe in findings.remedies.values()]
        for recipe in findings.chosen.values():
            runs += [threads.submit(ledger.scores, recipe.scaled(factor), REPORTED_SEEDS) for factor in LR_FACTORS]
        for run in runs:
            run.result()
    return findings

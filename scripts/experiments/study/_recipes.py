"""What a trial may choose, and the search that every tuned method gets."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

PAPERS_BETAS, SMOOTH_BETAS = (0.0, 0.9), (0.5, 0.999)


@dataclass(frozen=True)
class Recipe:
    """What depends on the run's length is given as a share of it."""

    optimizer: str
    lr: float
    betas: tuple[float, float] = PAPERS_BETAS
    d_ratio: float = 1  # the discriminator's rate over the generator's
    falling: bool = False  # linearly to 0, over the second half
    ema_spans: int = 50  # of the average in one run
    alpha: float = 100
    last_k: int = 500
    lookahead_k: int = 5
    lookahead_alpha: float = 0.5
    extrapolation: float = 1  # see `_remedies`
    difference: float = 1

    def __str__(self) -> str:
        changed = (f.name for f in fields(self) if getattr(self, f.name) != f.default)
        return " ".join(f"{name}={str(getattr(self, name)).replace(' ', '')}" for name in changed)

    def scaled(self, factor: float) -> "Recipe":
        return replace(self, lr=float(f"{self.lr * factor:.2g}"))

    def settings(self, gradients: int) -> dict[str, Any]:
        """Those of train.py, for a run with this many gradients of each player."""
        iterations = max(1, gradients // (2 if self.optimizer == "extra_adam" else 1))
        found = {
            "optimizer": self.optimizer,
            "iterations": iterations,
            "lr_g": self.lr,
            "lr_d": self.lr * self.d_ratio,
            "optimizer.betas": list(self.betas),
            "ema_decay": max(0, 1 - self.ema_spans / iterations),
            **({"schedule": "linear", "decay_start": 0.5} if self.falling else {}),
        }
        if self.optimizer == "fogda":
            found |= {"alpha": self.alpha, "n": max(1, iterations // self.last_k)}
        if self.optimizer == "lagda":
            found |= {"optimizer.lookahead_k": self.lookahead_k, "optimizer.lookahead_alpha": self.lookahead_alpha}
        return found


_SHARED = [{"falling": True}, {"d_ratio": 3}, {"ema_spans": 12}]
_OTHER_BETAS = [{"betas": (0.0, 0.999)}, {"betas": (0.5, 0.9)}]
# Two trials go to what is a method's own.
TUNED: dict[str, list[dict[str, Any]]] = {
    "fogda": [{"alpha": 10}, {"last_k": 50}],
    "lagda": [{"lookahead_k": 20}, {"lookahead_alpha": 0.75}],
    "adam": _OTHER_BETAS,
    "extra_adam": _OTHER_BETAS,
    "optimistic_adam": _OTHER_BETAS,
}
REMEDIES = [{"extrapolation": 0}, {"extrapolation": 0.5}, {"difference": 0.5}, {"difference": 0}]

Loss = Callable[[Recipe], float]
Trials = dict[Recipe, float]


def search(optimizer: str, rate: float, loss: Loss) -> Trials:
    """13 trials: two rates with two pairs of betas, one more rate, six changes in turn, and two more rates."""
    starts = [Recipe(optimizer, rate, betas).scaled(f) for betas in (PAPERS_BETAS, SMOOTH_BETAS) for f in (1, 3)]
    trials = {recipe: loss(recipe) for recipe in starts}
    _try_another_rate(trials, loss)
    for change in [*_SHARED, *TUNED[optimizer]]:
        trials[recipe] = loss(recipe := replace(best(trials), **change))
    slower = replace(best(trials).scaled(1 / 3), d_ratio=3 * best(trials).d_ratio)  # the generator alone
    trials[slower] = loss(slower)
    for _ in range(2):
        _try_another_rate(trials, loss)
    return trials


def search_rate(rate: float, loss: Loss) -> Trials:
    """For fOGDA as in the paper, whose own rate belongs to a run 250 times as long."""
    trials = {recipe: loss(recipe) for recipe in (Recipe("fogda", rate).scaled(f) for f in (1, 3))}
    while not is_inside(trials) and len(trials) < 6:
        _try_another_rate(trials, loss)
    return trials


def best(trials: Trials) -> Recipe:
    return min(trials, key=trials.__getitem__)


def is_inside(trials: Trials) -> bool:
    return min(recipe.lr for recipe in trials) < best(trials).lr < max(recipe.lr for recipe in trials)


def _try_another_rate(trials: Trials, loss: Loss) -> None:
    """Past the end of the range if the best rate lies there; else beside the best."""
    leader, rates = best(trials), [recipe.lr for recipe in trials]
    factors = [1 / 3] if leader.lr == min(rates) else [3] if leader.lr == max(rates) else [1.7, 1 / 1.7, 1.3, 1 / 1.3]
    recipe = next(recipe for recipe in map(leader.scaled, factors) if recipe not in trials)
    trials[recipe] = loss(recipe)

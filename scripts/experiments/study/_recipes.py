"""What a trial may choose, and the search that every tuned method gets."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

PAPERS_BETAS = (0.0, 0.9)
SMOOTH_BETAS = (0.5, 0.999)


@dataclass(frozen=True)
class Recipe:
    """What depends on the run's length is given as a share of it."""

    optimizer: str
    lr: float
    betas: tuple[float, float] = PAPERS_BETAS
    d_ratio: float = 1  # the discriminator's learning rate over the generator's
    falling: bool = False  # linearly to 0, over the second half
    ema_spans: int = 50  # of the average in one run
    alpha: float = 100
    last_k: int = 500
    lookahead_k: int = 5
    lookahead_alpha: float = 0.5
    extrapolation: float = 1  # see `_remedies`
    difference: float = 1

    def __str__(self) -> str:
        """The settings that are not at their defaults."""
        words = []
        for field in fields(self):
            value = getattr(self, field.name)
            if value != field.default:
                words.append(f"{field.name}={value}".replace(" ", ""))
        return " ".join(words)

    def scaled(self, factor: float) -> "Recipe":
        """With both learning rates multiplied, to two digits."""
        return replace(self, lr=float(f"{self.lr * factor:.2g}"))


_SHARED_CHANGES = [{"falling": True}, {"d_ratio": 3}, {"ema_spans": 12}]
_OTHER_BETAS = [{"betas": (0.0, 0.999)}, {"betas": (0.5, 0.9)}]
# Two trials go to what is a method's own.
OWN_CHANGES: dict[str, list[dict[str, object]]] = {
    "fogda": [{"alpha": 10}, {"last_k": 50}],
    "lagda": [{"lookahead_k": 20}, {"lookahead_alpha": 0.75}],
    "adam": _OTHER_BETAS,
    "extra_adam": _OTHER_BETAS,
    "optimistic_adam": _OTHER_BETAS,
}
REMEDIES = [("extrapolation", 0), ("extrapolation", 0.5), ("difference", 0.5), ("difference", 0)]
_MAX_LRS = 6  # where only the learning rate is tuned

Loss = Callable[[Recipe], float]
Trials = dict[Recipe, float]  # each recipe's loss


def search(optimizer: str, lr: float, loss: Loss) -> Trials:
    """14 trials: five of learning rates and betas, six changes in turn, two more learning rates, and other betas."""
    trials: Trials = {}

    def attempt(recipe: Recipe) -> None:
        trials[recipe] = loss(recipe)

    for betas in (PAPERS_BETAS, SMOOTH_BETAS):
        attempt(Recipe(optimizer, lr, betas).scaled(1))
        attempt(Recipe(optimizer, lr, betas).scaled(3))
    attempt(_at_another_rate(trials))

    for change in [*_SHARED_CHANGES, *OWN_CHANGES[optimizer]]:
        attempt(replace(best(trials), **change))
    with_slower_generator = replace(best(trials).scaled(1 / 3), d_ratio=3 * best(trials).d_ratio)
    attempt(with_slower_generator)

    attempt(_at_another_rate(trials))
    attempt(_at_another_rate(trials))

    # Every method tries (0.5, 0.9) on its best recipe. One that has done so already tries another β₂.
    candidates = [replace(best(trials), betas=(0.5, beta2)) for beta2 in (0.9, 0.99)]
    attempt(next(recipe for recipe in candidates if recipe not in trials))
    return trials


def search_lr(lr: float, loss: Loss) -> Trials:
    """For fOGDA as in the paper, whose own learning rate belongs to a far longer run."""
    starts = [Recipe("fogda", lr).scaled(factor) for factor in (1, 3)]
    trials = {recipe: loss(recipe) for recipe in starts}
    while not is_inside(trials) and len(trials) < _MAX_LRS:
        recipe = _at_another_rate(trials)
        trials[recipe] = loss(recipe)
    return trials


def best(trials: Trials) -> Recipe:
    return min(trials, key=lambda recipe: trials[recipe])


def is_inside(trials: Trials) -> bool:
    """Whether a lower and a higher learning rate than the best one have been tried."""
    lrs = [recipe.lr for recipe in trials]
    return min(lrs) < best(trials).lr < max(lrs)


def _at_another_rate(trials: Trials) -> Recipe:
    """The best recipe at a new learning rate: beyond the range if its own is at an end, and else close to its own."""
    leader = best(trials)
    lrs = [recipe.lr for recipe in trials]
    if leader.lr == min(lrs):
        return leader.scaled(1 / 3)
    if leader.lr == max(lrs):
        return leader.scaled(3)
    neighbours = [leader.scaled(factor) for factor in (1.7, 1 / 1.7, 1.3, 1 / 1.3)]
    return next(recipe for recipe in neighbours if recipe not in trials)

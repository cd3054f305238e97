"""Recipes by their final scores: the differences between them, and how each fares at other learning rates."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from fogda_torch.gan.internal import WEIGHTS
from fogda_torch.metrics.internal import lower_is_better
from fogda_torch.report._groups import LR_KEYS, Group, Section, described
from fogda_torch.report._markdown import MISSING, Table, rounded
from fogda_torch.report._statistics import BySeed, difference, mean

RANKED_BY = "ema"  # the kind of weights that decides which recipe is best
# A learning rate within the first factor of the wanted one counts as equal. Within the second, it is shown beside its
# score.
_SAME_LR = 1.06
_NEAR_LR = 1.5


@dataclass
class Entry:
    """One method at one learning rate, with the final scores of its finished runs by kind of weights."""

    method: str
    lr: float
    label: str
    finals: Mapping[str, BySeed]
    diverged: int = 0  # runs

    @property
    def seeds(self) -> int:
        return len(self.finals.get(RANKED_BY, {}))

    @property
    def score(self) -> float:
        return mean(list(self.finals[RANKED_BY].values())).mean


def entries(section: Section, metric: str) -> list[Entry]:
    """One for each group with a run that has finished or diverged, the best first."""
    found = []
    for group in section.groups:
        finals = {kind: _final_scores(group, kind, metric) for kind in section.kinds}
        finals = {kind: scores for kind, scores in finals.items() if scores}
        if RANKED_BY in finals or group.diverged:
            found.append(Entry(_method_of(group), group.recipe["lr_g"], group.label, finals, group.diverged))
    return ranked(found, metric)


def ranked(found: Sequence[Entry], metric: str) -> list[Entry]:
    """The best first. A recipe with diverged runs comes last, since its mean would have survivorship bias."""

    def place(entry: Entry) -> tuple[float, float]:
        if entry.diverged:
            return entry.diverged / (entry.diverged + entry.seeds), 0
        return 0, entry.score if lower_is_better(metric) else -entry.score

    return sorted(found, key=place)


def _final_scores(group: Group, weights: str, metric: str) -> BySeed:
    """Of runs that repeat a seed, the first counts."""
    scores: dict[int, float] = {}
    for run in group.runs:
        final = run.final(weights, metric)
        if final is not None:
            scores.setdefault(run.seed, final)
    return scores


def _method_of(group: Group) -> str:
    """All that tells the group from the others but the size of its learning rates."""
    settings = {key: value for key, value in group.differences.items() if key not in LR_KEYS}
    ratio = float(rounded(group.recipe["lr_d"] / group.recipe["lr_g"], digits=2))
    if ratio != 1:
        settings["lr_d/lr_g"] = ratio
    return described(settings)


def baseline_among(found: Sequence[Entry], words: Sequence[str]) -> Entry | None:
    """The first entry whose label has all of these `key=value` words."""
    for entry in found:
        if all(f" {word} " in f" {entry.label} " for word in words):
            return entry
    return None


def final_table(found: Sequence[Entry], metric: str) -> Table:
    """The mean and its 95% interval, for each entry and each kind of weights."""
    kinds = _kinds_of(found)
    rows = []
    for entry in found:
        seeds = entry.seeds
        cells = []
        for kind in kinds:
            scores = entry.finals.get(kind, {})
            cell = mean_cell(scores)
            if 0 < len(scores) < seeds:
                cell += f" ({len(scores)} of the seeds)"
            cells.append(cell)
        rows.append([entry.label, seeds, *cells])
    return Table([metric, "seeds", *kinds], rows)


def difference_table(found: Sequence[Entry], metric: str, baseline: Entry) -> Table:
    """Each other entry minus the baseline, for the kinds of weights that both have."""
    others = [entry for entry in found if entry is not baseline]
    kinds = [kind for kind in _kinds_of(others) if kind in baseline.finals]
    rows = []
    for entry in others:
        lower_wins = None if entry.diverged or baseline.diverged else lower_is_better(metric)
        cells = [difference_cell(entry.finals.get(kind, {}), baseline.finals[kind], lower_wins) for kind in kinds]
        rows.append([entry.label, *cells])
    return Table([f"difference from {baseline.label}", *kinds], rows)


def _kinds_of(found: Sequence[Entry]) -> list[str]:
    return [kind for kind in WEIGHTS if any(kind in entry.finals for entry in found)]


def lr_table(found: Sequence[Entry], metric: str, centres: Mapping[str, float] | None = None) -> Table:
    """Each method's scores at ⅓, 1 and 3 times one learning rate: the one in `centres`, or else its best."""
    by_method = defaultdict(list)
    for entry in found:
        by_method[entry.method].append(entry)

    rows = []
    for method, tried in by_method.items():
        if len(tried) == 1:
            continue
        centre = centres[method] if centres else ranked(tried, metric)[0].lr
        lrs = [entry.lr for entry in tried]
        mark = "" if min(lrs) < centre < max(lrs) else " ‡"
        cells = [_score_near(factor * centre, tried) for factor in (1 / 3, 1, 3)]
        rows.append([method, f"{centre:g}{mark}", *cells])
    return Table([f"{RANKED_BY} {metric}", "rate", "at a third", "at the rate", "at three times"], rows)


def _score_near(lr: float, tried: list[Entry]) -> str:
    def factor_from(entry: Entry) -> float:
        return math.exp(abs(math.log(entry.lr / lr)))

    nearest = min(tried, key=factor_from)
    runs = nearest.diverged + nearest.seeds
    text = f"{nearest.diverged} of {runs} diverged" if nearest.diverged else rounded(nearest.score)
    if factor_from(nearest) <= _SAME_LR:
        return text
    if factor_from(nearest) <= _NEAR_LR:
        return f"{text} at {nearest.lr:g}"
    return MISSING


def mean_cell(values: BySeed) -> str:
    """The mean ± half its 95% interval."""
    if not values:
        return MISSING
    estimate = mean(list(values.values()))
    if estimate.margin is None:
        return rounded(estimate.mean)
    return f"{rounded(estimate.mean)} ± {rounded(estimate.margin, digits=2)}"


def difference_cell(ours: BySeed, theirs: BySeed, lower_wins: bool | None) -> str:
    """The difference with its 95% interval, and a verdict only if that excludes zero and `lower_wins` is given."""
    if not ours or not theirs:
        return MISSING
    gap = difference(ours, theirs)
    if gap.margin is None:
        return _signed(gap.mean)

    text = f"{_signed(gap.mean)} ({_signed(gap.mean - gap.margin)} to {_signed(gap.mean + gap.margin)})"
    if not gap.excludes_zero or lower_wins is None:
        return text
    is_better = gap.mean < 0 if lower_wins else gap.mean > 0
    return f"{text}, better" if is_better else f"{text}, worse"


def _signed(value: float) -> str:
    return rounded(value, digits=3, signed=True)

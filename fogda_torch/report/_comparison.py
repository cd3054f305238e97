"""Recipes by their final scores: the differences between them, and how each fares at other rates."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from fogda_torch.metrics.internal import lower_is_better
from fogda_torch.report._collect import Section, described
from fogda_torch.report._statistics import BySeed, Estimate, difference, mean

Table = tuple[list[str], list[list[Any]]]
KINDS = ("ema", "last")  # the measure, and what stands beside it
_RATES = ("lr", "lr_g", "lr_d")
# A rate within this factor of a third, or of three times, stands for it.
_NEAR = 1.5


@dataclass
class Entry:
    """One method at one rate."""

    method: str
    rate: float
    label: str
    finals: Mapping[str, BySeed]  # for each of KINDS

    def loss(self, metric: str) -> float:
        return mean(list(self.finals[KINDS[0]].values())).mean * (1 if lower_is_better(metric) else -1)


def entries(section: Section, metric: str) -> list[Entry]:
    """Of the finished runs. Of those that repeat a seed, the first counts."""
    found = []
    for group in section.groups:
        finals: dict[str, dict[int, float]] = {kind: {} for kind in KINDS}
        for run in (run for run in group.runs if run.finished):
            for score in run.scores:
                if (score.iteration, score.metric) == (run.scores[-1].iteration, metric) and score.weights in KINDS:
                    finals[score.weights].setdefault(run.seed, score.value)
        if all(finals.values()):
            ratio = float(f"{group.recipe['lr_d'] / group.recipe['lr_g']:.2g}")
            others = {key: value for key, value in group.differences.items() if key not in _RATES}
            method = described(others | ({} if ratio == 1 else {"lr_d/lr_g": ratio}))
            found.append(Entry(method, group.recipe["lr_g"], group.label, finals))
    return found


def final_table(found: Sequence[Entry], metric: str, baseline: Entry | None = None) -> Table:
    """The best first. Differences are from `baseline`, by default the best."""
    ranked = sorted(found, key=lambda entry: entry.loss(metric))
    baseline = baseline or ranked[0]
    header = ["settings", "seeds", *(title for kind in KINDS for title in (f"{kind} {metric}", "difference"))]
    body = []
    for entry in ranked:
        row: list[Any] = [entry.label, len(entry.finals[KINDS[0]])]
        for kind in KINDS:
            gap = difference(entry.finals[kind], baseline.finals[kind])
            row += [_shown(mean(list(entry.finals[kind].values()))), "" if entry is baseline else _judged(gap, metric)]
        body.append(row)
    return header, body


def rate_table(found: Sequence[Entry], metric: str, centres: Mapping[str, float] | None = None) -> Table:
    """For each method with several rates. `centres` gives its rate, by default the best."""
    by_method = defaultdict(list)
    for entry in found:
        by_method[entry.method].append(entry)
    body = []
    for method, rates in by_method.items():
        centre = centres[method] if centres else min(rates, key=lambda entry: entry.loss(metric)).rate
        row = [
            method,
            f"{centre:g}" + ("" if min(e.rate for e in rates) < centre < max(e.rate for e in rates) else " ‡"),
        ]
        for factor in (1 / 3, 1, 3):
            gap, nearest = min(((abs(math.log(e.rate / (factor * centre))), i) for i, e in enumerate(rates)))
            value = mean(list(rates[nearest].finals[KINDS[0]].values())).mean
            exact = "" if gap < 0.06 else f" at {rates[nearest].rate:g}"
            row.append(f"{value:.4g}{exact}" if gap <= math.log(_NEAR) else "–")
        body += [row] * (len(rates) > 1)
    return [f"{KINDS[0]} {metric}", "rate", "at a third", "at the rate", "at three times"], body


def _shown(estimate: Estimate) -> str:
    return f"{estimate.mean:.4g}" + ("" if estimate.margin is None else f" ± {_rounded(estimate.margin)}")


def _judged(gap: Estimate, metric: str) -> str:
    if gap.margin is None:
        return f"{gap.mean:+.3g}"
    verdict = "" if not gap.excludes_zero else ", better" if (gap.mean < 0) == lower_is_better(metric) else ", worse"
    return f"{gap.mean:+.3g} ({gap.mean - gap.margin:+.3g} to {gap.mean + gap.margin:+.3g}){verdict}"


def _rounded(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}"

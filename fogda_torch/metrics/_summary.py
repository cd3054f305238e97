"""The feature statistics of a set of samples, and the running sums from which they are computed."""

import torch
from torch import Tensor

from fogda_torch._common.checks import Diverged, InputError
from fogda_torch._common.ranks import Ranks
from fogda_torch._common.seeding import CPU

# A plain dict, since it is kept in the cache. Its keys are:
#     mu         (F,) float64, the features' mean
#     sigma      (F, F) float64, their covariance
#     logits     (N, classes), if they were asked for and the extractor has any
#     features   (kept, F), if any are kept
Summary = dict[str, Tensor]


class Sums:
    """One rank's running sums over its batches of a set, on the CPU. The set's size need not be known."""

    def __init__(self) -> None:
        self._count = 0
        self._total = torch.zeros(0, dtype=torch.float64, device=CPU)  # Σ x
        self._outer = torch.zeros(0, 0, dtype=torch.float64, device=CPU)  # Σ x xᵀ
        # The rows that are kept, by the position of their batch in the set.
        self._rows: dict[str, dict[int, Tensor]] = {"logits": {}, "features": {}}
        # Whoever finds a bad sample sets this, and `summary` raises in every rank. To raise in one rank alone would
        # leave the others waiting.
        self.is_finite = True

    def add(self, features: Tensor) -> None:
        """Add a batch of features to the sums."""
        if self._count == 0:
            self._start(features.shape[1])
        if features.shape[1] != len(self._total):
            raise InputError(
                f"the extractor gave {len(self._total)} features for a sample, and then {features.shape[1]}; it must "
                "give as many for every batch"
            )
        features = features.double()
        self._count += len(features)
        self._total += features.sum(0)
        self._outer.addmm_(features.T, features)

    def keep(self, key: str, position: int, rows: Tensor) -> None:
        """Keep the `logits` or the `features` of the batch at this position."""
        self._rows[key][position] = rows.float()

    def summary(self, ranks: Ranks, fewest: int, what: str) -> Summary:
        """The summary of the whole set, which `what` names in errors. All ranks must call this, once."""
        counts, sizes, are_finite = zip(*ranks.gather((self._count, len(self._total), self.is_finite)))
        if not all(are_finite):
            raise Diverged(f"{what} are not finite")
        count = sum(counts)
        check_count(count, fewest, what)
        if self._count == 0:  # this rank got no batch
            self._start(max(sizes))

        mu = ranks.sum(self._total) / count
        sigma = (ranks.sum(self._outer) - count * mu.outer(mu)) / (count - 1)
        if not mu.isfinite().all():
            raise Diverged(f"the features of {what} are not finite")
        summary = {"mu": mu, "sigma": sigma}
        for key, batches in self._rows.items():
            joined = _joined(batches, ranks)
            if joined is not None:
                summary[key] = joined
        return summary

    def _start(self, size: int) -> None:
        self._total = self._total.new_zeros(size)
        self._outer = self._outer.new_zeros(size, size)


def check_count(count: int, fewest: int, what: str) -> None:
    if count < fewest:
        raise InputError(f"{what} are too few to score: there are {count}, and at least {fewest} are needed")


def _joined(batches: dict[int, Tensor], ranks: Ranks) -> Tensor | None:
    """The batches of all ranks as one matrix, in the set's order. This empties `batches`."""
    shapes = {}
    for of_one_rank in ranks.gather({position: tuple(rows.shape) for position, rows in batches.items()}):
        shapes.update(of_one_rank)
    if not shapes:
        return None
    positions = sorted(shapes)
    heights = [shapes[position][0] for position in positions]
    _, width = shapes[positions[0]]

    # Other ranks' rows stay zero, so the sum over the ranks is the whole.
    whole = torch.empty(sum(heights), width, dtype=torch.float32, device=CPU)
    for position, rows in zip(positions, whole.split(heights)):
        rows[:] = batches.pop(position, 0)
    return ranks.sum(whole)

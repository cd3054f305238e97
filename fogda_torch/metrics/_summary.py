"""What one pass through an extractor keeps of a set of samples, and the sums from which it is made."""

import torch
from torch import Tensor

from fogda_torch._common.checks import Diverged
from fogda_torch._common.ranks import Ranks
from fogda_torch._common.seeding import CPU

# A plain dict, since it is kept in the cache. Its keys are:
#     mu         (F,) float64, the features' mean
#     sigma      (F, F) float64, their covariance
#     logits     (N, classes), if they were asked for and the extractor has any
#     features   (kept, F), if any are kept
Summary = dict[str, Tensor]


class Sums:
    """One rank's sums over a set, on the CPU. Rows of other ranks' samples stay zero, so the ranks' sums add up.

    Args:
        count: the samples in the whole set.
        feature_size: the features of one sample.
        logit_size: the logits of one sample, if they are to be kept.
        is_kept: for each sample whether its features are kept, if those of any are.
    """

    def __init__(self, count: int, feature_size: int, logit_size: int | None, is_kept: Tensor | None) -> None:
        self._count = count
        self._total = torch.zeros(feature_size, dtype=torch.float64, device=CPU)  # Σ x
        self._outer = torch.zeros(feature_size, feature_size, dtype=torch.float64, device=CPU)  # Σ x xᵀ

        self._logits = None
        if logit_size is not None:
            self._logits = torch.zeros(count, logit_size, dtype=torch.float32, device=CPU)

        self._is_kept = is_kept
        if is_kept is not None:
            self._kept = torch.zeros(int(is_kept.sum()), feature_size, dtype=torch.float32, device=CPU)
            self._row_in_kept = is_kept.cumsum(0) - 1

    def add(self, part: slice, features: Tensor, logits: Tensor | None) -> None:
        """Add what the extractor has made of this part of the set."""
        if self._logits is not None and logits is not None:
            self._logits[part] = logits
        if self._is_kept is not None:
            is_kept = self._is_kept[part]
            rows = self._row_in_kept[part][is_kept]
            self._kept[rows] = features[is_kept].float()
        features = features.double()
        self._total += features.sum(0)
        self._outer.addmm_(features.T, features)

    def mark_as_not_finite(self) -> None:
        """Make `summary` raise in every rank. To raise in this one alone would leave the others waiting."""
        self._total.fill_(torch.nan)

    def summary(self, ranks: Ranks) -> Summary:
        """The summary of the whole set. All ranks must call this, once."""
        total = ranks.sum(self._total)
        outer = ranks.sum(self._outer)
        mu = total / self._count
        sigma = (outer - self._count * mu.outer(mu)) / (self._count - 1)

        summary = {"mu": mu, "sigma": sigma}
        if self._logits is not None:
            summary["logits"] = ranks.sum(self._logits)
        if self._is_kept is not None:
            summary["features"] = ranks.sum(self._kept)
        if not mu.isfinite().all():
            raise Diverged("the samples, or their features, are not finite")
        return summary

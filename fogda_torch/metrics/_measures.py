"""The metrics' formulas, on the features of two sets. torch-fidelity does the arithmetic."""

from collections.abc import Callable

import numpy as np
from torch import Tensor
from torch_fidelity.metric_fid import KEY_METRIC_FID, fid_statistics_to_metric
from torch_fidelity.metric_isc import KEY_METRIC_ISC_MEAN, isc_features_to_metric
from torch_fidelity.metric_kid import KEY_METRIC_KID_MEAN, kid_features_to_metric
from torch_fidelity.metric_prc import KEY_METRIC_PRECISION, KEY_METRIC_RECALL, prc_features_to_metric

from fogda_torch.metrics._summary import Summary
from fogda_torch.metrics._table import IS_SPLITS

# A sample is near a set if it is as close to one of the set's points as that point's third neighbour is.
NEIGHBOURS = 3
_KID_SUBSETS = 100
_KID_SUBSET_SIZE = 1000
_ROWS = 500  # of a matrix of distances that are held at a time


def frechet_distance(fake: Summary, real: Summary) -> float:
    """‖μ₁ − μ₂‖² + tr(Σ₁ + Σ₂ − 2√(Σ₁Σ₂)), from the features' means and covariances (Heusel et al., 2017)."""
    return fid_statistics_to_metric(_moments(fake), _moments(real), verbose=False)[KEY_METRIC_FID]


def _moments(summary: Summary) -> dict[str, np.ndarray]:
    return {"mu": summary["mu"].numpy(), "sigma": summary["sigma"].numpy()}


def inception_score(logits: Tensor) -> float:
    """exp(mean KL(p(y | x) ‖ p(y))), averaged over splits of the samples (Salimans et al., 2016)."""
    return isc_features_to_metric(logits, splits=IS_SPLITS)[KEY_METRIC_ISC_MEAN]


def kid(fake: Tensor, real: Tensor) -> dict[str, float]:
    """The unbiased MMD² with the kernel (⟨x, y⟩/d + 1)³, averaged over subsets (Bińkowski et al., 2018)."""
    size = min(_KID_SUBSET_SIZE, len(fake), len(real))
    # Where a subset is all of both sets, further ones would only repeat it.
    subsets = 1 if len(fake) == len(real) == size else _KID_SUBSETS
    found = kid_features_to_metric(fake, real, kid_subsets=subsets, kid_subset_size=size, verbose=False)
    return {"kid": found[KEY_METRIC_KID_MEAN]}


def precision_recall(fake: Tensor, real: Tensor) -> dict[str, float]:
    """The fractions of fakes near the real set, and of real samples near the fake one (Kynkäänniemi et al., 2019)."""
    found = prc_features_to_metric(
        fake, real, prc_neighborhood=NEIGHBOURS, prc_batch_size=_ROWS, save_cpu_ram=True, verbose=False
    )
    return {"precision": found[KEY_METRIC_PRECISION], "recall": found[KEY_METRIC_RECALL]}


# For each of `EXTRAS`, its function of the fake and the real features.
EXTRA_MEASURES: dict[str, Callable[[Tensor, Tensor], dict[str, float]]] = {
    "kid": kid,
    "precision_recall": precision_recall,
}

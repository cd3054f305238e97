"""What `metrics` offers to the other packages of fogda-torch. It is not public, and may change in any release."""

from typing import TYPE_CHECKING

from fogda_torch._common.lazy import deferred_imports

if TYPE_CHECKING:
    from fogda_torch.metrics._inception import untrained_inception
    from fogda_torch.metrics._kinds import log_scores, score_kinds
    from fogda_torch.metrics._proxy import ProxyClassifier, proxy_from, proxy_weights
    from fogda_torch.metrics._scorer import Scorer, pretrained
    from fogda_torch.metrics._table import (
        EXTRACTORS,
        EXTRAS,
        FEWEST_SAMPLES,
        Score,
        best_scores,
        is_distance,
        lower_is_better,
    )

__getattr__, __dir__ = deferred_imports(__name__)

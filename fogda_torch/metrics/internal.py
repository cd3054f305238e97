"""What `metrics` offers to the other packages of fogda-torch. It is not public, and may change in any release."""

from typing import TYPE_CHECKING

from fogda_torch._common.lazy import deferred_imports

if TYPE_CHECKING:
    from fogda_torch.metrics._dinov2 import check_installed
    from fogda_torch.metrics._extractors import pretrained, untrained
    from fogda_torch.metrics._kinds import log_scores, on_latents, score_kinds
    from fogda_torch.metrics._proxy import proxy_from, proxy_weights
    from fogda_torch.metrics._scorer import Scorer
    from fogda_torch.metrics._table import (
        DOWNLOADED,
        EXTRACTORS,
        EXTRAS,
        MIN_SAMPLES,
        Score,
        best_scores,
        is_distance,
        lower_is_better,
        place_of_metric,
    )

__getattr__, __dir__ = deferred_imports(__name__)

"""What `gan` offers to the other packages of fogda-torch. It is not public, and may change in any release."""

from typing import TYPE_CHECKING

from fogda_torch._common.lazy import deferred_imports

if TYPE_CHECKING:
    from fogda_torch.gan._adversarial import averages_of, kinds_of_weights, start_averaging
    from fogda_torch.gan._augment import AUGMENTATIONS
    from fogda_torch.gan._copies import is_built_in
    from fogda_torch.gan._dcgan import DCDiscriminator, DCGenerator
    from fogda_torch.gan._fits import ranks_of
    from fogda_torch.gan._gan import as_gan, has_thinned_labels, note_batch_size, real_samples, sampler_of, share_labels
    from fogda_torch.gan._images import grid, image_bytes, to_uint8
    from fogda_torch.gan._layers import fast_layout
    from fogda_torch.gan._lightning import environments, pl, warn_if_ambiguous
    from fogda_torch.gan._lightning_internals import set_global_step, stop_broadcasting_sigterm
    from fogda_torch.gan._logging import log_values
    from fogda_torch.gan._losses import LOSSES
    from fogda_torch.gan._monitors import Monitors
    from fogda_torch.gan._objective import checked_scores
    from fogda_torch.gan._ranges import ScoreWatch, as_range, check_reach, check_samples, value_range
    from fogda_torch.gan._sampling import (
        PAPERS_BATCH_SIZE,
        USUAL_RANGE,
        Range,
        Sampler,
        as_latent_dim,
        call_with_labels,
        latent_shape,
        latents,
        rescaled,
    )
    from fogda_torch.gan._schedules import SCHEDULES
    from fogda_torch.gan._scores import described, scales
    from fogda_torch.gan._snapshots import make_snapshot
    from fogda_torch.gan._weights import WEIGHTS

__getattr__, __dir__ = deferred_imports(__name__)

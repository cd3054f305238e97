"""What `data` offers to the other packages of fogda-torch. It is not public, and may change in any release."""

from typing import TYPE_CHECKING

from fogda_torch._common.lazy import deferred_imports

if TYPE_CHECKING:
    from fogda_torch.data._batches import Batches, channels_first
    from fogda_torch.data._cifar10 import cifar10_test_images
    from fogda_torch.data._decoding import Options
    from fogda_torch.data._entry import ImageSet
    from fogda_torch.data._paths import matching_paths
    from fogda_torch.data._sources import SOURCES, load_data
    from fogda_torch.data._store import describe_change, remove_replaced_entries
    from fogda_torch.data._wording import OptionNames, listed

__getattr__, __dir__ = deferred_imports(__name__)

"""What `runs` offers to the other packages of fogda-torch. It is not public, and may change in any release."""

from typing import TYPE_CHECKING

from fogda_torch._common.lazy import deferred_imports

if TYPE_CHECKING:
    from fogda_torch.runs._outputs.rescoring import evaluate
    from fogda_torch.runs._outputs.samples import Samples
    from fogda_torch.runs._parts.assembly import assemble, check_names
    from fogda_torch.runs._parts.trainer import build_trainer, trainer_key_error
    from fogda_torch.runs._settings import changes, recipes
    from fogda_torch.runs._settings.migration import with_added_settings
    from fogda_torch.runs._settings.option_names import DATA_SETTINGS
    from fogda_torch.runs._settings.schema import Settings, flattened, unknown_setting
    from fogda_torch.runs._stored.folder import SET_ASIDE, RunFolder
    from fogda_torch.runs._stored.saved import SavedRun, read_checkpoint
    from fogda_torch.runs._training import slurm
    from fogda_torch.runs._training.run import Outcome, train
    from fogda_torch.runs._training.signals import Stopped

__getattr__, __dir__ = deferred_imports(__name__)

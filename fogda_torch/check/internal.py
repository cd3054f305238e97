"""What `check` offers to the other packages of fogda-torch. It is not public, and may change in any release."""

from typing import TYPE_CHECKING

from fogda_torch._common.lazy import deferred_imports

if TYPE_CHECKING:
    from fogda_torch.check._checks import run_checks
    from fogda_torch.check._results import Finding

__getattr__, __dir__ = deferred_imports(__name__)

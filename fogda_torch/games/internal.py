"""What `games` offers to the other packages of fogda-torch. It is not public, and may change in any release."""

from typing import TYPE_CHECKING

from fogda_torch._common.lazy import deferred_imports

if TYPE_CHECKING:
    from fogda_torch.games._files.limits import LABELS, MAX_BYTES, MAX_PAYOFFS
    from fogda_torch.games._files.payoff_file import read_payoffs

__getattr__, __dir__ = deferred_imports(__name__)

"""Optimizers for min-max training.

Read `_update.py` first: it is the paper's Algorithm 1. docs/architecture.md follows one step, and says why each of the
other files exists.
"""

from fogda_torch.optim._extra import ExtraAdam
from fogda_torch.optim._fogda import FOGDAVI
from fogda_torch.optim._lookahead import LookaheadMinmax
from fogda_torch.optim._optimistic import OptimisticAdam

__all__ = ["FOGDAVI", "ExtraAdam", "LookaheadMinmax", "OptimisticAdam"]

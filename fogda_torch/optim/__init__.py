"""Optimizers for min-max training."""

from fogda_torch.optim._extra import ExtraAdam
from fogda_torch.optim._fogda import FOGDAVI
from fogda_torch.optim._lookahead import LookaheadMinmax
from fogda_torch.optim._optimistic import OptimisticAdam

__all__ = ["FOGDAVI", "ExtraAdam", "LookaheadMinmax", "OptimisticAdam"]

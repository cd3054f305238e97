"""Solvers for monotone variational inequalities and saddle points, and measures of a point's error."""

from fogda_torch._common.lazy import exports
from fogda_torch.vi._measures import natural_residual, restricted_gap, tangent_residual
from fogda_torch.vi._saddle import SaddleResult, saddle
from fogda_torch.vi._solve import Result, solve

# Released names. Their home is `fogda_torch.games`, which is built on this package.
_GAMES = ("GameSolution", "MatrixGame")

__all__ = [
    "Result",
    "SaddleResult",
    "natural_residual",
    "restricted_gap",
    "saddle",
    "solve",
    "tangent_residual",
    *_GAMES,
]

__getattr__, __dir__ = exports(__name__, dict.fromkeys(_GAMES, "..games"))

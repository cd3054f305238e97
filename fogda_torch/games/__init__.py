"""Two-player zero-sum games that are given by a matrix of payoffs, and a fast solver for them."""

from typing import TYPE_CHECKING

from fogda_torch._common.lazy import exports

if TYPE_CHECKING:
    from fogda_torch.games._game import GameSolution, MatrixGame

__all__ = ["GameSolution", "MatrixGame"]

__getattr__, __dir__ = exports(__name__, dict.fromkeys(__all__, "._game"))

"""The order of the game solver's stages. A dearer one is tried once the cheaper ones have cost about as much."""

import math
from collections.abc import Iterator
from itertools import islice

import torch
from torch import Tensor

from fogda_torch.games._solver import highs, tableau
from fogda_torch.games._solver.bounds import Bounds
from fogda_torch.games._solver.newton import interior_point, solve_on_support
from fogda_torch.games._solver.primal_dual import BLOCK, primal_dual

METHODS = ("pdhg", "interior_point", "highs")
# Actions of both players up to which a tableau is the fastest.
_FEW = 64
# Payoffs up to which HiGHS is, and up to which a factorisation costs little more than a product.
_TINY, _SMALL = 80**2, 400**2
_SPARSE = 3  # payoffs that are not zero, for each action


class Search:
    """Attributes:
    used: the stages that have run.
    """

    def __init__(self, bounds: Bounds, method: str | None, max_iter: int) -> None:
        self._bounds, self._method, self._max_iter = bounds, method, max_iter
        self.factorizations = 0
        self.used: list[str] = []

    def iterations(self) -> Iterator[None]:
        bounds, A, method = self._bounds, self._bounds.A, self._method
        # A saddle point in pure strategies, as every game with one row or column has.
        pure_x, pure_y = torch.zeros_like(bounds.x), torch.zeros_like(bounds.y)
        pure_x[A.amax(1).argmin()] = pure_y[A.amin(0).argmax()] = 1
        bounds.offer(pure_x, pure_y)
        if bounds.done:
            return
        if method is None and sum(A.shape) <= _FEW:
            self.used.append("tableau")
            tableau.pivot(bounds, self._max_iter)
            if bounds.done:
                return
        is_sparse = bool(A.count_nonzero() <= _SPARSE * sum(A.shape))
        if method == "highs" or (method is None and (A.numel() <= _TINY or is_sparse) and highs.is_installed()):
            self.used.append("highs")
            if highs.simplex(bounds, self._max_iter, is_sparse and A.numel() > _TINY) and not bounds.done:
                self._polish(bounds.x, bounds.y)
            if method or bounds.done:
                return
        if method == "pdhg":
            yield from self._first_order(1000 + 2 * min(A.shape))
        elif method is None and A.numel() > _SMALL:
            # About what the interior-point method would cost.
            yield from self._first_order(min(A.shape) * 3 // (5 if min(A.shape) < 800 else 2))
        if not bounds.done and not bounds.at_rounding:
            yield from self._interior_point()

    def _first_order(self, most: int) -> Iterator[None]:
        self.used.append("pdhg")
        bounds, next_solve, before = self._bounds, 0, None
        for x, y in islice(primal_dual(bounds), math.ceil(most / BLOCK)):
            yield from [None] * BLOCK
            support = torch.cat([x, y]) > 0
            settled = before is not None and torch.equal(support, before)
            # In a small game one more solve costs nothing, and turns 0.3333332 into 1/3.
            if (bounds.done and min(bounds.A.shape) <= 100) or (settled and bounds.operator_calls >= next_solve):
                self._polish(x, y)
                next_solve = bounds.operator_calls * 5 // 4
            if bounds.done or bounds.at_rounding:
                return
            before = support

    def _interior_point(self) -> Iterator[None]:
        self.used.append("interior_point")
        x, y = self._bounds.x, self._bounds.y
        for x, y in interior_point(self._bounds):  # noqa: B007
            self.factorizations += 1
            yield
            if self._bounds.done:
                break
        self._polish(x, y)

    def _polish(self, x: Tensor, y: Tensor) -> None:
        # The solve is cubic in the supports; a degenerate game may keep far more actions in play than it needs.
        if x.any() and y.any() and max(x.count_nonzero(), y.count_nonzero()) <= 2 * min(len(x), len(y)) + 500:
            self.factorizations += 1
            solve_on_support(self._bounds, x, y)

"""The order of the game solver's stages. A more expensive one is tried once the cheaper ones have cost as much."""

import math
from collections.abc import Iterator
from itertools import islice, repeat

import torch
from torch import Tensor

from fogda_torch.games._solver import highs, tableau
from fogda_torch.games._solver.bounds import Bounds
from fogda_torch.games._solver.interior_point import interior_point
from fogda_torch.games._solver.primal_dual import BLOCK, primal_dual
from fogda_torch.games._solver.support import solve_on_support

METHODS = ("pdhg", "interior_point", "highs")

_TABLEAU_ACTIONS = 64  # of both players, up to which a tableau is the fastest
_HIGHS_PAYOFFS = 80**2  # up to which HiGHS is
_INTERIOR_POINT_PAYOFFS = 400**2  # up to which a factorisation costs little more than a product
_SPARSE_PAYOFFS = 3  # that are not zero, for each action, up to which a game is sparse
_FREE_POLISH_ACTIONS = 100  # of the player with fewer, up to which a solve on the support costs nothing
_SPARE_ACTIONS = 500  # beyond twice what an equilibrium needs, up to which such a solve is tried


class Search:
    """The search for one game's equilibrium.

    Attributes:
        bounds: the best strategies that it has found.
        stages: the names of those that have run.
        factorizations: solves on the support and interior-point iterations.
    """

    def __init__(self, A: Tensor, tol: float, max_iter: int, method: str | None) -> None:
        self._max_iter = max_iter
        self._method = method
        self.stages: list[str] = []
        self.factorizations = 0

        # The stages need payoffs in [−1, 1]. Halving first keeps the largest floats from overflowing.
        extremes = A.aminmax()
        low = extremes.min.item()
        high = extremes.max.item()
        half_span = (high / 2 - low / 2) or 1.0
        # A shift would cost small entries their digits beside large ones, so it is made only where needed.
        has_one_sign = low > 0 or high < 0
        shift = low / 2 + high / 2 if has_one_sign else 0.0
        self._scale = max(high - shift, shift - low) or 1.0
        # The margin of 1% covers the rounding between this matrix and the caller's.
        target = 0.99 * tol * min(1, 2 * half_span) / self._scale
        self.bounds = Bounds((A - shift).div_(self._scale), target)

    @property
    def gap(self) -> float:
        """The gap so far, in the caller's units."""
        return self.bounds.gap * self._scale

    def iterations(self) -> Iterator[None]:
        """Run the stages, and yield after each iteration of those that are ours."""
        return islice(self._all_stages(), self._max_iter)

    def _all_stages(self) -> Iterator[None]:
        bounds = self.bounds
        is_automatic = self._method is None

        self._try_pure_strategies()
        if bounds.is_solved:
            return

        if is_automatic and sum(bounds.A.shape) <= _TABLEAU_ACTIONS:
            self.stages.append("tableau")
            tableau.simplex_method(bounds, self._max_iter)
            if bounds.is_solved:
                return

        if self._method == "highs":
            self._highs()
            return
        if is_automatic and self._suits_highs():
            self._highs()
            if bounds.is_solved:
                return

        if self._method == "pdhg" or (is_automatic and bounds.A.numel() > _INTERIOR_POINT_PAYOFFS):
            yield from self._first_order()

        if not bounds.is_solved and not bounds.is_at_rounding:
            yield from self._interior_point()

    def _try_pure_strategies(self) -> None:
        """Offer each player's safest action. That solves a game with a saddle point, as with one row or column."""
        A = self.bounds.A
        x = torch.zeros_like(self.bounds.x)
        y = torch.zeros_like(self.bounds.y)
        x[A.amax(1).argmin()] = 1
        y[A.amin(0).argmax()] = 1
        self.bounds.offer(x, y)

    def _is_large_and_sparse(self) -> bool:
        A = self.bounds.A
        return A.numel() > _HIGHS_PAYOFFS and bool(A.count_nonzero() <= _SPARSE_PAYOFFS * sum(A.shape))

    def _suits_highs(self) -> bool:
        is_small = self.bounds.A.numel() <= _HIGHS_PAYOFFS
        return (is_small or self._is_large_and_sparse()) and highs.is_installed()

    def _highs(self) -> None:
        self.stages.append("highs")
        bounds = self.bounds
        has_found_one = highs.dual_simplex(bounds, self._max_iter, is_sparse=self._is_large_and_sparse())
        if has_found_one and not bounds.is_solved:
            self._polish(bounds.x, bounds.y)

    def _first_order_iterations(self) -> int:
        """How many PDHG gets: about what the interior-point method would cost, or more if it was asked for."""
        actions = min(self.bounds.A.shape)
        if self._method == "pdhg":
            return 1000 + 2 * actions
        if actions < 800:
            return actions * 3 // 5
        return actions * 3 // 2

    def _first_order(self) -> Iterator[None]:
        self.stages.append("pdhg")
        bounds = self.bounds
        blocks = math.ceil(self._first_order_iterations() / BLOCK)
        is_polish_free = min(bounds.A.shape) <= _FREE_POLISH_ACTIONS
        next_polish_at = 0  # in operator calls
        previous_support = None
        for x, y in islice(primal_dual(bounds), blocks):
            yield from repeat(None, BLOCK)
            support = torch.cat([x, y]) > 0
            has_settled = previous_support is not None and torch.equal(support, previous_support)
            may_finish_early = has_settled and bounds.operator_calls >= next_polish_at
            # Even a solved game gains from it: 0.3333332 becomes 1/3.
            if may_finish_early or (bounds.is_solved and is_polish_free):
                self._polish(x, y)
                next_polish_at = bounds.operator_calls * 5 // 4
            if bounds.is_solved or bounds.is_at_rounding:
                return
            previous_support = support

    def _interior_point(self) -> Iterator[None]:
        self.stages.append("interior_point")
        latest = (self.bounds.x, self.bounds.y)
        for strategies in interior_point(self.bounds):
            latest = strategies
            self.factorizations += 1
            yield
            if self.bounds.is_solved:
                break
        self._polish(*latest)

    def _polish(self, x: Tensor, y: Tensor) -> None:
        """Solve on the support of x and y, unless it is empty or too large."""
        if not x.any() or not y.any():
            return
        # The solve is cubic in the supports; a degenerate game may keep far more actions in play than it needs.
        in_play = max(x.count_nonzero(), y.count_nonzero())
        needed = min(len(x), len(y))
        if in_play <= 2 * needed + _SPARE_ACTIONS:
            self.factorizations += 1
            solve_on_support(self.bounds, x, y)

"""Two-player zero-sum games in mixed strategies."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fogda_torch._checks import InputError, number, whole
from fogda_torch.constraints import Product, Simplex
from fogda_torch.games._bounds import Bounds
from fogda_torch.games._newton import interior_point, solve_on_support
from fogda_torch.games._primal_dual import BLOCK, primal_dual
from fogda_torch.vi._progress import Progress


@dataclass(frozen=True)
class GameSolution:
    """What `MatrixGame.solve` returns.

    Attributes:
        x, y: the strategies of the row and the column player, in float64.
        value: xᵀAy. The game's value lies within `gap` of it.
        gap: max(Aᵀx) − min(Ay), computed in float64 on the caller's matrix.
        converged: whether `gap` is at most `tol`.
        operator_calls: products with A and Aᵀ, a pair counted as one.
        factorizations: solves on the support and interior-point iterations.
    """

    x: Tensor
    y: Tensor
    value: float
    gap: float
    converged: bool
    operator_calls: int
    factorizations: int


class MatrixGame:
    """The game in which the row player x minimises xᵀAy, and the column player y maximises it.

    Args:
        A: a tensor, an array or nested lists. A tensor's game is solved on its device.

    Attributes:
        constraint: the two simplices, for `fogda_torch.solve` together with `operator`.

    Example:
        >>> solution = MatrixGame([[2, -1], [-1, 1]]).solve()
        >>> round(solution.value, 6), solution.x.round(decimals=6).tolist()
        (0.2, [0.4, 0.6])
    """

    def __init__(self, A: Any) -> None:
        self._A = _matrix(A)
        self.constraint = Product([Simplex(), Simplex()], sizes=self._A.shape)

    def operator(self, z: Tensor) -> Tensor:
        """F(x, y) = (Ay, −Aᵀx) for z = (x, y), as in the paper. Its Lipschitz constant is ‖A‖₂."""
        x, y = z.to(self._A).split(list(self._A.shape))
        return torch.cat([self._A @ y, -x @ self._A]).to(z)

    def gap(self, x: Any, y: Any) -> float:
        """The duality gap max(Aᵀx) − min(Ay): what the two players could gain by their best replies."""
        x, y = (torch.as_tensor(v, dtype=torch.float64, device=self._A.device) for v in (x, y))
        for name, v, size in zip("xy", (x, y), self._A.shape):
            if v.shape != (size,) or not (v.min() >= -1e-5 and abs(v.sum() - 1) <= 1e-4):
                raise InputError(f"{name} must be {size} probabilities that add up to 1")
        return max(((x @ self._A).max() - (self._A @ y).min()).item(), 0.0)

    def solve(self, tol: float = 1e-6, max_iter: int = 100_000, *, progress: bool | None = None) -> GameSolution:
        """Find strategies whose duality gap is at most `tol`.

        Args:
            tol: in the units of A. If A's entries span less than 1, it is tightened in proportion, since
                any strategies would pass in a game that is small enough.
            max_iter: the most iterations, of all stages together. First-order ones come in blocks of 20.
            progress: show a progress line. By default it appears after three seconds.
        """
        tol, max_iter = number("tol", tol, least=0), whole("max_iter", max_iter, least=0)
        low, high = (end.item() for end in self._A.aminmax())
        half_span = high / 2 - low / 2 or 1.0
        # A shift would cost small entries their digits beside large ones, so it is made only where needed.
        shift = low / 2 + high / 2 if low > 0 or high < 0 else 0.0
        scale = max(high - shift, shift - low) or 1.0
        # The margin covers the rounding between this matrix and the caller's.
        target = 0.99 * tol * min(1, 2 * half_span) / scale
        bounds = Bounds((self._A - shift).div_(scale), target)

        search = _Search(bounds)
        with Progress(progress) as line:
            for _ in islice(search.iterations(), max_iter):
                line.update(f"game: {bounds.operator_calls:,} operator calls, gap {bounds.gap * scale:.2e}")
        x, y = bounds.x, bounds.y
        gap, value = self.gap(x, y), (x @ self._A @ y).item()
        return GameSolution(x, y, value, gap, gap <= tol, bounds.operator_calls, search.factorizations)


class _Search:
    """The order of the stages. A dearer one is tried once the cheaper ones have cost about as much."""

    def __init__(self, bounds: Bounds) -> None:
        self._bounds, self.factorizations = bounds, 0

    def iterations(self) -> Iterator[None]:
        bounds, A = self._bounds, self._bounds.A
        # A saddle point in pure strategies, as every game with one row or column has.
        pure_x, pure_y = torch.zeros_like(bounds.x), torch.zeros_like(bounds.y)
        pure_x[A.amax(1).argmin()] = pure_y[A.amin(0).argmax()] = 1
        bounds.offer(pure_x, pure_y)
        if bounds.done:
            return

        small = min(A.shape)
        next_solve, before = 0, None
        for x, y in islice(primal_dual(bounds), (1000 + 2 * small) // BLOCK):
            yield from [None] * BLOCK
            support = torch.cat([x, y]) > 0
            settled = before is not None and torch.equal(support, before)
            # In a small game one more solve costs nothing, and turns 0.3333332 into 1/3.
            if (bounds.done and small <= 100) or (settled and bounds.operator_calls >= next_solve):
                self._polish(x, y)
                next_solve = bounds.operator_calls * 5 // 4
            if bounds.done or bounds.gap < 4 * math.ulp(max(abs(bounds.upper), abs(bounds.lower))):
                return
            before = support

        for x, y in interior_point(bounds):  # noqa: B007
            self.factorizations += 1
            yield
            if bounds.done:
                break
        self._polish(x, y)

    def _polish(self, x: Tensor, y: Tensor) -> None:
        # The solve is cubic in the supports; a degenerate game may keep far more actions in play than it needs.
        if x.any() and y.any() and max(x.count_nonzero(), y.count_nonzero()) <= 2 * min(len(x), len(y)) + 500:
            self.factorizations += 1
            solve_on_support(self._bounds, x, y)


def _matrix(A: Any) -> Tensor:
    wanted = "the payoffs must be a matrix of real numbers, with rows of equal length"
    if not isinstance(A, Tensor):
        try:
            if np.iscomplexobj(A):
                raise TypeError("it is complex")
            A = torch.from_numpy(np.array(A, dtype=np.float64, order="C"))
        except (TypeError, ValueError) as error:
            raise InputError(f"{wanted} ({error})") from None
    if A.ndim != 2 or A.numel() == 0 or A.is_complex():
        raise InputError(f"{wanted}; got {A.dtype} of shape {tuple(A.shape)}")
    A = A.detach().to_dense().to("cpu" if A.is_mps else A.device).to(torch.float64, copy=True)
    if not (finite := A.isfinite()).all():
        row, column = (~finite).nonzero()[0].tolist()
        raise InputError(
            f"the payoff in row {row + 1}, column {column + 1} is {A[row, column].item()}; it must be finite"
        )
    return A

"""Two-player zero-sum games in mixed strategies."""

import warnings
from dataclasses import dataclass
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from fogda_torch._common.checks import InputError, number, one_of, whole
from fogda_torch._common.tensors import as_tensor
from fogda_torch.constraints import Product, Simplex
from fogda_torch.games._solver import highs
from fogda_torch.games._solver.bounds import Bounds
from fogda_torch.games._solver.search import METHODS, Search
from fogda_torch.vi.internal import Progress, moved_like


@dataclass(frozen=True)
class GameSolution:
    """What `MatrixGame.solve` returns. For a batch, `value`, `gap` and `converged` are tensors of its shape.

    Attributes:
        x, y: the strategies of the row and the column player, in float64.
        value: xᵀAy. The game's value lies within `gap` of it.
        gap: max(Aᵀx) − min(Ay), computed in float64 on the caller's matrix.
        converged: whether `gap` is at most `tol`.
        operator_calls: products with A and Aᵀ, a pair counted as one.
        factorizations: solves on the support and interior-point iterations.
        message: why the solve ended.
        method: the stages that ran, such as `highs` or `pdhg+interior_point`; empty for a pure saddle point.
    """

    x: Tensor
    y: Tensor
    value: Any
    gap: Any
    converged: Any
    operator_calls: int
    factorizations: int
    message: str = "converged"
    method: str = ""


class MatrixGame:
    """The game in which the row player x minimises xᵀAy, and the column player y maximises it.

    Args:
        A: a tensor, an array, a sparse matrix, a table or nested lists; (..., m, n) is a batch of games. A
            tensor's game is solved on its device.

    Attributes:
        constraint: the two simplices, for `fogda_torch.solve` together with `operator`.

    Examples:
        >>> solution = MatrixGame([[2, -1], [-1, 1]]).solve()
        >>> round(solution.value, 6), solution.x.round(decimals=6).tolist()
        (0.2, [0.4, 0.6])
    """

    def __init__(self, A: Any) -> None:
        wanted = "the payoffs must be a matrix of real numbers, with rows of equal length"
        given = as_tensor(A, wanted)
        if given.ndim < 2 or given.numel() == 0 or given.is_complex():
            raise InputError(f"{wanted}; got {given.dtype} of shape {tuple(given.shape)}")
        self._form = given.device, given.dtype if given.is_floating_point() else torch.float64
        self._tracked = given.to("cpu" if given.is_mps else given.device).to(torch.float64, copy=given is A)
        self._A = self._tracked.detach()
        if not (finite := self._A.isfinite()).all():
            *game, row, column = place = tuple((~finite).nonzero()[0].tolist())
            where = f"row {row + 1}, column {column + 1}" + (f" of game {game}" if game else "")
            raise InputError(f"the payoff in {where} is {self._A[place].item()}; it must be finite")
        self.constraint = Product([Simplex(), Simplex()], sizes=self._A.shape[-2:])

    def operator(self, z: Tensor) -> Tensor:
        """F(x, y) = (Ay, −Aᵀx) for z = (x, y), as in the paper. Its Lipschitz constant is ‖A‖₂."""
        x, y = moved_like(z, self._A).split(list(self._A.shape[-2:]), -1)
        costs, gains = self._replies(x, y)
        return moved_like(torch.cat([costs, -gains], -1), z)

    def gap(self, x: Any, y: Any) -> Any:
        """The duality gap max(Aᵀx) − min(Ay): what the two players could gain by their best replies."""
        x, y = (as_tensor(v, "a strategy must hold real numbers").to(self._A.device).double() for v in (x, y))
        for name, v, size in zip("xy", (x, y), self._A.shape[-2:]):
            if v.shape != (*self._A.shape[:-2], size) or not (v.min() >= -1e-5 and (v.sum(-1) - 1).abs().max() <= 1e-4):
                raise InputError(
                    f"{name} must be {size} probabilities that add up to 1" + ", for each game" * (self._A.ndim > 2)
                )
        costs, gains = self._replies(x, y)
        gap = (gains.amax(-1) - costs.amin(-1)).clamp(min=0)
        return gap if gap.ndim else gap.item()

    def solve(
        self, tol: float = 1e-6, max_iter: int = 100_000, *, method: str | None = None, progress: bool | None = None
    ) -> GameSolution:
        """Find strategies whose duality gap is at most `tol`.

        Args:
            tol: in the units of A. If A's entries span less than 1, it is tightened in proportion, since
                any strategies would pass in a game that is small enough.
            max_iter: the most iterations, of all stages together. First-order ones come in blocks of 20.
            method: `pdhg` or `interior_point`, the stage of ours to start with, or `highs`; by default the fastest.
            progress: show a progress line. By default it appears after three seconds.
        """
        tol, max_iter = number("tol", tol, least=0), whole("max_iter", max_iter, least=0)
        if method is not None and one_of("method", method, METHODS) == "highs" and not highs.is_installed():
            raise InputError("method highs needs SciPy; install it with: pip install scipy")
        with Progress(progress) as line:
            found = [_searched(A, tol, max_iter, method, line) for A in self._A.reshape(-1, *self._A.shape[-2:])]
        x, y = (torch.stack([getattr(b, name) for b, _ in found]).view(*self._A.shape[:-2], -1) for name in "xy")
        gap, value = self.gap(x, y), _payoff(x, self._tracked, y)
        return GameSolution(
            x,
            y,
            value if value.ndim else value.item(),
            gap,
            gap <= tol,
            sum(bounds.operator_calls for bounds, _ in found),
            sum(search.factorizations for _, search in found),
            self._message(gap.max().item() if isinstance(gap, Tensor) else gap, tol, max_iter),
            "+".join(dict.fromkeys(stage for _, search in found for stage in search.used)),
        )

    def value(self, tol: float = 1e-6, **options: Any) -> Tensor:
        """The game's value as a tensor like A, whose gradient with respect to A is x·yᵀ. It takes `solve`'s arguments.

        Examples:
            >>> A = torch.tensor([[2.0, -1.0], [-1.0, 1.0]], requires_grad=True)
            >>> MatrixGame(A).value().backward()
            >>> A.grad
            tensor([[0.1600, 0.2400],
                    [0.2400, 0.3600]])
        """
        solution = self.solve(tol, **options)
        if solution.message != "converged":
            warnings.warn(solution.message, RuntimeWarning, stacklevel=2)
        return _payoff(solution.x, self._tracked, solution.y).to(self._form[1]).to(self._form[0])

    def _replies(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        if self._A.ndim == 2 == x.ndim + 1:
            return self._A @ y, x @ self._A
        return (self._A @ y[..., None])[..., 0], (x[..., None, :] @ self._A)[..., 0, :]

    def _message(self, gap: float, tol: float, max_iter: int) -> str:
        if gap <= tol:
            return "converged"
        largest = self._A.abs().max().item()
        if gap <= 16 * torch.finfo(torch.float64).eps * largest * max(self._A.shape[-2:]) ** 0.5:
            return f"tol={tol:g} is below the rounding of payoffs as large as {largest:.3g}; raise it to {2 * gap:.1g}"
        return f"the gap stayed at {gap:.2g}, above tol={tol:g}, within max_iter={max_iter}"


def _searched(A: Tensor, tol: float, max_iter: int, method: str | None, line: Progress) -> tuple[Bounds, Search]:
    low, high = (end.item() for end in A.aminmax())
    half_span = high / 2 - low / 2 or 1.0
    # A shift would cost small entries their digits beside large ones, so it is made only where needed.
    shift = low / 2 + high / 2 if low > 0 or high < 0 else 0.0
    scale = max(high - shift, shift - low) or 1.0
    # The margin covers the rounding between this matrix and the caller's.
    bounds = Bounds((A - shift).div_(scale), 0.99 * tol * min(1, 2 * half_span) / scale)
    search = Search(bounds, method, max_iter)
    for _ in islice(search.iterations(), max_iter):
        line.update(f"game: {bounds.operator_calls:,} operator calls, gap {bounds.gap * scale:.2e}")
    return bounds, search


def _payoff(x: Tensor, A: Tensor, y: Tensor) -> Tensor:
    return (x[..., None, :] @ A @ y[..., None])[..., 0, 0]

"""Two-player zero-sum games in mixed strategies."""

from __future__ import annotations  # so that `help` shows the types by their short names

import warnings
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from fogda_torch._common.checks import InputError, SolverWarning, number, one_of, whole
from fogda_torch._common.tensors import as_tensor
from fogda_torch.constraints import Product, Simplex
from fogda_torch.constraints.internal import Numbers
from fogda_torch.games._solver import highs
from fogda_torch.games._solver.search import METHODS, Search
from fogda_torch.vi.internal import Progress, moved_like

# What `gap` lets pass as a strategy. It allows for one that was computed in float32.
_MIN_PROBABILITY = -1e-5
_MAX_ERROR_OF_SUM = 1e-4


class SparseMatrix(Protocol):
    """A sparse matrix or array of SciPy's."""

    def toarray(self) -> np.ndarray: ...


@dataclass(frozen=True)
class GameSolution:
    """The strategies that `MatrixGame.solve` has found, and how near they are to an equilibrium.

        min(Ay) ≤ the game's value ≤ max(Aᵀx)

    For a batch of games, `value`, `gap` and `converged` are tensors of the batch's shape, and the counts are totals.

    Attributes:
        x: the row player's probabilities, in float64, with shape (..., m).
        y: the column player's probabilities, in float64, with shape (..., n).
        value: xᵀAy. The game's value lies within `gap` of it. For one game it is a float, and for a batch it carries
            a gradient for A.
        gap: the duality gap max(Aᵀx) − min(Ay), computed in float64 on the caller's matrix.
        converged: whether `gap` is at most `tol`.
        operator_calls: the products with A and Aᵀ, a pair counted as one.
        factorizations: the interior-point iterations, and the linear solves on the support.
        message: `"converged"`, or why the gap stayed above `tol`.
        method: the stages that ran, such as `tableau` or `pdhg+interior_point`. It is empty if none was needed, as
            for a saddle point in pure strategies.

    Examples:
        >>> from fogda_torch import MatrixGame
        >>> solution = MatrixGame([[3, 5], [1, 2]]).solve()
        >>> solution.x.tolist(), solution.y.tolist()
        ([0.0, 1.0], [0.0, 1.0])
        >>> solution.value, solution.gap, solution.converged
        (2.0, 0.0, True)
    """

    x: Tensor
    y: Tensor
    value: float | Tensor
    gap: float | Tensor
    converged: bool | Tensor
    operator_calls: int
    factorizations: int
    message: str = "converged"
    method: str = ""


class MatrixGame:
    """A zero-sum game in which the row player minimises the payoff, and the column player maximises it.

        min over x of max over y of xᵀAy, where x and y are probability vectors

    This is the paper's convention. For the textbook's, in which the row player maximises, pass −A.

    Args:
        A: the m × n payoffs, as a tensor, an array, a sparse matrix, a pandas table or nested lists. The shape
            (..., m, n) is a batch of games. A tensor's game is solved on its device, or on the CPU if that is one of
            Apple's GPUs, which have no float64.

    Attributes:
        constraint: the product of the two simplices. Together with `operator`, it states the game for
            `fogda_torch.solve`.

    Raises:
        ValueError: if A is not a matrix of finite real numbers.

    Examples:
        >>> from fogda_torch import MatrixGame
        >>> solution = MatrixGame([[2, -1], [-1, 1]]).solve()
        >>> round(solution.value, 6), solution.x.round(decimals=6).tolist()
        (0.2, [0.4, 0.6])

    References:
        Von Neumann, Zur Theorie der Gesellschaftsspiele, Mathematische Annalen 100, 1928.
    """

    def __init__(self, A: Numbers | SparseMatrix) -> None:
        wanted = "the payoffs must be a matrix of real numbers, with rows of equal length"
        given = as_tensor(A, wanted)
        if given.ndim < 2 or given.numel() == 0 or given.is_complex():
            raise InputError(f"{wanted}; got {given.dtype} of shape {tuple(given.shape)}")

        value_dtype = given.dtype if given.is_floating_point() else torch.float64
        self._form = (given.device, value_dtype)  # of the tensor that `value` returns
        device = "cpu" if given.is_mps else given.device
        # The copy keeps later edits of the caller's tensor out of the game.
        self._tracked = given.to(device).to(torch.float64, copy=given is A)  # with autograd's graph
        self._A = self._tracked.detach()
        _check_finite(self._A)
        self.constraint = Product([Simplex(), Simplex()], sizes=self._A.shape[-2:])

    def operator(self, z: Tensor) -> Tensor:
        """The game's monotone operator, as in the paper. Its Lipschitz constant is ‖A‖₂.

            F(x, y) = (Ay, −Aᵀx)

        Args:
            z: x and then y, along a last dimension of length m + n.

        Returns:
            F(z), with the dtype and device of `z`.

        Examples:
            >>> from fogda_torch import MatrixGame, solve
            >>> game = MatrixGame([[2, -1], [-1, 1]])
            >>> result = solve(game.operator, [1.0, 0.0, 1.0, 0.0], game.constraint)
            >>> result.z.round(decimals=4).tolist()
            [0.4, 0.6, 0.4, 0.6]
        """
        x, y = moved_like(z, self._A).split(list(self._A.shape[-2:]), -1)
        row_costs, column_gains = self._payoffs_of_actions(x, y)
        return moved_like(torch.cat([row_costs, -column_gains], -1), z)

    def gap(self, x: Numbers, y: Numbers) -> float | Tensor:
        """The duality gap of two strategies: what the players together could gain by their best responses.

            max(Aᵀx) − min(Ay)

        Args:
            x: the row player's probabilities, with shape (..., m).
            y: the column player's probabilities, with shape (..., n).

        Returns:
            The gap, which is 0 at an equilibrium. For one game it is a float, and for a batch a tensor.

        Raises:
            ValueError: if a strategy has the wrong shape, or its entries are not probabilities that add up to 1.

        Examples:
            >>> from fogda_torch import MatrixGame
            >>> MatrixGame([[1, -1], [-1, 1]]).gap([1, 0], [0.5, 0.5])
            1.0
        """
        m, n = self._A.shape[-2:]
        row_strategy = self._checked_strategy("x", x, m)
        column_strategy = self._checked_strategy("y", y, n)
        row_costs, column_gains = self._payoffs_of_actions(row_strategy, column_strategy)
        gaps = (column_gains.amax(-1) - row_costs.amin(-1)).clamp(min=0)
        return _number_if_single(gaps)

    def solve(
        self, tol: float = 1e-6, max_iter: int = 100_000, *, method: str | None = None, progress: bool | None = None
    ) -> GameSolution:
        """Find strategies whose duality gap is at most `tol`.

        This is built for speed, and is not fOGDA-VI. Small or sparse games go to the simplex method, large ones to
        restarted PDHG, and all that is left to an interior-point method. The games of a batch are solved one after
        another.

        Args:
            tol: the gap to reach, in the units of A. If A's entries span less than 1, it is tightened in proportion,
                since any strategies would pass in a game that is small enough.
            max_iter: the most iterations for each game, of all stages together. Those of PDHG come in blocks of 20.
            method: `"pdhg"` or `"interior_point"` to start with that stage, or `"highs"` for SciPy's dual simplex
                method. By default the fastest is chosen.
            progress: whether to show a progress line. By default it appears after three seconds.

        Returns:
            A `GameSolution`. Check its `converged`.

        Raises:
            ValueError: for a bad argument, or for `method="highs"` without SciPy.

        Examples:
            >>> from fogda_torch import MatrixGame
            >>> rock_paper_scissors = MatrixGame([[0, 1, -1], [-1, 0, 1], [1, -1, 0]])
            >>> rock_paper_scissors.solve(tol=1e-9).y.round(decimals=4).tolist()
            [0.3333, 0.3333, 0.3333]

        References:
            Lu and Yang, Restarted Halpern PDHG for Linear Programming, arXiv:2407.16144.

            Mehrotra, On the Implementation of a Primal-Dual Interior Point Method, SIAM J. Optim. 2, 1992.
        """
        tol = number("tol", tol, least=0)
        max_iter = whole("max_iter", max_iter, least=0)
        if method is not None:
            one_of("method", method, METHODS)
        if method == "highs" and not highs.is_installed():
            raise InputError("method highs needs SciPy; install it with: pip install scipy")

        *batch_shape, m, n = self._A.shape
        searches = []
        with Progress(progress) as line:
            for A in self._A.reshape(-1, m, n):
                search = Search(A, tol, max_iter, method)
                for _ in search.iterations():
                    line.update(f"game: {search.bounds.operator_calls:,} operator calls, gap {search.gap:.2e}")
                searches.append(search)

        x = torch.stack([search.bounds.x for search in searches]).view(*batch_shape, m)
        y = torch.stack([search.bounds.y for search in searches]).view(*batch_shape, n)
        gap = self.gap(x, y)
        largest_gap = gap.max().item() if isinstance(gap, Tensor) else gap
        return GameSolution(
            x=x,
            y=y,
            value=_number_if_single(self._expected_payoff(x, y)),
            gap=gap,
            converged=gap <= tol,
            operator_calls=sum(search.bounds.operator_calls for search in searches),
            factorizations=sum(search.factorizations for search in searches),
            message=self._message(largest_gap, tol, max_iter),
            method=_stages_of(searches),
        )

    def value(
        self, tol: float = 1e-6, *, max_iter: int = 100_000, method: str | None = None, progress: bool | None = None
    ) -> Tensor:
        """Solve the game, and give its value as a tensor that autograd can differentiate.

            ∂value/∂A = x·yᵀ

        Where the equilibrium is not unique, the value has a kink, and this is its slope at the one that was found.

        Args:
            tol: the duality gap to reach, as for `solve`.
            max_iter: the most iterations, as for `solve`.
            method: the stage to start with, as for `solve`.
            progress: whether to show a progress line, as for `solve`.

        Returns:
            One value for each game, on A's device. It has A's dtype if that is a floating one, and else float64.

        Raises:
            ValueError: as `solve` does.

        Warns:
            RuntimeWarning: if the gap stays above `tol`.

        Examples:
            >>> from fogda_torch import MatrixGame
            >>> A = torch.tensor([[2.0, -1.0], [-1.0, 1.0]], requires_grad=True)
            >>> MatrixGame(A).value().backward()
            >>> A.grad
            tensor([[0.1600, 0.2400],
                    [0.2400, 0.3600]])
        """
        solution = self.solve(tol, max_iter, method=method, progress=progress)
        if solution.message != "converged":
            warnings.warn(solution.message, SolverWarning, stacklevel=2)
        device, dtype = self._form
        return self._expected_payoff(solution.x, solution.y).to(dtype).to(device)

    def _checked_strategy(self, name: str, given: Numbers, actions: int) -> Tensor:
        strategy = as_tensor(given, "a strategy must hold real numbers").to(self._A.device).double()
        batch_shape = self._A.shape[:-2]
        if strategy.shape != (*batch_shape, actions) or not _are_probabilities(strategy):
            for_each = ", for each game" if batch_shape else ""
            raise InputError(f"{name} must be {actions} probabilities that add up to 1{for_each}")
        return strategy

    def _payoffs_of_actions(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Ay and Aᵀx: what each row and each column pays against the other player's strategy."""
        if self._A.ndim == 2 and x.ndim == 1:
            return self._A @ y, x @ self._A
        row_costs = self._A @ y.unsqueeze(-1)
        column_gains = x.unsqueeze(-2) @ self._A
        return row_costs.squeeze(-1), column_gains.squeeze(-2)

    def _expected_payoff(self, x: Tensor, y: Tensor) -> Tensor:
        """xᵀAy for each game, with a gradient for A."""
        payoffs = x.unsqueeze(-2) @ self._tracked @ y.unsqueeze(-1)
        return payoffs[..., 0, 0]

    def _message(self, gap: float, tol: float, max_iter: int) -> str:
        if gap <= tol:
            return "converged"
        largest = self._A.abs().max().item()
        # The rounding errors in a sum of k terms grow like √k.
        rounding = 16 * torch.finfo(torch.float64).eps * largest * max(self._A.shape[-2:]) ** 0.5
        if gap <= rounding:
            return f"tol={tol:g} is below the rounding error of payoffs up to {largest:.3g}; raise it to {2 * gap:.1g}"
        return f"the gap stayed at {gap:.2g}, above tol={tol:g}, within max_iter={max_iter}"


def _check_finite(A: Tensor) -> None:
    """Refuse the first payoff that is NaN or infinite, by its place."""
    is_finite = A.isfinite()
    if is_finite.all():
        return
    place = tuple((~is_finite).nonzero()[0].tolist())
    *game, row, column = place
    where = f"row {row + 1}, column {column + 1}"
    if game:
        where += f" of game {game}"
    raise InputError(f"the payoff in {where} is {A[place].item()}; it must be finite")


def _are_probabilities(strategy: Tensor) -> bool:
    error_of_sum = (strategy.sum(-1) - 1).abs().max()
    return bool(strategy.min() >= _MIN_PROBABILITY and error_of_sum <= _MAX_ERROR_OF_SUM)


def _number_if_single(figures: Tensor) -> float | Tensor:
    """One game's figure as a float, and a batch's as they are."""
    return figures if figures.ndim else figures.item()


def _stages_of(searches: list[Search]) -> str:
    """The stages that ran for any of the games, each named once."""
    stages: list[str] = []
    for search in searches:
        stages += [stage for stage in search.stages if stage not in stages]
    return "+".join(stages)

"""Mehrotra's predictor-corrector method, for games too ill-conditioned for first-order steps.

An action's slack is how much worse it is than a best response:

    t = Ay − u ≥ 0 for the rows,    s = v − Aᵀx ≥ 0 for the columns.

At an equilibrium, only actions without slack are played. So the method keeps z = (x, y) and slack = (t, s) positive,
and drives their products to zero by Newton's steps. The numbers u and v are eliminated, and never computed.

Reference: Mehrotra, On the Implementation of a Primal-Dual Interior Point Method, SIAM J. Optim. 2, 1992.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from fogda_torch.games._solver.bounds import Bounds

_MAX_ITERATIONS = 60
_CALLS_PER_ITERATION = 3  # products with A and its transpose, beside the factorisation
_WAY_TO_BOUNDARY = 0.995  # the share of it that a step may go
_RIDGE = 1e-14  # relative to the diagonal of the normal equations
_NEGLIGIBLE = 1e-18  # a sum of the products that float64 cannot improve on


class _Point(NamedTuple):
    """Each of the two holds the row player's part, then the column player's."""

    z: Tensor
    slack: Tensor

    def moved(self, direction: "_Point") -> "_Point":
        """The point after a whole step, or after a shorter one that keeps every entry positive."""
        fastest_fall = -torch.minimum(direction.z / self.z, direction.slack / self.slack).min().item()
        length = 1 / max(1.0, fastest_fall / _WAY_TO_BOUNDARY)
        return _Point(self.z + length * direction.z, self.slack + length * direction.slack)


def interior_point(bounds: Bounds) -> Iterator[tuple[Tensor, Tensor]]:
    """After each iteration, offer x and y, and yield them without the actions that seem to be leaving the support."""
    # The normal equations have the size of y, so the players change places if x is the shorter strategy.
    is_swapped = bounds.A.shape[1] > bounds.A.shape[0]
    A = -bounds.A.T if is_swapped else bounds.A
    m, n = A.shape

    def players(z: Tensor) -> tuple[Tensor, Tensor]:
        first, second = z.split([m, n])
        return (second, first) if is_swapped else (first, second)

    uniform = torch.cat([A.new_ones(m) / m, A.new_ones(n) / n])
    # The payoffs lie in [−1, 1], so these slacks are at least 1.
    point = _Point(uniform, _costs(A, uniform) + 2)
    for _ in range(_MAX_ITERATIONS):
        following = _predict_and_correct(A, point)
        if following is None:
            return
        point = following
        z, slack = point
        bounds.operator_calls += _CALLS_PER_ITERATION
        bounds.offer(*players(z))
        yield players(z * (z > slack))
        if not (z * slack).sum() > _NEGLIGIBLE:
            return


def _costs(A: Tensor, z: Tensor) -> Tensor:
    """(Ay, −Aᵀx): what each action costs its player."""
    x, y = z.split(list(A.shape))
    return torch.cat([A @ y, -x @ A])


def _predict_and_correct(A: Tensor, point: _Point) -> _Point | None:
    """The next point, or `None` if rounding has left Newton's equations without a solution."""
    equations = _NewtonEquations(A, point)
    if equations.is_singular:
        return None

    # The predictor aims at products of zero.
    products = point.z * point.slack
    predictor = equations.direction(-products)
    predicted = point.moved(predictor)

    # The less that gains, the more the corrector aims at equal products. It also undoes the predictor's own error.
    mean = products.mean()
    predicted_mean = (predicted.z * predicted.slack).mean()
    aim = mean * (predicted_mean / mean) ** 3
    corrector = equations.direction(aim - products - predictor.z * predictor.slack)
    return point.moved(corrector)


class _NewtonEquations:
    """Newton's equations at one point, reduced to normal equations for the change of y, and factorised."""

    def __init__(self, A: Tensor, point: _Point) -> None:
        self._point = point
        self._sizes = list(A.shape)
        x_ratios, y_ratios = (point.z / point.slack).split(self._sizes)
        self._x_roots = x_ratios.sqrt()
        self._x_shares = x_ratios / x_ratios.sum()
        # Taking out the weighted mean of the rows eliminates u, and keeps Σx as it is.
        self._scaled = (A - self._x_shares @ A).mul_(self._x_roots[:, None])

        normal = self._scaled.T @ self._scaled
        normal.diagonal().add_(1 / y_ratios).mul_(1 + _RIDGE)
        self._factor, failed = torch.linalg.cholesky_ex(normal)
        self.is_singular = bool(failed)
        # How far the slacks are from their definition, up to a constant in each part, which u and v absorb.
        self._drift = point.slack - _costs(A, point.z)

    def direction(self, change: Tensor) -> _Point:
        """The direction that changes the products z∘slack by `change`, to first order."""
        z, slack = self._point
        _, y = z.split(self._sizes)
        x_target, y_target = (self._drift + change / z).split(self._sizes)
        x_side = self._x_roots * (x_target - self._x_shares @ x_target)
        y_side = x_side @ self._scaled + y_target - (y_target * y).sum()

        # The second column is the response to a change of v. The right multiple of it keeps Σy as it is.
        sides = torch.stack([y_side, torch.ones_like(y)], 1)
        free, response = torch.cholesky_solve(sides, self._factor).unbind(1)
        dy = free - response * (free.sum() / response.sum())
        dx = self._x_roots * (x_side - self._scaled @ dy)
        dz = torch.cat([dx, dy])
        return _Point(dz, (change - slack * dz) / z)

"""The last digits of an equilibrium, from a linear solve on its support: the actions that are played."""

import torch
from torch import Tensor

from fogda_torch.games._solver.bounds import Bounds

_RIDGE = 1e-13  # relative to the largest entry of the normal equations
_MIN_RIDGE = 1e-300  # for a block of equal payoffs, where that entry is 0
_REFINEMENTS = 4  # each takes back most of the error that the ridge and the rounding have left


def solve_on_support(bounds: Bounds, x: Tensor, y: Tensor) -> None:
    """Offer the strategies that make the other player indifferent between the actions in the current support.

    If the supports are right, that is the exact equilibrium. Otherwise `bounds` ignores it.
    """
    rows = x.nonzero().flatten()
    columns = y.nonzero().flatten()
    block = bounds.A[rows][:, columns]
    x = x.double().clone()
    y = y.double().clone()
    x[rows] = _equalising(block.T, x[rows])
    y[columns] = _equalising(block, y[columns])
    bounds.offer(x, y)


def _equalising(block: Tensor, weights: Tensor) -> Tensor:
    """The weights nearest to these, with the same sum, that make `block @ weights` as constant as possible."""
    deviations = block - block.mean(0)  # times the weights: how far each payoff is from their mean
    centred = deviations - deviations.mean(1, keepdim=True)  # the same, for changes that keep the sum
    # A small ridge stands in for the pseudo-inverse that a degenerate game needs.
    normal = centred.T @ centred
    normal.diagonal().add_(_RIDGE * normal.diagonal().max() + _MIN_RIDGE)
    factor = torch.linalg.cholesky_ex(normal).L
    for _ in range(_REFINEMENTS):
        gradient = centred.T @ (deviations @ weights)
        change = torch.cholesky_solve(gradient[:, None], factor)[:, 0]
        weights = weights - (change - change.mean())
    return weights

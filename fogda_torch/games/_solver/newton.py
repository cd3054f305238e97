"""The stages of the game solver that factorise a matrix."""

from collections.abc import Iterator

import torch
from torch import Tensor

from fogda_torch.games._solver.bounds import Bounds


def solve_on_support(bounds: Bounds, x: Tensor, y: Tensor) -> None:
    """Offer the strategies that make the other player indifferent between the actions now in play.

    If the supports are right, that is the exact equilibrium. Otherwise `bounds` passes it over.
    """
    rows, columns = x.nonzero()[:, 0], y.nonzero()[:, 0]
    block = bounds.A[rows][:, columns]
    x, y = x.double().clone(), y.double().clone()
    x[rows], y[columns] = _equalised(block.T, x[rows]), _equalised(block, y[columns])
    bounds.offer(x, y)


def _equalised(block: Tensor, weights: Tensor) -> Tensor:
    """The weights nearest to these, with the same sum, that make `block @ weights` as level as it can be."""
    levelled = block - block.mean(0)
    centred = levelled - levelled.mean(1, keepdim=True)
    # A small ridge stands in for the pseudo-inverse that a degenerate game needs.
    normal = centred.T @ centred
    normal.diagonal().add_(1e-13 * normal.diagonal().max() + 1e-300)
    factor = torch.linalg.cholesky_ex(normal).L
    for _ in range(4):
        change = torch.cholesky_solve((centred.T @ (levelled @ weights))[:, None], factor)[:, 0]
        weights = weights - (change - change.mean())
    return weights


def interior_point(bounds: Bounds) -> Iterator[tuple[Tensor, Tensor]]:
    """Mehrotra's predictor-corrector method, for games too ill-conditioned for first-order steps.

    It drives x∘t and y∘s to zero, where t = Ay − u and s = v − Aᵀx are the slacks of the actions. After each
    iteration it offers x and y, and yields them without the actions that seem to be leaving play.
    """
    # The normal equations have the size of y, which should be the shorter strategy.
    swapped = bounds.A.shape[1] > bounds.A.shape[0]
    A = -bounds.A.T if swapped else bounds.A
    m, n = A.shape
    # Each of these holds the row player's part, then the column player's.
    z = torch.cat([A.new_ones(m) / m, A.new_ones(n) / n])
    slack = torch.cat([A @ z[m:], -z[:m] @ A]) + 2

    for _ in range(60):
        ratio = z / slack
        share = ratio[:m] / ratio[:m].sum()
        scaled = (A - share @ A).mul_(ratio[:m, None].sqrt())
        normal = scaled.T @ scaled
        normal.diagonal().add_(1 / ratio[m:]).mul_(1 + 1e-14)
        factor, failed = torch.linalg.cholesky_ex(normal)
        if failed:
            return
        # Up to a constant in each part, which the eliminated u and v absorb.
        drift = slack - torch.cat([A @ z[m:], -z[:m] @ A])

        wanted = -z * slack
        for corrector in (False, True):
            right = drift + wanted / z
            p = ratio[:m].sqrt() * (right[:m] - share @ right[:m])
            sides = torch.stack([p @ scaled + right[m:] - (right[m:] * z[m:]).sum(), torch.ones_like(z[m:])], 1)
            free, level = torch.cholesky_solve(sides, factor).unbind(1)
            dy = free - level * (free.sum() / level.sum())
            dz = torch.cat([ratio[:m].sqrt() * (p - scaled @ dy), dy])
            dslack = (wanted - slack * dz) / z
            length = 1 / max(1.0, -torch.minimum(dz / z, dslack / slack).min().item() / 0.995)
            if not corrector:
                mean, hoped = (z * slack).mean(), ((z + length * dz) * (slack + length * dslack)).mean()
                wanted = wanted + mean * (hoped / mean) ** 3 - dz * dslack
        z, slack = z + length * dz, slack + length * dslack

        order = slice(None, None, -1 if swapped else 1)
        bounds.operator_calls += 3
        bounds.offer(*z.split([m, n])[order])
        x, y = (z * (z > slack)).split([m, n])[order]
        yield x, y
        if not (z * slack).sum() > 1e-18:
            return

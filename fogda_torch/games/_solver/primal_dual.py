"""The first-order stage of the game solver: restarted, reflected Halpern iteration on the PDHG step.

Reference: Lu and Yang, Restarted Halpern PDHG for Linear Programming, arXiv:2407.16144. It uses that a game
is bilinear, which allows steps of 1/L where a method for every monotone operator has 1/(4L).
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from fogda_torch.constraints.internal import onto_simplex
from fogda_torch.games._solver.bounds import Bounds
from fogda_torch.games._solver.centring import Centred

BLOCK = 20  # iterations between two looks at the gap
_LANCZOS_STEPS = 12
# float32 halves the memory traffic, which matters only once the matrix has left the fast caches.
_FLOAT32_FROM, _FLOAT32_UNTIL = 300**2, 1e-6


def primal_dual(bounds: Bounds) -> Iterator[tuple[Tensor, Tensor]]:
    """Offer a pair of strategies to `bounds` after each block of iterations, and yield it."""
    game = Centred(bounds.A, torch.float32 if bounds.A.numel() >= _FLOAT32_FROM else torch.float64)
    x, y = (torch.full_like(strategy, 1 / len(strategy)) for strategy in (bounds.x, bounds.y))

    def norm_on_support() -> float:
        bounds.operator_calls += _LANCZOS_STEPS
        return 1.03 * game.norm(x > 0, y > 0, _LANCZOS_STEPS)

    lipschitz = safe = max(norm_on_support(), 1e-12)
    least, balance, total = 0.0, 1.0, 0
    while True:
        if game.C.dtype == torch.float32 and bounds.gap < _FLOAT32_UNTIL:
            game = Centred(bounds.A, torch.float64)
        x0, y0 = x.to(game.C.dtype), y.to(game.C.dtype)
        first = before = math.inf
        for block, (x, y, move) in enumerate(_halpern(game, x0, y0, balance / lipschitz, 1 / (balance * lipschitz))):
            if block == 0:
                first = move
                continue
            total += BLOCK
            bounds.operator_calls += BLOCK + (block == 1)
            bounds.offer(x, y)
            yield x, y
            # The restart rules of PDLP: a large fall, a small fall that has ended, or a long epoch.
            if move <= 0.2 * first or before < move <= 0.8 * first or block * BLOCK >= 0.36 * total:
                break
            before = move

        if move > 1.1 * first and lipschitz < safe:
            # The moves did not shrink, so the step may have been too long.
            least = lipschitz = min(2 * lipschitz, safe)
            x, y = bounds.x, bounds.y
            continue
        # Only the actions in play limit the step.
        least *= 0.95
        lipschitz = min(max(norm_on_support(), lipschitz / 2, least), safe)
        travelled = (x - x0).norm().item(), (y - y0).norm().item()
        if min(travelled) > 1e-12:
            balance = min(max(balance**0.7 * (travelled[0] / travelled[1]) ** 0.3, 1e-3), 1e3)


def _halpern(game: Centred, x0: Tensor, y0: Tensor, tau: float, sigma: float) -> Iterator[tuple[Tensor, Tensor, float]]:
    """Yield the PDHG point and the length of the move to it, at the start and after each block."""
    x, y, k = x0, y0, 0
    while True:
        x_new = onto_simplex(x.add(game.row_costs(y), alpha=-tau), 1.0)
        x_reflected = x.lerp(x_new, 2)
        y_new = onto_simplex(y.add(game.column_gains(x_reflected), alpha=sigma), 1.0)
        if k % BLOCK == 0:
            yield (
                x_new,
                y_new,
                ((x_new - x).square().sum() / tau + (y_new - y).square().sum() / sigma).sqrt().item(),
            )
        k += 1
        x, y = x_reflected.lerp(x0, 1 / (k + 1)), y.lerp(y_new, 2).lerp(y0, 1 / (k + 1))

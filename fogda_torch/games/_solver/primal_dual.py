"""The first-order stage of the game solver: restarted, reflected Halpern iteration on the PDHG step.

With P the projection on a simplex, the primal-dual hybrid gradient step T takes z = (x, y) to

    x′ = P(x − τ·Ay)
    y′ = P(y + σ·Aᵀ(2x′ − x))

and Halpern's iteration pulls its reflection back towards the start z₀:

    z_k = k/(k+1)·(2·T(z_{k−1}) − z_{k−1}) + 1/(k+1)·z₀

An epoch is the iterations from one start to the next. The method uses that a game is bilinear, which allows steps of
1/L where a method for every monotone operator has 1/(4L).

Reference: Lu and Yang, Restarted Halpern PDHG for Linear Programming, arXiv:2407.16144.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from fogda_torch.constraints.internal import onto_simplex
from fogda_torch.games._solver.bounds import Bounds
from fogda_torch.games._solver.centring import CentredGame

BLOCK = 20  # iterations between two checks of the gap
_LANCZOS_STEPS = 12
_NORM_MARGIN = 1.03  # Lanczos's estimate is a lower bound
_NEGLIGIBLE = 1e-12  # a norm or a distance that is too small to divide by
_MAX_BALANCE = 1e3

# float32 halves the memory traffic, which matters only once the matrix has left the fast caches.
_FLOAT32_FROM_PAYOFFS = 300**2
_FLOAT32_UNTIL_GAP = 1e-6


class _Step(NamedTuple):
    """Where a PDHG step ends, and its length, which is 0 at an equilibrium."""

    x: Tensor
    y: Tensor
    length: float


def primal_dual(bounds: Bounds) -> Iterator[tuple[Tensor, Tensor]]:
    """Offer a pair of strategies to `bounds` after each block of iterations, and yield it. It never ends."""
    is_large = bounds.A.numel() >= _FLOAT32_FROM_PAYOFFS
    game = CentredGame(bounds.A, torch.float32 if is_large else torch.float64)
    x = torch.full_like(bounds.x, 1 / len(bounds.x))
    y = torch.full_like(bounds.y, 1 / len(bounds.y))
    step_sizes = _StepSizes(_norm_on_support(game, x, y, bounds))
    all_iterations = 0
    while True:
        # Start an epoch.
        if game.C.dtype == torch.float32 and bounds.gap < _FLOAT32_UNTIL_GAP:
            game = CentredGame(bounds.A, torch.float64)
        x0 = x.to(game.C.dtype)
        y0 = y.to(game.C.dtype)
        steps = _halpern(game, x0, y0, step_sizes.tau, step_sizes.sigma)
        first_length = next(steps).length
        bounds.operator_calls += 1

        # Run it until one of PDLP's rules for a restart holds (Applegate et al., 2021).
        previous_length = math.inf
        for blocks, (x, y, length) in enumerate(steps, 1):
            all_iterations += BLOCK
            bounds.operator_calls += BLOCK
            bounds.offer(x, y)
            yield x, y
            has_fallen_far = length <= 0.2 * first_length
            has_stopped_falling = previous_length < length <= 0.8 * first_length
            is_long = blocks * BLOCK >= 0.36 * all_iterations
            if has_fallen_far or has_stopped_falling or is_long:
                break
            previous_length = length

        # Choose the next epoch's step sizes. Steps that have grown are a sign that these were too large.
        has_grown = length > 1.1 * first_length
        if has_grown and not step_sizes.are_safe:
            step_sizes.halve()
            x = bounds.x
            y = bounds.y
        else:
            step_sizes.adapt(_norm_on_support(game, x, y, bounds))
            step_sizes.rebalance((x - x0).norm().item(), (y - y0).norm().item())


def _halpern(game: CentredGame, x0: Tensor, y0: Tensor, tau: float, sigma: float) -> Iterator[_Step]:
    """Yield the first PDHG step, and then the last of each block."""
    x = x0
    y = y0
    for k in itertools.count(1):
        x_new = onto_simplex(x.add(game.row_costs(y), alpha=-tau), 1.0)
        x_reflected = x.lerp(x_new, 2)
        y_new = onto_simplex(y.add(game.column_gains(x_reflected), alpha=sigma), 1.0)
        if (k - 1) % BLOCK == 0:
            squared_length = (x_new - x).square().sum() / tau + (y_new - y).square().sum() / sigma
            yield _Step(x_new, y_new, squared_length.sqrt().item())
        y_reflected = y.lerp(y_new, 2)
        x = x_reflected.lerp(x0, 1 / (k + 1))
        y = y_reflected.lerp(y0, 1 / (k + 1))


def _norm_on_support(game: CentredGame, x: Tensor, y: Tensor, bounds: Bounds) -> float:
    """The norm of the game restricted to the support, since only those actions limit the step."""
    bounds.operator_calls += _LANCZOS_STEPS
    return _NORM_MARGIN * game.block_norm(x > 0, y > 0, _LANCZOS_STEPS)


class _StepSizes:
    """The step sizes τ = balance/L of x, and σ = 1/(balance·L) of y.

    The norm of the whole game is a safe L. That on the support is often much smaller.
    """

    def __init__(self, whole_norm: float) -> None:
        self._safe_lipschitz = max(whole_norm, _NEGLIGIBLE)
        self._lipschitz = self._safe_lipschitz
        self._least_lipschitz = 0.0  # raised when steps prove too long, and then slowly forgotten
        self._balance = 1.0

    @property
    def tau(self) -> float:
        return self._balance / self._lipschitz

    @property
    def sigma(self) -> float:
        return 1 / (self._balance * self._lipschitz)

    @property
    def are_safe(self) -> bool:
        return self._lipschitz >= self._safe_lipschitz

    def halve(self) -> None:
        self._lipschitz = min(2 * self._lipschitz, self._safe_lipschitz)
        self._least_lipschitz = self._lipschitz

    def adapt(self, norm_on_support: float) -> None:
        """Take this norm as L, but at most double the steps."""
        self._least_lipschitz *= 0.95
        wanted = max(norm_on_support, self._lipschitz / 2, self._least_lipschitz)
        self._lipschitz = min(wanted, self._safe_lipschitz)

    def rebalance(self, x_distance: float, y_distance: float) -> None:
        """Give longer steps to the player who went further in the last epoch, as PDLP's primal weight does."""
        if min(x_distance, y_distance) > _NEGLIGIBLE:
            smoothed = self._balance**0.7 * (x_distance / y_distance) ** 0.3
            self._balance = min(max(smoothed, 1 / _MAX_BALANCE), _MAX_BALANCE)

"""The best strategies found so far for a matrix game."""

import math

import torch
from torch import Tensor


class Bounds:
    """The best x and the best y that any stage has offered, and the bounds on the game's value that they prove.

        min(Ay) ≤ value ≤ max(Aᵀx)

    Each bound rests on one strategy alone, so the two may come from different offers.

    Attributes:
        A: the game in float64, with entries in [−1, 1].
        target: the gap at which the game counts as solved.
        x: the row player's best strategy.
        y: the column player's best strategy.
        upper: max(Aᵀx).
        lower: min(Ay).
        operator_calls: products with A and its transpose, a pair counted as one.
    """

    def __init__(self, A: Tensor, target: float) -> None:
        m, n = A.shape
        self.A = A
        self.target = target
        self.x = A.new_ones(m) / m
        self.y = A.new_ones(n) / n
        self.upper = math.inf
        self.lower = -math.inf
        self.operator_calls = 0
        self.offer(self.x, self.y)

    @property
    def gap(self) -> float:
        return self.upper - self.lower

    @property
    def is_solved(self) -> bool:
        return self.gap <= self.target

    @property
    def is_at_rounding(self) -> bool:
        """Whether the bounds differ only in their last bits, so that no stage could bring them closer."""
        return self.gap < 4 * math.ulp(max(abs(self.upper), abs(self.lower)))

    def offer(self, x: Tensor, y: Tensor) -> None:
        """Turn two vectors of weights into strategies, and keep each one that improves its bound."""
        x = _as_strategy(x)
        y = _as_strategy(y)
        # Stacked, the two numbers cost one host sync.
        upper, lower = torch.stack([(x @ self.A).max(), (self.A @ y).min()]).tolist()
        self.operator_calls += 1
        if upper < self.upper:
            self.x = x
            self.upper = upper
        if lower > self.lower:
            self.y = y
            self.lower = lower


def _as_strategy(weights: Tensor) -> Tensor:
    weights = weights.double().clamp(min=0)
    return weights / weights.sum()

"""The best strategies found so far for a matrix game."""

import math

import torch
from torch import Tensor


class Bounds:
    """Each x bounds the value from above and each y from below, so the two are kept independently.

    Attributes:
        A: the game in float64, with entries in [−1, 1].
        operator_calls: products with A and its transpose, a pair counted as one.
    """

    def __init__(self, A: Tensor, target: float) -> None:
        self.A, self.target = A, target
        self.upper, self.lower = math.inf, -math.inf
        self.operator_calls = 0
        self.x, self.y = A.new_ones(A.shape[0]) / A.shape[0], A.new_ones(A.shape[1]) / A.shape[1]
        self.offer(self.x, self.y)

    @property
    def gap(self) -> float:
        return self.upper - self.lower

    @property
    def done(self) -> bool:
        return self.gap <= self.target

    @property
    def at_rounding(self) -> bool:
        return self.gap < 4 * math.ulp(max(abs(self.upper), abs(self.lower)))

    def offer(self, x: Tensor, y: Tensor) -> float:
        """Make the vectors strategies, keep each that is better, and return this pair's own gap."""
        x, y = (weights / weights.sum() for weights in (x.double().clamp(min=0), y.double().clamp(min=0)))
        upper, lower = torch.stack([(x @ self.A).max(), (self.A @ y).min()]).tolist()
        self.operator_calls += 1
        if upper < self.upper:
            self.x, self.upper = x, upper
        if lower > self.lower:
            self.y, self.lower = y, lower
        return upper - lower

"""What the stages of the default solver share: points with their F, and the metric in which they step."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from fogda_torch.vi._problem import Problem

# A step is accepted if γ times the slope that it met is at most the first, and sized for the second.
_MOST_SLOPE, _AIMED_SLOPE, _LEAST_SLOPE = 0.9, 0.7, 0.2
_MOST_TRIALS = 60


class Solved(Exception):
    """A point within the tolerance has been seen."""


class Stuck(Exception):
    """No step, however short, gives a finite F."""


@dataclass(frozen=True)
class Point:
    z: Tensor
    Fz: Tensor
    residual: float


class Oracle:
    """Every call of F is at a feasible point, and is a candidate for the answer."""

    def __init__(self, problem: Problem, tol: float) -> None:
        self.problem, self._tol, self.met_nan = problem, -1.0, False
        self.best = Point(problem.start, problem.start, math.inf)
        self.best = self.at(problem.start)
        self._tol = tol

    def at(self, z: Tensor) -> Point:
        """The point of C nearest to z, as the caller's dtype holds it."""
        z = self.problem.P(z).to(self.problem.dtype).to(z.dtype)
        if not z.isfinite().all():
            return Point(z, z, math.inf)
        Fz = self.problem.F(z)
        point = Point(z, Fz, residual if (residual := self.problem.residual(z, Fz)) < math.inf else math.inf)
        self.met_nan |= point.residual == math.inf
        if point.residual < self.best.residual:
            self.best = point
        if point.residual <= self._tol:
            raise Solved
        return point


class Stepper:
    """Steps of γ·scale·F, where `scale` is constant on each block that the set couples."""

    def __init__(self, oracle: Oracle, scale: Tensor, gamma: float) -> None:
        self.oracle, self.scale, self.root, self.gamma = oracle, scale, scale.sqrt(), gamma

    def length(self, move: Tensor) -> float:
        return norm(move / self.root)

    def slope(self, a: Point, b: Point) -> float:
        """How fast F changes between the points, beyond what its rounding accounts for."""
        if b.residual == math.inf:
            return math.inf
        noise = torch.finfo(self.oracle.problem.dtype).eps * norm(a.Fz * self.root)
        return max(norm((a.Fz - b.Fz) * self.root) - noise, 0) / (self.length(a.z - b.z) or math.inf)

    def extragradient(self, point: Point) -> tuple[Point, Point, float]:
        """The trial point, the next point and the γ that was used. γ shrinks until it is safe, and may then grow."""
        for _ in range(_MOST_TRIALS):
            gamma = self.gamma
            trial = self.oracle.at(point.z - gamma * self.scale * point.Fz)
            if gamma * (slope := self.slope(point, trial)) > _MOST_SLOPE:
                # One wild slope says little about those nearby.
                self.gamma = gamma / 4 if slope == math.inf else min(gamma / 2, max(_AIMED_SLOPE / slope, gamma / 100))
            elif (after := self.oracle.at(point.z - gamma * self.scale * trial.Fz)).residual == math.inf:
                self.gamma = gamma / 4
            else:
                self.gamma = min(
                    gamma * (2 if gamma * slope < _LEAST_SLOPE else 1), torch.finfo(point.z.dtype).max ** 0.5
                )
                return trial, after, gamma
        raise Stuck


def norm(tensor: Tensor) -> float:
    """In float64, where the squares of float32 neither overflow nor vanish."""
    return torch.linalg.vector_norm(tensor, dtype=None if tensor.is_mps else torch.float64).item()

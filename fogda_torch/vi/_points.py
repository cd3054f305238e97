"""What the stages of the default solver share: points with their F, the metric, and the safe step."""

import math
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from fogda_torch.vi._problem import Problem, is_finite, norm

# Bounds on a step's size times the slope of F that it meets.
_MAX_SLOPE = 0.9  # above this the step is taken back
AIMED_SLOPE = 0.7
_MIN_SLOPE = 0.2  # below this the next step is longer
_MAX_TRIALS = 60


class Stuck(Exception):
    """No step is short enough to be safe."""


@dataclass(frozen=True, eq=False)
class Point:
    """A point z with F(z), and whether that is finite."""

    z: Tensor
    Fz: Tensor
    is_finite: bool


class Oracle:
    """Calls F, and only at points of C."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.met_infinity = False  # or NaN

    def at(self, z: Tensor) -> Point:
        """The point of C nearest to z."""
        return self.at_feasible(self.problem.P(z))

    def at_feasible(self, z: Tensor) -> Point:
        """z, as the caller's dtype holds it."""
        z = z.to(self.problem.dtype).to(z.dtype)
        Fz = self.problem.F(z) if is_finite(z) else z
        point = Point(z, Fz, is_finite(Fz))
        self.met_infinity |= not point.is_finite
        return point

    def inside(self, z: Tensor) -> Point:
        """A point off the edge of C, not far from z: a mean of points of C that no one face holds."""
        P = self.problem.P
        size = z.abs().max().item() or 1.0
        return self.at((P(z) + P(z + size) + P(z - size) + P(torch.zeros_like(z))) / 4)


class Metric:
    """A diagonal preconditioner: a step size for each entry of z, and the scale-invariant norm that goes with it.

    The step size is the same for entries that the set couples, so the projection is also the nearest point here.
    """

    def __init__(self, problem: Problem, step: Tensor) -> None:
        self.problem = problem
        # Within these limits, its products with F neither overflow nor vanish.
        limit = torch.finfo(step.dtype).max ** 0.6
        self.step = step.clamp(1 / limit, limit)
        self.root = self.step.sqrt()
        self._errors: WeakKeyDictionary[Point, float] = WeakKeyDictionary()

    def length(self, move: Tensor) -> float:
        return norm(move / self.root)

    def residual(self, point: Point) -> Tensor:
        """z − P(z − step·F(z)), in the coordinates in which this metric is the Euclidean one."""
        return self.residual_and_end(point)[0]

    def residual_and_end(self, point: Point) -> tuple[Tensor, Tensor]:
        """The residual, and the point P(z − step·F(z)) at which the step ends."""
        end = self.problem.P(self.stepped(point.z, point.Fz))
        is_free = self.problem.constraint is None
        residual = self.root * point.Fz if is_free else (point.z - end).div_(self.root)
        self._errors[point] = norm(residual)
        return residual, end

    def error(self, point: Point) -> float:
        """The length of the residual."""
        if not point.is_finite:
            return math.inf
        if point not in self._errors:
            self.residual(point)
        return self._errors[point]

    def stepped(self, z: Tensor, direction: Tensor, gamma: float = 1.0) -> Tensor:
        """z − γ·step·direction."""
        return torch.addcmul(z, self.step, direction, value=-gamma)

    def resembles(self, other: "Metric") -> bool:
        """Whether the steps are in the same proportions, within a factor of 2."""
        ratios = self.step / other.step
        return bool(ratios.max() <= 2 * ratios.min())

    def slope(self, a: Point, b: Point) -> float:
        """A local Lipschitz estimate: how fast F changes between the points, beyond its rounding error."""
        if not b.is_finite:
            return math.inf
        rounding = self.problem.eps * norm(a.Fz * self.root)
        rise = max(norm((a.Fz - b.Fz) * self.root) - rounding, 0)
        run = self.length(a.z - b.z)
        return rise / run if run else 0.0


class Stepper:
    """Takes extragradient steps of γ times the metric's, and adapts γ by a backtracking line search."""

    def __init__(self, oracle: Oracle, metric: Metric) -> None:
        self.oracle = oracle
        self.metric = metric
        self.gamma = 1.0

    def absorb_gamma(self) -> None:
        """Move γ into the metric, so that residuals are those of the step that is now taken."""
        self.metric = Metric(self.oracle.problem, self.gamma * self.metric.step)
        self.gamma = 1.0

    def extragradient(self, point: Point) -> tuple[Point, Point, float]:
        """The trial point, the next point and the γ that was used. γ shrinks until it is safe, and may then grow."""
        for _ in range(_MAX_TRIALS):
            gamma = self.gamma
            trial = self.oracle.at(self.metric.stepped(point.z, point.Fz, gamma))
            slope = self.metric.slope(point, trial)
            if slope == math.inf:
                self.gamma = gamma / 4
                continue
            if gamma * slope > _MAX_SLOPE:
                # One wild slope says little about those nearby.
                self.gamma = min(gamma / 2, max(AIMED_SLOPE / slope, gamma / 100))
                continue
            after = self.oracle.at(self.metric.stepped(point.z, trial.Fz, gamma))
            if not after.is_finite:
                self.gamma = gamma / 4
                continue
            if gamma * slope < _MIN_SLOPE:
                self.gamma = min(2 * gamma, torch.finfo(point.z.dtype).max ** 0.25)
            return trial, after, gamma
        raise Stuck

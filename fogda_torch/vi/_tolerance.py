"""The stopping criterion."""

from functools import cached_property

from fogda_torch.vi._points import Metric, Oracle, Point
from fogda_torch.vi._problem import norm
from fogda_torch.vi._scales import Survey

ROUNDING = 32  # an error of this many times a dtype's eps is attributed to rounding


class Tolerance:
    """The natural residual must be at most `tol`, and the point must be near a solution in any units.

    The natural residual alone would not do: if F or the set is small enough, every point passes. So the residual in a
    measured metric, which is about the remaining distance, must also be at most `relative` times the size of z.

    Attributes:
        later_metric: one that a solver has measured since the start, and that may tell more blocks apart.
    """

    def __init__(self, oracle: Oracle, start: Point, tol: float, relative: float) -> None:
        self.tol = tol
        self.start = start
        self.later_metric: Metric | None = None
        self._oracle = oracle
        self._rounding = ROUNDING * oracle.problem.eps
        self._relative = max(relative, self._rounding)

    @cached_property
    def survey(self) -> Survey:
        """F's slopes at the start. They cost calls of F, so they are measured only when they are needed."""
        return Survey(self._oracle, self.start)

    @cached_property
    def metric(self) -> Metric:
        return self.survey.balanced()

    def is_met(self, point: Point, residual: float) -> bool:
        return residual == 0 or (residual <= self.tol and self.is_near(point))

    def is_near(self, point: Point) -> bool:
        """The part of the test that does not depend on units."""
        if self.later_metric is not None and not self._is_near_in(self.later_metric, point):
            return False
        # If F was flat at the start, the steps that were measured there are too long for what came after.
        slope = self.metric.slope(self.start, point)
        metric = self.metric if slope <= 1 else Metric(self.metric.problem, self.metric.step / slope)
        return self._is_near_in(metric, point)

    def size(self, point: Point, metric: Metric) -> float:
        """The length that an error is compared with. The start counts too, since the solution may be 0."""
        return max(metric.length(point.z), metric.length(self.start.z))

    def _is_near_in(self, metric: Metric, point: Point) -> bool:
        allowed = self._relative * self.size(point, metric) + self._rounding * norm(metric.root * point.Fz)
        return metric.error(point) <= allowed

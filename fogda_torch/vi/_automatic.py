"""The default solver: Anderson acceleration while it helps, alternating with a fallback that always converges."""

import math
from collections.abc import Generator, Iterator

from fogda_torch.vi._anderson import accelerated, memory_for
from fogda_torch.vi._fallback import averaged_extragradient, fast_optimistic, mirror_prox
from fogda_torch.vi._points import Metric, Oracle, Point, Stepper
from fogda_torch.vi._scales import FEW_BLOCKS, Survey
from fogda_torch.vi._tolerance import Tolerance

_MAX_BLOCKS = 1024  # that are ever probed
_GOOD_FALL = 4  # of the error in one turn, for which acceleration gets the next turn too
_USEFUL_FALL = 2  # for which the fallback method goes on from acceleration's point, and not from its own
_ANDERSON_COST = 2  # of one of its calls of F, against one of the fallback method's

Turn = Generator[None, None, float]  # it yields after each iteration, and returns the fall of the error


class Automatic:
    """The default solver in progress: the order of its stages, and the state that they share.

    Attributes:
        best: the point with the least error in the stepper's metric.
        latest: the point of the last iteration.
        stages: the names of those that have run.
    """

    def __init__(self, oracle: Oracle, tolerance: Tolerance) -> None:
        self._oracle = oracle
        self._tolerance = tolerance
        self.best = tolerance.start
        self.latest = tolerance.start
        self.stages: list[str] = []
        self.stepper = Stepper(oracle, Metric(oracle.problem, self.best.z.new_ones(())))

    def iterations(self) -> Iterator[None]:
        """Yields after each iteration. It never ends, but may raise `Stuck`."""
        # The user's units are often well chosen, so they get the first turn.
        self.stepper = Stepper(self._oracle, self._tolerance.survey.equilibrated())
        is_free = self._oracle.problem.constraint is None
        interior = mirror_prox(self._oracle, self._tolerance.metric)
        fallback = None
        point = self.best  # from which the next turn starts
        surveyed = point
        turn = 3 * max(memory_for(point.z.numel()), 20)  # in calls of F
        anderson_leads = True
        while True:
            # Whichever of the two methods did better in the last round gets more of the calls.
            anderson_calls = turn if anderson_leads else turn // 8
            fallback_calls = turn // 2 if anderson_leads else turn

            # Accelerate, for as long as that helps.
            fast = accelerated(self.stepper, point)
            anderson_fall = math.inf
            while anderson_fall >= _GOOD_FALL:
                anderson_fall = yield from self._take_turn("anderson", fast, anderson_calls)
                if anderson_fall >= _USEFUL_FALL:
                    point = self.best
                    fallback = None
            del fast  # and its memory

            # Progress is slow, and the metric may be the reason.
            self._measure_again(point, surveyed, most_blocks=turn // 3)
            surveyed = point

            # Go on with a method that always converges. It keeps its momentum, unless there is a better start.
            if fallback is None or not fallback.metric.resembles(self.stepper.metric):
                fallback = _Fallback(self.stepper, point)
            fallback_fall = yield from self._take_turn(fallback.name, fallback.points, fallback_calls)
            point = self.latest

            # Projected steps are of little use if F is infinite where they land.
            if self._oracle.met_infinity and not is_free:
                yield from self._take_turn("mirror_prox", interior, 2 * turn)

            anderson_rate = math.log(anderson_fall) / (_ANDERSON_COST * anderson_calls)
            anderson_leads = anderson_fall > 1.1 and anderson_rate > math.log(fallback_fall) / fallback_calls
            turn += turn // 2

    def _take_turn(self, name: str, points: Iterator[Point], calls: int) -> Turn:
        """Run a method for about so many calls of F. Returns the factor by which the best error fell."""
        if name not in self.stages:
            self.stages.append(name)
        problem = self._oracle.problem
        before = self.best
        end = problem.operator_calls + calls
        while problem.operator_calls < end:
            self.latest = next(points)
            self.best = min(self.latest, self.best, key=self.stepper.metric.error)
            yield
        error = self.stepper.metric.error
        if error(self.best) == 0:
            return 1.0
        return max(error(before) / error(self.best), 1.0)

    def _measure_again(self, point: Point, surveyed: Point, most_blocks: int) -> None:
        """Measure a new metric at `point`, balanced by how far z has moved since `surveyed`."""
        survey = Survey(self._oracle, point, min(max(most_blocks, FEW_BLOCKS), _MAX_BLOCKS))
        metric = survey.rebalanced(self._tolerance.later_metric or self._tolerance.metric, point.z - surveyed.z)
        self._tolerance.later_metric = metric
        self.stepper = Stepper(self._oracle, metric)


class _Fallback:
    """The method that converges for every monotone problem, with a stepper of its own."""

    def __init__(self, like: Stepper, start: Point) -> None:
        is_free = like.oracle.problem.constraint is None
        method = fast_optimistic if is_free else averaged_extragradient
        self.name = "fogda" if is_free else "extragradient"
        self.metric = like.metric
        self.points = method(Stepper(like.oracle, like.metric), start)

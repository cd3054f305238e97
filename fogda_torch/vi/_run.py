"""The interface through which `solve` drives a solver, and the default solver's implementation of it."""

from dataclasses import dataclass

import torch

from fogda_torch.vi._automatic import Automatic
from fogda_torch.vi._points import Oracle, Point, Stuck
from fogda_torch.vi._problem import Problem, norm
from fogda_torch.vi._tolerance import Tolerance


@dataclass(frozen=True)
class Checked:
    """A point with its natural residual."""

    point: Point
    residual: float


class SolverRun:
    """A solver in progress.

    Attributes:
        answer: what would be returned now.
        latest: where the iteration stands.
        is_stuck: whether it can take no further step.
        is_patient: whether it may still be making progress while its residual stays flat, as fixed steps may.
    """

    answer: Checked
    latest: Point
    tolerance: Tolerance
    is_stuck = False
    is_patient = False

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.oracle = Oracle(problem)
        self.iteration = 0

    @property
    def name(self) -> str:
        raise NotImplementedError

    @property
    def step_size(self) -> float:
        raise NotImplementedError

    def advance(self, count: int) -> None:
        """Take up to `count` iterations, and bring `answer` up to date."""
        raise NotImplementedError

    def failure(self) -> str | None:
        """Why it cannot go on, if that is so."""
        raise NotImplementedError

    def advice(self) -> str:
        """What the user could change about the method, as the end of a message."""
        return ""

    def lost_steps(self) -> str | None:
        """A message, if its steps are too short to change z in the dtype at hand."""
        return None

    def _checked(self, point: Point) -> Checked:
        return Checked(point, self.problem.residual(point.z, point.Fz))


class DefaultRun(SolverRun):
    """The adaptive default.

    Attributes:
        saw_non_monotone: whether ⟨F(a) − F(b), a − b⟩ was negative for two points, so F is not monotone.
    """

    def __init__(self, problem: Problem, tol: float, start: Point | None = None) -> None:
        super().__init__(problem)
        start = start or self.oracle.at(problem.start)
        if not start.is_finite and problem.constraint is not None:
            inside = self.oracle.inside(start.z)
            start = inside if inside.is_finite else start
        self.latest = start
        self.answer = self._checked(start)
        self.tolerance = Tolerance(self.oracle, start, tol, relative=tol)
        self.saw_non_monotone = False
        self._last_checked = start
        self.solver = Automatic(self.oracle, self.tolerance)
        self.iterations = self.solver.iterations()

    @property
    def name(self) -> str:
        return "+".join(self.solver.stages) or "anderson"

    @property
    def step_size(self) -> float:
        stepper = self.solver.stepper
        return stepper.gamma * stepper.metric.step.log().mean().exp().item()

    def advance(self, count: int) -> None:
        solver = self.solver
        for _ in range(count):
            self.iteration += 1
            try:
                next(self.iterations)
            except Stuck:
                self.is_stuck = True
                break
            # A check costs projections, so it waits until the error has halved.
            error = solver.stepper.metric.error
            if error(solver.best) < error(self._last_checked) / 2:
                self._check(solver.best)
                if self.tolerance.is_met(self.answer.point, self.answer.residual):
                    break
        self.latest = solver.latest
        self._check(solver.best)

    def failure(self) -> str | None:
        terms = self.problem.terms
        start = self.tolerance.start
        if not start.is_finite and self.problem.constraint is None:
            return f"{terms.operator} gave NaN or infinity at {terms.start}; start where it is finite"
        if not start.is_finite:
            return (
                f"{terms.operator} gave NaN or infinity at {terms.start}, and at a point inside the set too; "
                "start where it is finite, and narrow the set to such points"
            )
        # So far out, the start and its step are lost in the rounding twice over.
        far = max(norm(start.z), norm(start.Fz), 1) / torch.finfo(start.z.dtype).eps ** 2
        if norm(self.latest.z) > far:
            return (
                f"the iterates diverged by iteration {self.iteration}; check that {terms.assumption}, "
                "and that there is a solution"
            )
        return None

    def _check(self, point: Point) -> None:
        """Make the point the answer if it is better, and note whether F has fallen on the way to it."""
        before = self._last_checked
        if point is before:
            return
        self._last_checked = point

        checked = self._checked(point)
        is_near = self.tolerance.is_near
        # At the rounding level of the largest block, the residual no longer sees the smaller ones.
        if checked.residual < self.answer.residual or (is_near(point) and not is_near(self.answer.point)):
            self.answer = checked

        rise = ((point.Fz - before.Fz) * (point.z - before.z)).sum().item()
        error = self.solver.stepper.metric.error(before)
        self.saw_non_monotone |= rise < -1e-6 * error * error

"""Drives a run, keeps its history, and decides when and why it ends."""

import math

from fogda_torch.vi._diagnosis import Cause, diagnose, noise
from fogda_torch.vi._options import Options
from fogda_torch.vi._problem import norm
from fogda_torch.vi._progress import Progress
from fogda_torch.vi._run import Checked, SolverRun

_FIRST_DIAGNOSIS = 300  # iterations without progress, beyond twice those that made some
_MIN_PATIENCE = 2000  # before a flat residual with no known cause ends a solve


class Watch:
    """Watches a run's residual. Progress is a residual 1% below that of the last progress.

    Attributes:
        history: the residual at each check.
        checked_at: the iteration of each check.
    """

    def __init__(self, run: SolverRun, options: Options) -> None:
        self._run = run
        self._options = options
        self.history = [run.answer.residual]
        self.checked_at = [0]
        self._record = run.answer
        self._sizes = [(run.answer.residual, norm(run.answer.point.z))]  # each record's residual and ‖z‖
        self._progress_at = 0
        self._diagnosed_at = 0
        self._farthest = 0.0  # of the iterates from the record's point
        self._moved_on_at = 0

    def run_to_end(self) -> Cause | None:
        """Advance the run until it ends. Returns why the tolerance was not met, or `None` if it was."""
        run = self._run
        options = self._options
        with Progress(options.progress) as line:
            while True:
                failure = run.failure()
                if failure is not None:
                    return Cause(failure, must_warn=True)
                if run.tolerance.is_met(run.answer.point, run.answer.residual):
                    return self._check_for_noise()
                cause = self._reason_to_give_up()
                if cause is not None:
                    return cause
                run.advance(min(options.check_every, options.max_iter - run.iteration))
                self._note_progress()
                line.update(
                    f"{run.name}: iteration {run.iteration:,} of {options.max_iter:,}, residual {self.history[-1]:.2e}"
                )

    def _check_for_noise(self) -> Cause | None:
        """Call F once more at the answer: among many calls of a noisy F, one may happen to be near 0."""
        run = self._run
        first = run.answer.point
        second = run.oracle.at_feasible(first.z)
        residual = run.problem.residual(second.z, second.Fz)
        if residual <= 2 * self._options.tol:
            return None
        run.answer = Checked(second, residual)
        return noise(run.problem, first, second)

    def _note_progress(self) -> None:
        """Record the residual, and when it last fell or the iterates last went further away."""
        run = self._run
        self.history.append(run.answer.residual)
        self.checked_at.append(run.iteration)
        if run.answer.residual < 0.99 * self._record.residual:
            self._record = run.answer
            self._sizes.append((run.answer.residual, norm(run.answer.point.z)))
            self._progress_at = run.iteration
            self._farthest = 0.0
        elif run.is_patient:
            distance = norm(run.latest.z - self._record.point.z)
            if distance > 1.5 * self._farthest:
                self._farthest = distance
                self._moved_on_at = run.iteration

    def _reason_to_give_up(self) -> Cause | None:
        run = self._run
        max_iter = self._options.max_iter
        if run.is_stuck:
            return self._diagnosis() or Cause(f"no step was short enough by iteration {run.iteration}", must_warn=True)

        # A linear program can stay on a plateau for several times as long as it took to get there. So wait ten times
        # as long, plus a twentieth of `max_iter` or `_MIN_PATIENCE`, whichever is more.
        patience = 10 * max(self._progress_at, self._moved_on_at) + max(_MIN_PATIENCE, max_iter // 20)
        if run.iteration >= patience:
            return self._diagnosis() or Cause(self._flat())

        if run.iteration >= max_iter:
            reached = f"max_iter={max_iter} was reached"
            is_still_progressing = run.iteration < 2 * self._progress_at + 50
            if is_still_progressing:
                return Cause(reached)
            return self._diagnosis() or Cause(f"{reached}, and {self._flat()}")

        if run.iteration >= 2 * max(self._progress_at, self._diagnosed_at) + _FIRST_DIAGNOSIS:
            cause = self._diagnosis()
            # Short fixed steps still get nearer to a solution under noise, or beside a kink.
            if cause is not None and not (cause.must_warn and run.is_patient):
                return cause
        return None

    def _diagnosis(self) -> Cause | None:
        run = self._run
        self._diagnosed_at = run.iteration
        if not math.isfinite(run.answer.residual):
            return None
        cause = diagnose(run)
        if cause is not None and cause.is_rounding:
            return self._runaway() or cause
        lost_steps = run.lost_steps()
        return Cause(lost_steps) if cause is None and lost_steps else cause

    def _runaway(self) -> Cause | None:
        """The cause if rounding has stopped the solve only because z has grown while the residual stood still.

        That is what the multipliers of an infeasible problem do.
        """
        answer = self._run.answer
        if answer.residual <= self._options.tol:
            return None
        size_then = next((size for residual, size in self._sizes if residual <= 10 * answer.residual), math.inf)
        size = norm(answer.point.z)
        if size <= 1000 * size_then:
            return None
        return Cause(
            f"the point has grown to a norm of {size:.2g} while the residual stayed near {answer.residual:.2g}, so "
            "there may be no solution. Check that the constraints are feasible, and that the problem is bounded"
        )

    def _flat(self) -> str:
        """The message for a residual that has stopped falling for no known cause."""
        return (
            f"the residual has not fallen below {self._record.residual:.2g} since iteration {self._progress_at}. "
            f"Check that there is a solution, and that {self._run.problem.terms.assumption}. If so, the problem is "
            "ill-conditioned, as linear programs often are, and a larger max_iter may help"
        )

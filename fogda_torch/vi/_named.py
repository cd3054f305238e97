"""Running a named method, with its restarts and its estimate of the Lipschitz constant L."""

import math
import warnings

from torch import Tensor

from fogda_torch._common.checks import InputError, SolverWarning, number
from fogda_torch.vi._lipschitz import Secants, local_lipschitz
from fogda_torch.vi._methods import METHODS, Map, Method
from fogda_torch.vi._options import Options
from fogda_torch.vi._problem import Problem, norm
from fogda_torch.vi._run import Checked, SolverRun
from fogda_torch.vi._tolerance import Tolerance

_RESTART_FALL = 5  # restart when the residual has fallen by this factor
_DIVERGED_GROWTH = 1e8  # give up when it has grown by this one
_MARGIN = 1.1  # an estimate of L is a lower bound
_MAX_RETREATS = 20  # to the best point, without finding a better one
# Some methods need ten times the iterations for each digit, so the test of units must not bind in ordinary ones.
_RELATIVE_SLACK = 10
_FIRST_NEW_ESTIMATE = 100  # the iteration at which L is estimated again; the later ones come at twice the last
_DEFAULT_ALPHA = 100
_LEAVE_C = ("fogda_vi", "fbf", "rg", "arg")  # the methods that call F outside the set


class NamedRun(SolverRun):
    """One named method. Its answer is its last iterate, unless that has failed."""

    is_patient = True

    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem)
        self._options = options
        self._method = _checked_method(options, problem)
        self._parameters = _checked_parameters(options, self._method)
        self._given_step = _positive_or_none("step_size", options.step_size)
        given_lipschitz = _positive_or_none("lipschitz", options.lipschitz)
        if self._given_step and given_lipschitz and self._method.exceeds_bound(self._given_step, given_lipschitz):
            message = self._bound_message(self._given_step, f"L = {given_lipschitz:.4g}")
            warnings.warn(message, SolverWarning, stacklevel=4)

        self._secants = Secants(problem.dtype)
        self._next_estimate = _FIRST_NEW_ESTIMATE
        self._retreats = 0
        self._first = self._measure(problem.start)
        self._now = self._first
        self._best = self._first
        self.answer = self._first
        self.latest = self._first.point
        self.tolerance = Tolerance(self.oracle, self.latest, options.tol, relative=_RELATIVE_SLACK * options.tol)

        must_estimate = self._given_step is None and given_lipschitz is None and self.latest.is_finite
        self._is_estimating = must_estimate and self._method.bound is not None
        if must_estimate:
            self._begin(self._first, self._estimate())
        else:
            # Without a given L there is a given step, or else no step is ever taken.
            self._begin(self._first, given_lipschitz or 1.0)

    @property
    def name(self) -> str:
        return self._method.iterates.__name__

    @property
    def step_size(self) -> float:
        return self._gamma

    def advance(self, count: int) -> None:
        self._adapt()
        for _ in range(count):
            z = next(self._iterates)
        self.iteration += count
        self._now = self._measure(z)
        if self._now.residual < self._best.residual:
            self._best = self._now
            self._retreats = 0
        is_sound = math.isfinite(self._now.residual) and not self.failure()
        self.answer = self._now if is_sound else self._best
        self.latest = self.answer.point

    def failure(self) -> str | None:
        terms = self.problem.terms
        if self._must_retreat() and self._retreats < _MAX_RETREATS:
            return None
        if not self._first.point.is_finite:
            return f"{terms.operator} gave NaN or infinity at {terms.start}; start where it is finite"
        if not math.isfinite(self._now.residual):
            return (
                f"{terms.operator} gave NaN or infinity by iteration {self.iteration}: the iterates diverged, "
                "or left its domain"
            )
        if self._now.residual > _DIVERGED_GROWTH * self._first.residual:
            return f"the iterates diverged by iteration {self.iteration}; check that {terms.assumption}"
        return None

    def advice(self) -> str:
        seen = self._secants.largest
        given = " and ".join(self._options.naming_a_method())
        if not self._is_estimating and seen and self._method.exceeds_bound(self._gamma, seen):
            shown = f"the L ≥ {seen:.4g} that {self.problem.terms.operator} showed"
            return "; " + self._bound_message(self._gamma, shown)
        if not self._first.point.is_finite:
            return "" if self.problem.constraint is None else f", or leave out {given} to start inside the set"
        if self.oracle.met_infinity and self.problem.constraint is not None:
            where = "outside C" if self.name in _LEAVE_C else "on the edge of C"
            return (
                f"; {self.problem.terms.operator} gave NaN or infinity on the way, and {self.name} may call it "
                f"{where}: leave out {given} to stay inside"
            )
        if self.name == "pgda":
            return "; pgda does not converge for merely monotone operators, so try fogda_vi"
        if self._options.method is None:
            return f"; giving {given} chose plain fogda_vi in place of the adaptive default"
        return ""

    def lost_steps(self) -> str | None:
        if self._gamma * self.answer.residual > 8 * self.problem.eps * norm(self.answer.point.z):
            return None
        if self._is_estimating and self.oracle.met_infinity:
            return "the steps shrank until they no longer moved z, at the edge of the domain"
        lost = f"steps of size {self._gamma:.2g} are lost at the rounding level of {self.problem.dtype}"
        return f"{lost}; raise tol" if self._given_step is None else f"{lost}; raise step_size or tol"

    def _must_retreat(self) -> bool:
        """Whether the estimate of L has proved too small."""
        if not self._is_estimating:
            return False
        return self._secants.largest > self._lipschitz or not math.isfinite(self._now.residual)

    def _adapt(self) -> None:
        """Start again if the estimate of L has proved wrong, or if a restart is due."""
        if self._must_retreat():
            # Slopes that were seen while diverging say little about those near the best point.
            growth = 2 if self._secants.largest < 2 * self._lipschitz else 8
            self._retreats += 1
            self._begin(self._best, growth * self._lipschitz)
            return
        if self._is_estimating and self.iteration >= self._next_estimate:
            # A nonlinear F may be much flatter here than where the estimate was made.
            self._next_estimate = 2 * self.iteration
            self._secants = Secants(self.problem.dtype)
            here = self._estimate()
            if here < self._lipschitz / 2:
                self._begin(self._now, max(here, self._lipschitz / 16))
                return
        if self._options.restart and self._now.residual <= self._restarted_at / _RESTART_FALL:
            self._begin(self._now, self._lipschitz)

    def _begin(self, start: Checked, lipschitz: float) -> None:
        """Restart the method from this point, with the step size for this L."""
        self._lipschitz = lipschitz
        self._restarted_at = start.residual
        self._gamma = self._given_step or self._method.step_size(lipschitz)
        F: Map = self.problem.F
        if self._is_estimating:
            self._secants = Secants(self.problem.dtype)
            F = self._secants.watching(F)
        self._iterates = self._method.iterates(F, self.problem.P, start.point.z, self._gamma, **self._parameters)

    def _estimate(self) -> float:
        """L near the current point."""
        point = self._now.point
        return _MARGIN * local_lipschitz(self.problem.F, point.z, point.Fz, self._now.residual, self.problem.dtype)

    def _measure(self, z: Tensor) -> Checked:
        """Measure the very point that the caller would get: feasible, and in the caller's dtype."""
        point = self.oracle.at(z)
        self._secants.observe(point.z, point.Fz)
        return self._checked(point)

    def _bound_message(self, step_size: float, constant: str) -> str:
        """Say that the step is too long for the Lipschitz constant that `constant` describes."""
        bound = f"{self.name}'s bound {self._method.bound:.4g}/L for {constant}"
        if self._given_step is None:
            return f"the step {step_size:.4g} is not below {bound}; raise lipschitz"
        return f"step_size {step_size:.4g} is not below {bound}; lower it"


def _checked_method(options: Options, problem: Problem) -> Method:
    name = "fogda_vi" if options.method is None else options.method
    if name not in METHODS:
        raise InputError(f"method must be one of {', '.join(METHODS)}; got {name!r}")
    if problem.constraint is not None and not METHODS[name].constrained:
        raise InputError(f"{name} solves unconstrained problems only; with a constraint, use fogda_vi")
    return METHODS[name]


def _checked_parameters(options: Options, method: Method) -> dict[str, float]:
    """The arguments that the method takes after γ."""
    if options.alpha is None:
        return {"alpha": _DEFAULT_ALPHA} if method.momentum else {}
    if not method.momentum:
        raise InputError(f"alpha would be ignored: {options.method} has no momentum parameter")
    return {"alpha": number("alpha", options.alpha, above=2, infinite=True)}


def _positive_or_none(name: str, value: float | None) -> float | None:
    return None if value is None else number(name, value, above=0)

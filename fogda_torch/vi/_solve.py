"""`solve`: run a method, watch its residual, and say how it ended."""

import math
import warnings
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from fogda_torch._checks import InputError, number, whole
from fogda_torch.constraints._base import ConstraintLike
from fogda_torch.vi._automatic import Automatic
from fogda_torch.vi._methods import METHODS, Map, Method
from fogda_torch.vi._problem import Problem
from fogda_torch.vi._progress import Progress
from fogda_torch.vi._run import Run, bound_message


@dataclass(frozen=True)
class Result:
    """What `solve` returns.

    Attributes:
        z: a feasible point: a named method's last iterate, unless it failed; otherwise the best that was seen.
        converged: whether `residual` is at most `tol`.
        residual: the natural residual at `z`.
        message: why the solve ended.
        history: the residual of the point that would have been returned at each iteration in `checked_at`.
        operator_calls, projections: totals, with those spent on residuals and on estimating L.
        step_size: the last γ.
        method: what was used, such as `anderson`, `anderson+fogda` or `eg`.
    """

    z: Tensor
    converged: bool
    iterations: int
    residual: float
    message: str
    operator_calls: int
    projections: int
    step_size: float
    history: list[float] = field(repr=False)
    checked_at: list[int] = field(repr=False)
    method: str = "fogda_vi"


def solve(
    F: Map,
    z0: Any,
    constraint: ConstraintLike | None = None,
    method: str | None = None,
    step_size: float | None = None,
    lipschitz: float | None = None,
    tol: float = 1e-6,
    max_iter: int = 100_000,
    *,
    alpha: float | None = None,
    restart: bool = False,
    check_every: int = 10,
    progress: bool | None = None,
) -> Result:
    """Find z in C with ⟨F(z), w − z⟩ ≥ 0 for all w in C, for a monotone, Lipschitz operator F.

    By default it adapts: it finds its own step and a scale for each set of a `Product`, accelerates, and calls F
    only in C. A call that gives `method`, `step_size`, `lipschitz`, `alpha` or `restart` runs a plain method.

    Args:
        F: maps a tensor to one of the same shape. Some named methods also call it just outside C.
        z0: the start, of any shape, float dtype and device. It is projected on C first.
        constraint: C, as a set from `fogda_torch.constraints` or a projection.
        method: fogda_vi (if only its parameters are given), fogda, eg, popov, fbf, frb, rg, eag, arg, pgda or agraal.
        step_size: γ. By default it is the method's bound for `lipschitz`, or 0.99 of a strict bound.
        lipschitz: F's constant L. With neither this nor `step_size`, L is estimated, and the method starts
            again from its best point whenever the estimate proves wrong.
        tol: stop when the natural residual is at most this.
        max_iter: stop after this many iterations.
        alpha: α > 2 for fogda_vi and fogda; 100 by default.
        restart: start the method again each time the residual has fallen fivefold.
        check_every: iterations between residuals. Each costs a call of F and waits for the device.
        progress: show a progress line. By default it appears after three seconds.

    Example:
        >>> rotation = torch.tensor([[0.0, 1.0], [-1.0, 0.0]], dtype=torch.float64)
        >>> result = solve(lambda z: rotation @ z + 1, torch.zeros(2, dtype=torch.float64))
        >>> result.converged, result.z.round(decimals=4).tolist()
        (True, [1.0, -1.0])
    """
    problem = Problem(F, z0, constraint)
    return solved(problem, method, step_size, lipschitz, tol, max_iter, alpha, restart, check_every, progress)


def solved(
    problem: Problem,
    method: str | None = None,
    step_size: float | None = None,
    lipschitz: float | None = None,
    tol: float = 1e-6,
    max_iter: int = 100_000,
    alpha: float | None = None,
    restart: bool = False,
    check_every: int = 10,
    progress: bool | None = None,
) -> Result:
    tol, max_iter = number("tol", tol, least=0), whole("max_iter", max_iter, least=0)
    check_every = whole("check_every", check_every)
    run: Run | Automatic
    if method is step_size is lipschitz is alpha is None and not restart:
        run = Automatic(problem, tol)
    else:
        run = _named_run(problem, "fogda_vi" if method is None else method, step_size, lipschitz, alpha, restart)
    with Progress(progress) as line:
        while not (failure := run.failure()) and run.iteration < max_iter:
            if run.history[-1] <= tol or run.stalled():
                break
            run.advance(min(check_every, max_iter - run.iteration))
            line.update(f"{run.name}: iteration {run.iteration:,} of {max_iter:,}, residual {run.history[-1]:.2e}")

    end = run.now if isinstance(run, Run) and math.isfinite(run.now.residual) and not failure else run.best
    message = "converged"
    if not end.residual <= tol:
        stall = f"the residual stalled at the rounding level of {problem.dtype}; raise tol or use float64"
        if isinstance(run, Run) and run.met_nan:
            stall = "the steps shrank until they no longer moved z, at the edge of F's domain"
        message = failure or (stall if run.stalled() else f"max_iter={max_iter} was reached")
        message += run.advice() if isinstance(run, Run) else ""
        if failure:
            warnings.warn(message, RuntimeWarning, stacklevel=3)
    return Result(
        z=end.z.to(problem.dtype),
        converged=end.residual <= tol,
        iterations=run.iteration,
        residual=end.residual,
        message=message,
        operator_calls=problem.operator_calls,
        projections=problem.projections,
        step_size=run.gamma,
        history=run.history,
        checked_at=run.checked_at,
        method=run.name,
    )


def _named_run(
    problem: Problem, name: str, step_size: float | None, lipschitz: float | None, alpha: float | None, restart: bool
) -> Run:
    method, options = _checked_method(name, problem.constraint, alpha)
    step_size = None if step_size is None else number("step_size", step_size, above=0)
    lipschitz = None if lipschitz is None else number("lipschitz", lipschitz, above=0)
    if step_size and lipschitz and method.exceeds_bound(step_size, lipschitz):
        warnings.warn(bound_message(method, step_size, f"L = {lipschitz:.4g}"), RuntimeWarning, stacklevel=4)
    return Run(problem, method, options, step_size, lipschitz, restart)


def _checked_method(name: str, constraint: object, alpha: float | None) -> tuple[Method, dict[str, float]]:
    if name not in METHODS:
        raise InputError(f"method must be one of {', '.join(METHODS)}; got {name!r}")
    method = METHODS[name]
    if constraint is not None and not method.constrained:
        raise InputError(f"{name} solves unconstrained problems only; with a constraint, use fogda_vi")
    if method.momentum:
        return method, {"alpha": 100 if alpha is None else number("alpha", alpha, above=2, infinite=True)}
    if alpha is not None:
        raise InputError(f"alpha would be ignored: {name} has no momentum parameter")
    return method, {}

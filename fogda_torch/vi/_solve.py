"""`solve`: run a method, watch its residual, and say how it ended."""

from __future__ import annotations  # so that `help` shows the types by their short names

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from fogda_torch._common.checks import SolverWarning
from fogda_torch.constraints.internal import ConstraintLike, Numbers
from fogda_torch.vi._diagnosis import Cause
from fogda_torch.vi._implicit import check_differentiable, with_gradient, without_gradient
from fogda_torch.vi._methods import Map
from fogda_torch.vi._named import NamedRun
from fogda_torch.vi._options import Options
from fogda_torch.vi._problem import Problem
from fogda_torch.vi._run import DefaultRun, SolverRun
from fogda_torch.vi._stability import repels
from fogda_torch.vi._watch import Watch


@dataclass(frozen=True)
class Result:
    """The point that `solve` has found, how good it is, and what it cost.

    Attributes:
        z: a feasible point: a named method's last iterate, unless it failed; otherwise the best that was seen.
        converged: whether `residual` is at most `tol`.
        iterations: how many were taken.
        residual: the natural residual ‖z − P(z − F(z))‖.
        message: `"converged"`, or why the solve ended, or what is wrong with the point although its residual is small.
        operator_calls: the calls of F, with those spent on residuals, probes and checks.
        projections: the projections on the set, counted in the same way.
        step_size: the last γ. Where blocks have their own, it is their geometric mean.
        history: the residual of the point that would have been returned at each iteration in `checked_at`.
        checked_at: the iterations at which the residual was recorded.
        method: what was used, such as `anderson`, `anderson+fogda` or `eg`.

    Examples:
        >>> from fogda_torch import solve
        >>> result = solve(lambda z: z - 3, [0.0])
        >>> result.converged, result.message, result.history[0]
        (True, 'converged', 3.0)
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
    z0: Numbers,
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
    differentiable: bool = False,
) -> Result:
    """Solve the variational inequality of a monotone, continuous operator F over a convex set C.

        Find z in C with ⟨F(z), w − z⟩ ≥ 0 for all w in C, that is, z = P(z − F(z)).

    By default it adapts: it finds a step size for each block of z, accelerates, and calls F only in C. A call that
    gives `method`, `step_size`, `lipschitz`, `alpha` or `restart=True` runs a named method instead, which is
    `fogda_vi` unless `method` names another.

    Args:
        F: the operator, which maps a tensor to one of the same shape. Some named methods also call it just outside C.
        z0: the start, of any shape, float dtype and device. It is projected on C first.
        constraint: C, as a set from `fogda_torch.constraints` or a projection P. `None` leaves z free.
        method: `fogda_vi`, the paper's Algorithm 1; one of the paper's other methods, `fogda`, `eg`, `popov`, `fbf`,
            `frb`, `rg`, `eag`, `arg` and `pgda`; `agraal`, which adapts its step; or `None` for the adaptive default.
        step_size: γ. By default it is about the largest for which the method is proven to converge.
        lipschitz: F's Lipschitz constant L. With neither this nor `step_size`, L is estimated, and the method
            starts again from its best point whenever the estimate proves wrong.
        tol: stop when the natural residual is at most this. In units so small that any point would pass, the solve
            goes on until the error is also small beside z.
        max_iter: stop after this many iterations.
        alpha: the momentum parameter α > 2 of `fogda_vi` and `fogda`, which take 100 without it. Giving it, even as
            100, turns off the adaptive default, which usually needs far fewer calls of F.
        restart: whether to start a named method again each time the residual has fallen fivefold.
        check_every: the iterations between two entries of `history`. For a named method, each entry costs a call of F
            and a host sync.
        progress: whether to show a progress line. By default it appears after three seconds.
        differentiable: whether `z` carries gradients for the tensors that F and a projection close over, by the
            implicit function theorem. The memory does not grow with the iterations.

    Returns:
        A `Result`. Check its `converged`.

    Raises:
        ValueError: for a bad argument, an F that returns another shape, or `differentiable=True` with an F or a
            projection that autograd gets wrong.
        RuntimeError: from the backward pass, if the solve did not converge or the solution has no derivative.

    Warns:
        RuntimeWarning: if F proves to be noisy, discontinuous, not finite or not monotone.

    Examples:
        >>> from fogda_torch import solve
        >>> rotation = torch.tensor([[0.0, 1.0], [-1.0, 0.0]], dtype=torch.float64)
        >>> shift = torch.ones(2, dtype=torch.float64, requires_grad=True)
        >>> result = solve(lambda z: rotation @ z + shift, [0.0, 0.0], differentiable=True)
        >>> result.converged, result.z.round(decimals=4).tolist()
        (True, [1.0, -1.0])
        >>> result.z[0].backward()
        >>> shift.grad.round(decimals=4).abs().tolist()
        [0.0, 1.0]

    References:
        Sedlmayer, Nguyen and Boț, A Fast Optimistic Method for Monotone Variational Inequalities, ICML 2023.
    """
    problem = Problem(F, z0, constraint)
    options = Options(
        method=method,
        step_size=step_size,
        lipschitz=lipschitz,
        tol=tol,
        max_iter=max_iter,
        alpha=alpha,
        restart=restart,
        check_every=check_every,
        progress=progress,
        differentiable=differentiable,
    )
    return solved(problem, options, _objection_to_repelling)


def solved(problem: Problem, options: Options, objection: Callable[[SolverRun], str | None]) -> Result:
    """Run a solver to its end, and report on it. This is the part that `solve` and `saddle` share.

    `objection` inspects a run that has converged, and says what is wrong with its point, if anything.
    """
    wants_gradient = options.differentiable and torch.is_grad_enabled()
    if wants_gradient:
        check_differentiable(problem)
    # Iterate until the tolerance is met, or there is a reason to stop.
    run = NamedRun(problem, options) if options.naming_a_method() else DefaultRun(problem, options.tol)
    watch = Watch(run, options)
    cause = watch.run_to_end()

    # Explain the outcome. A small residual alone does not prove a solution, so that case may warn too.
    converged = run.answer.residual <= options.tol
    is_solved = converged and (cause is None or cause.is_rounding)
    if is_solved:
        message = objection(run) or "converged"
        must_warn = message != "converged"
    else:
        assert cause is not None
        message = _explanation(cause, run, converged)
        must_warn = cause.must_warn or converged
    if must_warn:
        warnings.warn(message, SolverWarning, stacklevel=3)

    # Attach the implicit gradient. That refines the solution further, so the statistics are read first.
    step_size = run.step_size
    method = run.name
    z = run.answer.point.z.to(problem.dtype)
    if wants_gradient and is_solved:
        z = with_gradient(run, z)
    elif wants_gradient:
        z = without_gradient(problem, z, f"it did not converge: {message}")
    return Result(
        z=z,
        converged=converged,
        iterations=run.iteration,
        residual=run.answer.residual,
        message=message,
        operator_calls=problem.operator_calls,
        projections=problem.projections,
        step_size=step_size,
        history=watch.history,
        checked_at=watch.checked_at,
        method=method,
    )


def _explanation(cause: Cause, run: SolverRun, residual_is_small: bool) -> str:
    """The message of a solve that did not meet its tolerance."""
    message = cause.message if cause.is_rounding else cause.message + run.advice()
    if residual_is_small:
        return f"the residual is below tol, but in these units that does not show the point to be a solution: {message}"
    return message


def _objection_to_repelling(run: SolverRun) -> str | None:
    """A message if the solution repels plain steps. The test costs calls of F, so F must have given a reason."""
    if isinstance(run, DefaultRun) and run.saw_non_monotone and repels(run):
        return (
            "converged, but to a solution that repels plain steps z − γ·F(z), as a maximum repels descent. F is not "
            "monotone there: check its sign, start elsewhere, or use method='eg', which follows such steps"
        )
    return None

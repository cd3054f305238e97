"""Gradients of a solution, by the implicit function theorem.

A solution is z = P(a), where a is a fixed point of

    G(a) = P(a) − step·F(P(a)).

For the gradient g of a loss with respect to z, solve the linear system

    w = P′ᵀ·g + G′ᵀ·w.

The gradients of all that P and F close over are then those of ⟨g, P(a)⟩ + ⟨w, G(a)⟩ with a held fixed, which autograd
finds from a single call of F.

The theorem needs P and F to be differentiable at the solution, and the system to have one solution. So all is done
twice: on opposite sides of a, just beyond its error, and from different guesses of w. The two gradients agree if the
derivative exists.
"""

from typing import Any

import torch
from torch import Tensor

from fogda_torch._common.checks import InputError
from fogda_torch.vi._adjoint import Adjoint, Linearisation, no_gradient
from fogda_torch.vi._autograd_check import check_autograd
from fogda_torch.vi._points import Point, Stuck
from fogda_torch.vi._problem import Problem, is_finite, noise_like
from fogda_torch.vi._run import DefaultRun, SolverRun
from fogda_torch.vi._scales import Survey

_MIN_REFINEMENTS = 300  # iterations that refining a solution may take, however quick the solve was


def check_differentiable(problem: Problem) -> None:
    """Refuse at once what can have no right gradient."""
    if problem.dtype not in (torch.float32, torch.float64):
        raise InputError(f"differentiable=True needs float32 or float64, but {problem.terms.start} is {problem.dtype}")
    if problem.constraint is not None and problem.constraint._drops_gradient:
        raise InputError(
            "a built-in set keeps a detached copy of its bounds, so they would get no gradient. Detach them, or give "
            "a projection that closes over them, such as lambda z: z.clamp(max=capacity) or "
            "lambda z: total * Simplex()(z / total)"
        )


def with_gradient(run: SolverRun, z: Tensor) -> Tensor:
    """The solution z of a run that has converged, joined to autograd's graph."""
    problem = run.problem
    point, error = _refined(run)
    metric = Survey(run.oracle, point).balanced()
    a = metric.stepped(point.z, point.Fz)

    # How far each entry of a may be from its true value, with a margin, in the metric.
    distance = torch.maximum((error / metric.root).abs().max(), metric.residual(point).abs().max())
    rounding = 2 * problem.eps * (a / metric.root).abs().max() + torch.finfo(a.dtype).tiny ** 0.5
    offset = 6 * (distance + rounding) * metric.root * noise_like(a)
    # Unequal offsets also tell apart the two sides of a symmetric point, such as that of z³ at 0.
    sides = [Linearisation(metric, a + offset), Linearisation(metric, a - 1.5 * offset)]
    if not all(is_finite(side.G) for side in sides):
        reason = (
            f"the solution is too near to points where {problem.terms.operator} is NaN or infinite; narrow the set, "
            "or give the logarithm or barrier more weight"
        )
        return without_gradient(problem, z, reason)
    check_autograd(sides[0])
    return _Solution.apply(z, Adjoint(*sides), sides[0].z, sides[0].G)


def without_gradient(problem: Problem, z: Tensor, reason: str) -> Tensor:
    """z, with a backward pass that raises. Left detached, it would pass for a constant in a larger loss."""
    projected = problem.tracked_P(z.to(problem.start.dtype, copy=True).requires_grad_())
    return _Solution.apply(z, reason, projected, problem.tracked_F(projected))


def _refined(run: SolverRun) -> tuple[Point, Tensor]:
    """A point as near to the solution as is quick to get, and an estimate of the remaining distance."""
    given = run.answer.point
    if not isinstance(run, DefaultRun):
        run = DefaultRun(run.problem, run.tolerance.tol, start=given)
    metric = run.tolerance.metric
    target = run.problem.eps**0.8 * run.tolerance.size(given, metric)
    best = given
    for _ in range(max(_MIN_REFINEMENTS, run.iteration)):
        if metric.error(best) <= target:
            break
        try:
            next(run.iterations)
        except Stuck:
            break
        best = min(best, run.solver.best, key=metric.error)
    # Assume that the remaining distance has the same ratio to the residual as the refinement has shown.
    ratio = 1.0 if best is given else metric.length(best.z - given.z) / metric.error(given)
    return best, max(ratio, 1.0) * metric.root * metric.residual(best)


class _Solution(torch.autograd.Function):
    """Has the value of z. Its backward pass hands g to P(a) and w to G(a), or raises with the reason given."""

    @staticmethod
    def forward(ctx: Any, z: Tensor, adjoint: Adjoint | str, projected: Tensor, G: Tensor) -> Tensor:
        ctx.adjoint = adjoint
        return z.clone()

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[None, None, Tensor, Tensor]:
        if isinstance(ctx.adjoint, str):
            raise no_gradient(ctx.adjoint)
        if torch.is_grad_enabled():
            raise RuntimeError("a solution has first derivatives only; leave out create_graph=True")
        return None, None, g, ctx.adjoint(g)

"""The three measures of the paper's section 2.1. Each is zero at a solution."""

from __future__ import annotations  # so that `help` shows the types by their short names

import math
from collections.abc import Callable

import torch
from torch import Tensor

from fogda_torch._common.checks import InputError, number
from fogda_torch.constraints.internal import ConstraintLike, Numbers
from fogda_torch.vi._methods import Map
from fogda_torch.vi._problem import Problem, moved_like

_MAX_ASCENT_STEPS = 2000
_BISECTIONS = 50


def natural_residual(F: Map, z: Numbers, constraint: ConstraintLike | None = None) -> float:
    """The length of a projected step from z, which `solve`'s `tol` bounds.

        ‖z − P(z − F(z))‖

    Args:
        F: maps a tensor to one of the same shape.
        z: the point.
        constraint: the set C, or a projection P on it.

    Returns:
        The residual, computed in float64. It is 0 only at a solution.

    Raises:
        ValueError: if z is not finite, or F returns another shape.

    Examples:
        >>> from fogda_torch.vi import natural_residual
        >>> natural_residual(lambda z: 2 * z, [3.0, 4.0])
        10.0
    """
    problem = Problem(F, z, constraint)
    return problem.residual(problem.start, problem.F(problem.start))


def tangent_residual(F: Map, z: Numbers, constraint: ConstraintLike | None = None) -> float:
    """The part of F(z) that the set does not absorb; infinite if z is not feasible.

        min ‖F(z) + n‖ over n in the normal cone of C at z

    It is exact for the built-in sets, and a difference quotient for a user's own projection.

    Args:
        F: maps a tensor to one of the same shape.
        z: the point.
        constraint: the set C, or a projection on it.

    Returns:
        The residual. It is never less than the natural residual.

    Raises:
        ValueError: if z is not finite, or F returns another shape.

    Examples:
        >>> from fogda_torch.constraints import NonNegative
        >>> from fogda_torch.vi import tangent_residual
        >>> tangent_residual(lambda z: z + 3, [0.0, 1.0], NonNegative())
        4.0
    """
    problem = Problem(F, z, constraint)
    point = problem.start
    Fz = problem.F(point)
    if problem.constraint is None:
        return Fz.norm().item()
    if not _feasible(problem, point):
        return math.inf
    unabsorbed = problem.constraint.tangent(point.to(problem.dtype), -Fz.to(problem.dtype))
    return unabsorbed.norm().item()


def restricted_gap(
    F: Map, z: Numbers, center: Numbers, radius: float, constraint: ConstraintLike | None = None
) -> float:
    """The gap function, restricted to a ball so that it is finite.

        sup ⟨F(w), z − w⟩ over the w in C with ‖w − center‖ ≤ radius

    The supremum is found by projected gradient ascent. For an affine monotone F, as in a matrix game, the function is
    concave and the result is exact up to the ascent's convergence. For any other F it is a lower bound.

    Args:
        F: maps a tensor to one of the same shape. Autograd must be able to differentiate it.
        z: the point.
        center: the ball's centre, a point of C. The paper takes a solution.
        radius: the ball's radius. The paper takes the distance from that solution to the start.
        constraint: the set C, or a projection on it.

    Returns:
        The greatest value that the ascent has reached, from `center` or from z.

    Raises:
        ValueError: if `center` is not a feasible point of z's shape, or `radius` is negative.

    Examples:
        >>> from fogda_torch.vi import restricted_gap
        >>> round(restricted_gap(lambda z: torch.stack([z[1], -z[0]]), [3.0, 4.0], [0.0, 0.0], radius=2), 6)
        10.0
    """
    problem = Problem(F, z, constraint)
    radius = number("radius", radius, least=0)
    point = problem.start
    middle = moved_like(Problem(F, center, None).start, point)
    if middle.shape != point.shape or not _feasible(problem, middle):
        raise InputError(f"center must be a feasible point of shape {tuple(point.shape)}, such as a solution")

    def objective(w: Tensor) -> tuple[float, Tensor]:
        with torch.enable_grad():
            w = w.detach().requires_grad_()
            value = (F(w.to(problem.dtype)) * (point - w)).sum()
            (slope,) = torch.autograd.grad(value, w)
            return value.item(), slope

    def project(w: Tensor) -> Tensor:
        return _onto_ball_and_set(w, middle, radius, problem.P)

    from_center = _ascend(objective, project, middle, radius)
    from_point = _ascend(objective, project, project(point), radius)
    return max(from_center, from_point)


def _ascend(objective: Callable[[Tensor], tuple[float, Tensor]], project: Map, w: Tensor, radius: float) -> float:
    """The value that projected gradient ascent reaches from w. `objective` gives a value and its gradient."""
    value, slope = objective(w)
    step = radius / (slope.norm().item() or 1.0)
    shortest_move = torch.finfo(w.dtype).eps ** 0.75 * radius
    for _ in range(_MAX_ASCENT_STEPS):
        trial = project(w + step * slope)
        move = trial - w
        if move.norm() <= shortest_move:
            break
        trial_value, trial_slope = objective(trial)
        if not trial_value > value:
            step /= 4
            continue
        # The Barzilai-Borwein step; along a flat direction, just a longer one.
        curvature = (move * (slope - trial_slope)).sum().item()
        secant_step = move.norm().item() ** 2 / curvature if curvature > 0 else math.inf
        step = min(secant_step, 100 * step)
        w = trial
        value = trial_value
        slope = trial_slope
    return value


def _feasible(problem: Problem, z: Tensor) -> bool:
    """Whether z is in the set, but for rounding."""
    slack = min(100 * problem.eps, 0.02) * max(z.norm().item(), 1)
    return (z - problem.P(z)).norm().item() <= slack


def _onto_ball_and_set(x: Tensor, center: Tensor, radius: float, P: Map) -> Tensor:
    """Project on the part of the set that lies in the ball.

    The result is P(center + t·(x − center)) for the largest t ≤ 1 that stays within the ball.
    """
    nearest = P(x)
    if (nearest - center).norm() <= radius:
        return nearest
    distance = (x - center).norm().item()
    # A center that is feasible only up to rounding may itself be projected out of a tiny ball.
    if radius == 0 or distance == 0:
        return P(center)
    # P does not lengthen distances, so this t is inside.
    inside = radius / distance
    outside = 1.0
    for _ in range(_BISECTIONS):
        t = math.sqrt(inside * outside)
        if (P(center.lerp(x, t)) - center).norm() <= radius:
            inside = t
        else:
            outside = t
    return P(center.lerp(x, inside))

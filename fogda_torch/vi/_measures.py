"""The three measures of the paper's section 2.1. Each is zero at a solution."""

import math

import torch
from torch import Tensor

from fogda_torch._common.checks import InputError, number
from fogda_torch.constraints.internal import ConstraintLike, Numbers
from fogda_torch.vi._methods import Map
from fogda_torch.vi._problem import Problem, moved_like


def natural_residual(F: Map, z: Numbers, constraint: ConstraintLike | None = None) -> float:
    """The length of a projected step from z, which `solve`'s `tol` bounds.

        ‖z − P(z − F(z))‖

    Args:
        F: maps a tensor to one of the same shape.
        z: the point.
        constraint: the set C, or a projection P on it.

    Raises:
        ValueError: if z is not finite, or F returns another shape.

    Examples:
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

    Raises:
        ValueError: if z is not finite, or F returns another shape.

    Examples:
        >>> from fogda_torch.constraints import NonNegative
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
    return problem.constraint.tangent(point.to(problem.dtype), -Fz.to(problem.dtype)).norm().item()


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
        center: a point of C. The paper takes a solution z*.
        radius: the paper takes ‖z* − z₀‖.
        constraint: the set C, or a projection on it.

    Raises:
        ValueError: if `center` is not a feasible point of z's shape, or `radius` is negative.

    Examples:
        >>> round(restricted_gap(lambda z: torch.stack([z[1], -z[0]]), [3.0, 4.0], [0.0, 0.0], radius=2), 6)
        10.0
    """
    problem = Problem(F, z, constraint)
    radius = number("radius", radius, least=0)
    point = problem.start
    middle = moved_like(Problem(F, center, None).start, point)
    if middle.shape != point.shape or not _feasible(problem, middle):
        raise InputError(f"center must be a feasible point of shape {tuple(point.shape)}, such as a solution")

    def evaluate(w: Tensor) -> tuple[float, Tensor]:
        with torch.enable_grad():
            w = w.detach().requires_grad_()
            value = (F(w.to(problem.dtype)) * (point - w)).sum()
            return value.item(), torch.autograd.grad(value, w)[0]

    def ascend(w: Tensor) -> float:
        value, slope = evaluate(w)
        step = radius / (slope.norm().item() or 1.0)
        for _ in range(2000):
            trial = _onto_ball_and_set(w + step * slope, middle, radius, problem.P)
            if (trial - w).norm() <= torch.finfo(w.dtype).eps ** 0.75 * radius:
                break
            trial_value, trial_slope = evaluate(trial)
            if not trial_value > value:
                step /= 4
                continue
            # The Barzilai-Borwein step; along a flat direction, just a longer one.
            curvature = ((trial - w) * (slope - trial_slope)).sum().item()
            step = min((trial - w).norm().item() ** 2 / curvature if curvature > 0 else math.inf, 100 * step)
            w = trial
            value = trial_value
            slope = trial_slope
        return value

    return max(ascend(middle), ascend(_onto_ball_and_set(point, middle, radius, problem.P)))


def _feasible(problem: Problem, z: Tensor) -> bool:
    slack = min(100 * problem.eps, 0.02) * max(z.norm().item(), 1)
    return (z - problem.P(z)).norm().item() <= slack


def _onto_ball_and_set(x: Tensor, center: Tensor, radius: float, P: Map) -> Tensor:
    """The projection is P(center + t·(x − center)) for the largest t ≤ 1 that stays within the ball."""
    nearest = P(x)
    if (nearest - center).norm() <= radius:
        return nearest
    # P does not lengthen distances, so this t is inside.
    inside = radius / (x - center).norm().item()
    outside = 1.0
    for _ in range(50 if radius else 0):
        t = math.sqrt(inside * outside)
        if (P(center.lerp(x, t)) - center).norm() <= radius:
            inside = t
        else:
            outside = t
    return P(center.lerp(x, inside))

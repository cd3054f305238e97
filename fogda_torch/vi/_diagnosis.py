"""Finds out why a residual has stopped falling, by experiments on F. A cause is named only if one of them shows it."""

import math
from dataclasses import dataclass

import torch

from fogda_torch.vi._points import Oracle, Point
from fogda_torch.vi._problem import Problem, noise_like, norm
from fogda_torch.vi._run import SolverRun
from fogda_torch.vi._scales import Survey
from fogda_torch.vi._tolerance import ROUNDING

_LENGTHENINGS = 20  # of a move that starts at z's rounding, each eightfold
_HALVINGS = 60


@dataclass(frozen=True)
class Cause:
    """Why a solve ended before its tolerance was met.

    Attributes:
        must_warn: whether the problem breaks an assumption of the solver.
        is_rounding: whether the point is as good as the dtype allows.
    """

    message: str
    must_warn: bool = False
    is_rounding: bool = False


def diagnose(run: SolverRun) -> Cause | None:
    """Look for noise, rounding, a discontinuity of F or the edge of its domain. It takes up to about 200 calls of F."""
    oracle = run.oracle
    answer = run.answer.point
    residual = run.answer.residual
    terms = _size_of_terms(oracle, answer)
    rounding = ROUNDING * run.problem.eps * terms

    # Noise: two calls at one point differ.
    again = oracle.at_feasible(answer.z)
    if _change_of_F(answer, again) > max(rounding, min(run.tolerance.tol, residual / 100)):
        return noise(run.problem, answer, again)

    # Rounding: the residual is as small as the dtype allows.
    of_projection = 0.0 if run.problem.constraint is None else ROUNDING * run.problem.eps * norm(answer.z)
    if residual <= rounding + of_projection and _is_right_in_every_block(run):
        return _rounding_reached(run.problem)

    # A discontinuity or an edge. The iterates run into it, but the least residual may have been seen elsewhere.
    suspects = [answer] if run.latest is answer else [run.latest, answer]
    for point in suspects:
        ends = _find_discontinuity(oracle, point, marked=residual / 4, negligible=max(residual / 1000, rounding))
        if ends is None:
            continue
        near, far = ends
        if far.is_finite:
            # Far from the answer the rounding is coarser, and must not be taken for a jump.
            if _change_of_F(near, far) > ROUNDING * run.problem.eps * _size_of_terms(oracle, near):
                return _jump(run.problem, _change_of_F(near, far), terms)
        elif _still_pushes_on(point, near):
            return _end_of_domain(run.problem)
    return None


def noise(problem: Problem, first: Point, second: Point) -> Cause:
    """The cause where two calls of F at one point have given different values."""
    return Cause(
        f"{problem.terms.operator} is noisy: two calls at the same point differ by {_change_of_F(first, second):.2g}. "
        "Fix its random numbers and its batch, or use the optimizer FOGDAVI, which takes noisy gradients",
        must_warn=True,
    )


def _size_of_terms(oracle: Oracle, point: Point) -> float:
    """About how large the numbers are that F is computed from, judged by moving each entry of z by 1%."""
    moved = oracle.at(point.z * (1 + noise_like(point.z) / 100))
    if not moved.is_finite:
        return norm(point.Fz)
    return norm(point.Fz) + 100 * _change_of_F(point, moved)


def _is_right_in_every_block(run: SolverRun) -> bool:
    """Whether no block has a true error, which the rounding of another with large values could hide."""
    point = run.answer.point
    if run.tolerance.is_near(point):
        return True
    metric = Survey(run.oracle, point).balanced()
    # F's slope in the metric is about 1, so the rounding of z changes F by about as much.
    size = metric.length(point.z) + norm(metric.root * point.Fz)
    return metric.error(point) <= ROUNDING * run.problem.eps * size


def _rounding_reached(problem: Problem) -> Cause:
    if problem.dtype == torch.float64:
        remedy = "raise tol, or choose units in which the values are smaller"
    elif problem.start.is_mps:
        remedy = "raise tol or use float64 on the CPU"
    else:
        remedy = "raise tol or use float64 throughout"
    return Cause(f"the residual stalled at the rounding level of {problem.dtype}; {remedy}", is_rounding=True)


def _find_discontinuity(oracle: Oracle, point: Point, marked: float, negligible: float) -> tuple[Point, Point] | None:
    """Follow the step from `point` until F's change is `marked`. If it comes all at once, return the two sides."""
    if not point.is_finite or not point.Fz.any():
        return None
    move = -oracle.problem.eps * (norm(point.z) or 1.0) / norm(point.Fz) * point.Fz
    near = point
    for _ in range(_LENGTHENINGS):
        move = 8 * move
        far = oracle.at(point.z + move)
        if _change_of_F(point, far) >= marked:
            break
        near = far
    else:
        return None

    # Keep the half in which F changes more. If F is continuous, the change vanishes.
    for _ in range(_HALVINGS):
        middle = oracle.at_feasible(near.z.lerp(far.z, 0.5))
        if _change_of_F(near, middle) >= _change_of_F(middle, far):
            far = middle
        else:
            near = middle
        if _change_of_F(near, far) <= negligible:
            return None
    return near, far


def _jump(problem: Problem, height: float, terms: float) -> Cause:
    """The cause where F changes by `height` all at once. `terms` is the size of the numbers that it is made of."""
    jump = f"{problem.terms.operator} jumps by {height:.2g} between two neighbouring points"
    if problem.dtype == torch.float64 and height < ROUNDING * torch.finfo(torch.float32).eps * terms:
        return Cause(
            f"{jump}. So small a jump suggests that a part of it is computed in float32, or as a difference of large "
            "numbers; keep more digits there, or raise tol"
        )
    return Cause(
        f"{jump}, but it must be continuous. A kink, as of abs, max or relu, makes a gradient jump: smooth it, or "
        "write it with a set or a second player, as |x| is the greatest x·y for y in Box(-1, 1)",
        must_warn=True,
    )


def _still_pushes_on(start: Point, end: Point) -> bool:
    """Whether F still drives z onwards at `end`. A barrier, such as a logarithm, would have turned it back."""
    return bool(((start.z - end.z) * end.Fz).sum() >= 0)


def _end_of_domain(problem: Problem) -> Cause:
    if problem.constraint is None:
        remedy = "give a constraint that keeps the point in its domain"
    else:
        remedy = "the set reaches beyond its domain, or the solution is on an edge where it is infinite: narrow the set"
    return Cause(f"{problem.terms.operator} gave NaN or infinity where the steps lead; {remedy}", must_warn=True)


def _change_of_F(a: Point, b: Point) -> float:
    """How much F differs between two points."""
    return norm(a.Fz - b.Fz) if a.is_finite and b.is_finite else math.inf

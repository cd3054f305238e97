"""Whether a solution repels plain steps, as the top of a hill does. A monotone F has no such solution.

Acceleration finds any point where the residual is zero, so it can end at one of these.
"""

import torch
from torch import Tensor

from fogda_torch.vi._krylov import arnoldi
from fogda_torch.vi._points import Metric, Oracle, Point
from fogda_torch.vi._problem import moved_like, noise_like, norm
from fogda_torch.vi._run import SolverRun

_STEPS = 20  # of Arnoldi's iteration, each a call of F
_FAINTEST = 1e-4  # negative slope that counts, relative to the steepest


def repels(run: SolverRun, player: Tensor | None = None) -> bool:
    """Look for a direction in which the set lets z move, and in which the steps then lead further away.

    A direction counts only if F is seen to fall along it, so a monotone F never gives `True`. In many dimensions a
    faint one may be missed.

    Args:
        run: a run that has converged.
        player: a mask of the entries of z that may move; by default all.
    """
    oracle = run.oracle
    point = run.answer.point
    metric = run.tolerance.metric
    size = run.tolerance.size(point, metric) or metric.length(torch.ones_like(point.z))
    mask = torch.ones_like(point.z) if player is None else player.to(point.z.dtype)
    reach = max(oracle.problem.eps ** (1 / 3), 1e-4) * size
    # After one more step, the entries that are held by a bound lie exactly on it.
    before_projection = metric.stepped(point.z, point.Fz)
    centre = oracle.at(before_projection)
    if not centre.is_finite:
        return False
    residual = metric.residual(centre)
    slopes = [0.0]

    def product(vector: Tensor) -> Tensor:
        """The residual's Jacobian times the vector, as a difference quotient."""
        probe = oracle.at(centre.z + reach * metric.root * vector)
        if not probe.is_finite:
            return probe.Fz
        slopes.append(metric.slope(centre, probe))
        return mask * (metric.residual(probe) - residual) / reach

    # Search the directions that products reach from a random one that the set allows.
    nudge = reach * metric.root * mask * noise_like(point.z) / norm(mask)
    moves = [mask * (oracle.problem.P(before_projection + sign * nudge) - centre.z) for sign in (1, -1)]
    start = max(moves, key=metric.length) / metric.root
    if not start.any():
        return False
    spaces = list(arnoldi(product, start, min(_STEPS, int(mask.sum().item()))))
    if not spaces:
        return False

    # Find the most repelling one, and confirm it by F itself.
    basis, hessenberg = spaces[-1]
    steepest = max(slopes)
    direction = _most_repelling(basis, hessenberg, below=-_FAINTEST * steepest, is_symmetric=player is not None)
    if direction is None:
        return False
    move = size * metric.root * direction.view_as(point.z)
    return _falls_along(oracle, metric, centre, move, steepest)


def _most_repelling(basis: Tensor, hessenberg: Tensor, below: float, is_symmetric: bool) -> Tensor | None:
    """The unit direction of the eigenvalue with the least real part, if that is surely less than `below`."""
    values, vectors = torch.linalg.eig(hessenberg[:-1])
    least = values.real.argmin()
    vector = vectors[:, least]
    # One player's Jacobian is a Hessian, whose least eigenvalue is at most the estimate.
    uncertainty = 0.0 if is_symmetric else (hessenberg[-1, -1] * vector[-1].abs()).item()
    if not values.real[least] + uncertainty < below:
        return None
    # Of a complex eigenvector's plane, take the direction in which the matrix is most negative.
    weights = min(vector.real, vector.imag, key=lambda part: (part @ hessenberg[:-1] @ part).item())
    if not weights.any():
        return None
    return moved_like(weights / weights.norm(), basis) @ basis


def _falls_along(oracle: Oracle, metric: Metric, centre: Point, move: Tensor, steepest: float) -> bool:
    """Whether ⟨F(w) − F(z), w − z⟩ < 0 for a w along the move, by more than even float32's rounding explains."""
    rounding = 16 * max(oracle.problem.eps, torch.finfo(torch.float32).eps)
    noise = rounding * (steepest * metric.length(move) + norm(metric.root * centre.Fz))
    for share in (1e-2, -1e-2, 1e-4, -1e-4):
        probe = oracle.at(centre.z + share * move)
        distance = metric.length(probe.z - centre.z)
        rise = ((probe.Fz - centre.Fz) * (probe.z - centre.z)).sum().item()
        if probe.is_finite and rise < -distance * (_FAINTEST * steepest * distance + noise):
            return True
    return False

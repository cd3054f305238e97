"""Anderson acceleration of the projected step, with extragradient steps as its safeguard.

The next point combines those in the memory so that the residual r(z) = z − P(z − step·F(z)), taken as linear, is
least. For an affine F that is GMRES.

A small problem remembers every point, and takes an extragradient step only when a combination has failed. A large one
has a short memory that is expensive to use, so it takes such a step after each combination.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fogda_torch.vi._points import Metric, Point, Stepper
from fogda_torch.vi._problem import moved_like

_SMALL = 512  # a problem with at most this many unknowns keeps its whole history
_MIN_ROWS = 10
_MAX_ROWS = 100
_CACHED_VALUES = 2**17  # in all rows; with more, the memory costs more time than it saves
_SAMPLED = 128  # entries of z on which the distances between points are judged
_FIRST_DAMPING = 1e-6
_MIN_DAMPING = 1e-16
_PROMISING = 0.999  # of the residual: a combination is tried only if it is predicted to have less
_FARTHEST_JUMP = 1e3  # to a point that is no better, as a multiple of the residual
_WORSE = 2  # a residual may grow by this factor, and its point still be kept
_DRIFT = 3  # the memory starts again when the step size has changed by this factor


def memory_for(size: int) -> int:
    """The rows of the memory. A small problem gets the whole space, in which an affine one is solved exactly."""
    if size <= _SMALL:
        return min(2 * size, _SMALL)
    return min(max(_CACHED_VALUES // size, _MIN_ROWS), _MAX_ROWS)


def accelerated(stepper: Stepper, point: Point) -> Iterator[Point]:
    """Yield the point after each iteration, without end."""
    memory = _Memory(stepper.metric, [point])
    damping = _FIRST_DAMPING
    is_small = point.z.numel() <= _SMALL
    while True:
        if not 1 / _DRIFT < stepper.gamma < _DRIFT:
            stepper.absorb_gamma()
            memory = _Memory(stepper.metric, memory.points)

        # Try the best combination of the remembered points.
        metric = stepper.metric
        error = metric.error(point)
        z, predicted = memory.combined(point, damping)
        if predicted < _PROMISING * error:
            candidate = stepper.oracle.at(z)
            memory.add(candidate)
            found = metric.error(candidate)
            damping = _next_damping(damping, error, predicted, found)
            if _is_acceptable(metric, point, candidate):
                point = candidate
            if found < error and is_small:
                yield point
                continue

        # Take a safe step.
        trial, point, _ = stepper.extragradient(point)
        if is_small:
            memory.add(trial)
        memory.add(point)
        yield point


def _next_damping(damping: float, error: float, predicted: float, found: float) -> float:
    """As in Levenberg-Marquardt: the less a prediction of the error holds, the less far points count."""
    if found <= (error + predicted) / 2:
        return max(damping / 4, _MIN_DAMPING)
    if found > error:
        return min(damping * 4, 1)
    return damping


def _is_acceptable(metric: Metric, point: Point, candidate: Point) -> bool:
    """Whether the candidate is better than the point, or not much worse and not far from it."""
    error = metric.error(point)
    found = metric.error(candidate)
    if found < error:
        return True
    # Where F is flat, a wild jump has the same residual as the point that it left.
    return found <= _WORSE * error and metric.length(candidate.z - point.z) <= _FARTHEST_JUMP * error


class _Memory:
    """The changes from each point to the next: of the residual r, and of the end of the step, z − r.

    The rows form a ring. What has one number for each row is kept in NumPy, whose small operations are quicker.

    Attributes:
        points: the latest ones, from which a memory for another metric can be made.
    """

    def __init__(self, metric: Metric, points: Sequence[Point]) -> None:
        first, *others = points
        size = first.z.numel()
        rows = memory_for(size)
        self._metric = metric
        self._residual_changes = first.z.new_empty(rows, size)
        self._end_changes = first.z.new_empty(rows, size)
        self._gram = np.zeros((rows, rows))  # the inner products of the residual's changes
        self._count = 0
        self._ridge = max(1e-10, 10 * torch.finfo(first.z.dtype).eps)

        # Distances are judged on a sample of z's entries. Each row has the places of its two points.
        self._sampled = torch.from_numpy(np.linspace(0, size - 1, min(size, _SAMPLED), dtype=int)).to(first.z.device)
        self._sampled_roots = _to_numpy(metric.root.expand_as(first.z).flatten()[self._sampled])
        self._places = np.zeros((rows, 2, len(self._sampled)))

        self.points = deque([first], maxlen=rows + 1)
        self._last = self._entry(first)
        for point in others:
            self.add(point)

    def add(self, point: Point) -> None:
        """Remember the change from the last point to this one, in place of the oldest if the ring is full."""
        if not point.is_finite:
            return
        entry = self._entry(point)
        row = self._count % len(self._gram)
        self._count += 1
        used = min(self._count, len(self._gram))
        torch.sub(entry.residual, self._last.residual, out=self._residual_changes[row])
        torch.sub(entry.end, self._last.end, out=self._end_changes[row])
        self._places[row, 0] = self._last.place
        self._places[row, 1] = entry.place
        products = _to_numpy(self._residual_changes[:used] @ self._residual_changes[row])
        self._gram[row, :used] = products
        self._gram[:used, row] = products
        self.points.append(point)
        self._last = entry

    def combined(self, point: Point, damping: float) -> tuple[Tensor, float]:
        """The step from the best combination, and the residual that the combination is predicted to have."""
        used = min(self._count, len(self._gram))
        error = self._metric.error(point)
        gram = self._gram[:used, :used]
        if used == 0 or error == 0 or not np.isfinite(gram.diagonal()).all():
            return point.z, math.inf
        entry = self._last if point is self.points[-1] else self._entry(point)

        # Fit the residual by the changes, all as unit vectors, with a penalty on those that were seen far away.
        lengths = np.sqrt(gram.diagonal())
        lengths[lengths == 0] = math.inf
        cosines = _to_numpy(self._residual_changes[:used] @ entry.residual) / lengths / error
        penalties = self._ridge + damping * self._remoteness(entry.place, used)
        weights = _solve_positive(gram / lengths / lengths[:, None] + np.diag(penalties), cosines)
        if weights is None:
            return point.z, math.inf

        shares = moved_like(torch.from_numpy(error * weights / lengths), entry.end)
        z = torch.addmv(entry.end, self._end_changes[:used].T, shares, alpha=-1)
        # By the normal equations, the fit explains this fraction of the squared residual.
        explained = weights @ (cosines + penalties * weights)
        return z.view_as(point.z), error * math.sqrt(max(1 - explained, 0))

    def _entry(self, point: Point) -> "_Entry":
        residual, end = self._metric.residual_and_end(point)
        place = _to_numpy(point.z.flatten().index_select(0, self._sampled)) / self._sampled_roots
        return _Entry(residual.flatten(), end.flatten(), place)

    def _remoteness(self, place: np.ndarray, used: int) -> np.ndarray:
        """How far from `place` each row's changes were seen, as a multiple of the nearest."""
        offsets = self._places[:used] - place
        distances = np.sqrt(np.einsum("rpi,rpi->rp", offsets, offsets).max(1))
        nearest = max(distances.min(), 1e-30 * distances.max(), 1e-300)
        return np.maximum(distances / nearest, 1)


class _Entry(NamedTuple):
    """What the memory needs of one point."""

    residual: Tensor
    end: Tensor
    place: np.ndarray


def _solve_positive(matrix: np.ndarray, right: np.ndarray) -> np.ndarray | None:
    """Solve a positive definite system. The result is `None` if rounding has left the matrix indefinite."""
    factor, failed = torch.linalg.cholesky_ex(torch.from_numpy(matrix))
    if failed:
        return None
    column = torch.from_numpy(right[:, None])
    return torch.cholesky_solve(column, factor).numpy()[:, 0]


def _to_numpy(tensor: Tensor) -> np.ndarray:
    return tensor.cpu().double().numpy()

"""Anderson acceleration of the projected step, with extragradient steps as its safeguard.

Every point at which F is called joins the memory. The next one combines those in it so that the residual
r(z) = z − P(z − γ·F(z)), taken as linear, is least. For an affine F that is GMRES.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from fogda_torch.vi._points import Point, Stepper, norm

# Points in the memory, which holds 3 copies of z for each.
FEWEST, _USUAL, _MOST = 20, 100, 512
_VALUES = 2**20  # in the memory's z's, unless that leaves fewer than FEWEST points
_RIDGE, _FIRST_DOUBT = 1e-10, 1e-6
_WORSE = 2  # a residual may grow by this factor, and its point still be kept


def memory_for(size: int) -> int:
    """A small problem gets the whole space, in which an affine one is solved exactly."""
    return min(2 * size, _MOST) if size <= _MOST else max(FEWEST, min(_USUAL, _VALUES // size))


def accelerated(stepper: Stepper, point: Point) -> Iterator[Point]:
    memory, doubt = _Memory(stepper, point), _FIRST_DOUBT
    while True:
        r = memory.residual(point)
        now = norm(r)
        z, predicted = memory.combined(point, r, doubt)
        if predicted < 0.999 * now:
            candidate = stepper.oracle.at(z)
            found = memory.add(candidate)
            # As in Levenberg-Marquardt: the less a prediction holds, the less far points count.
            doubt = (
                max(doubt / 4, 1e-16) if found <= (now + predicted) / 2 else min(doubt * 4, 1) if found > now else doubt
            )
            if found < now:
                yield (point := candidate)
                continue
            # Where F is flat, a wild jump has the same residual as the point that it left.
            if found <= _WORSE * now and stepper.length(candidate.z - point.z) <= 1e3 * now:
                point = candidate
        trial, point, _ = stepper.extragradient(point)
        memory.add(trial)
        memory.add(point)
        yield point


class _Memory:
    """The latest points, and the differences of their residuals from one to the next, as unit vectors."""

    def __init__(self, stepper: Stepper, first: Point) -> None:
        self._stepper, self._gamma, self._size = stepper, stepper.gamma, memory_for(first.z.numel())
        self._z, self._F, self._dr = (first.z.new_zeros(self._size, first.z.numel()) for _ in range(3))
        self._gram = torch.zeros(self._size, self._size, dtype=torch.float64, device="cpu")
        self._lengths = self._gram.new_zeros(self._size)
        self._count, self._last = 0, first.z
        self.add(first)

    def residual(self, point: Point) -> Tensor:
        if not 1 / 3 < self._stepper.gamma / self._gamma < 3:
            self._gamma, total = self._stepper.gamma, self._count
            for count in range(max(total - self._size, 0), total):
                self._record(count, *(rows[count % self._size].view_as(point.z) for rows in (self._z, self._F)))
        return self._residual(point.z, point.Fz)

    def add(self, point: Point) -> float:
        """Returns the length of its residual."""
        if point.residual == math.inf:
            return math.inf
        place = self._count % self._size
        self._z[place], self._F[place] = point.z.flatten(), point.Fz.flatten()
        self._count += 1
        return self._record(self._count - 1, point.z, point.Fz)

    def combined(self, point: Point, r: Tensor, doubt: float) -> tuple[Tensor, float]:
        """The step from the best combination, and the residual that the combination is predicted to have."""
        used = min(self._count, self._size)
        z, dr, lengths = self._z[:used], self._dr[:used], self._lengths[:used].clone()
        lengths[self._count % used] = 0  # the oldest point has lost the one before it
        valid, root = lengths > 0, self._stepper.root
        if not valid.any():
            return point.z, math.inf
        distances = torch.cat([((part - point.z.flatten()) / root.flatten()).norm(dim=1) for part in self._in_parts(z)])
        distances = torch.maximum(distances, distances.roll(1)).cpu().double()
        gram = self._gram[:used, :used] * (valid[:, None] & valid)
        ridge = max(_RIDGE, 10 * torch.finfo(z.dtype).eps)
        gram.diagonal().add_(ridge + doubt * (distances / distances[valid].min().clamp(min=1e-300)).clamp(max=1e30))
        factor, failed = torch.linalg.cholesky_ex(gram)
        if failed:
            return point.z, math.inf
        weights = torch.cholesky_solve(((dr @ r).cpu().double() * valid)[:, None], factor)[:, 0]
        left, shares = r - weights.to(r) @ dr, torch.where(valid, weights / lengths, 0).to(r)
        # The differences are formed before they are weighted, which keeps the digits that the points share.
        move = shares[0] * (z[0] - z[-1])
        for start in range(1, used, step := len(self._in_parts(z)[0])):
            move += shares[start : start + step] @ z[start - 1 : start + step].diff(dim=0)
        return point.z - move.view_as(point.z) - left.view_as(point.z) * root, norm(left)

    def _in_parts(self, rows: Tensor) -> tuple[Tensor, ...]:
        return rows.split(max(1, _VALUES // 4 // rows.shape[1]))

    def _residual(self, z: Tensor, Fz: Tensor) -> Tensor:
        stepper = self._stepper
        return (stepper.oracle.problem.shortfall(z, self._gamma * stepper.scale * Fz) / stepper.root).flatten()

    def _record(self, count: int, z: Tensor, Fz: Tensor) -> float:
        place, used, r = count % self._size, min(self._count, self._size), self._residual(z, Fz)
        length = norm(r - self._last) if count else 0
        self._lengths[place] = length if 0 < length < math.inf else 0
        self._dr[place] = (r - self._last) / length if self._lengths[place] else 0
        self._gram[place, :used] = self._gram[:used, place] = (self._dr[:used] @ self._dr[place]).cpu().double()
        self._last = r
        return norm(r)

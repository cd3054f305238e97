"""The elementary convex sets."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from fogda_torch._checks import InputError, number
from fogda_torch.constraints._base import Constant, Constraint, RowSet


class Box(Constraint):
    """{x : low ≤ x ≤ high}. The bounds are numbers or tensors that broadcast to x, and may be infinite or `None`.

    Example:
        >>> Box(-1, 1)(torch.tensor([-3.0, 0.5]))
        tensor([-1.0000,  0.5000])
    """

    separable = True

    def __init__(self, low: Any = -math.inf, high: Any = math.inf) -> None:
        self._low = Constant("low", -math.inf if low is None else low, finite=False)
        self._high = Constant("high", math.inf if high is None else high, finite=False)
        try:
            low, high = torch.broadcast_tensors(self._low.value, self._high.value)
        except RuntimeError as error:
            raise InputError(f"the shapes of Box's low and high do not broadcast: {error}") from None
        if ((low > high) | (low == math.inf) | (high == -math.inf)).any():
            raise InputError("this Box is empty: every coordinate needs a real number with low ≤ x ≤ high")
        self._shape = low.shape
        # Plain numbers need no copy to the device, and clamp a DTensor as it is.
        self._numbers = (low.item(), high.item()) if low.ndim == 0 else None

    def project(self, x: Tensor) -> Tensor:
        if self._numbers:
            return x.clamp(*self._numbers)
        low, high = self._bounds(x)
        # Older versions of torch cannot shard `clamp` with tensors as its bounds.
        return torch.minimum(torch.maximum(x, low), high) if hasattr(x, "device_mesh") else x.clamp(low, high)

    def _shortfall(self, x: Tensor, step: Tensor) -> Tensor:
        if type(self).project is not Box.project:
            return super()._shortfall(x, step)
        low, high = self._numbers or self._bounds(x)
        return step.clamp(x - high, x - low)

    def tangent(self, x: Tensor, v: Tensor) -> Tensor:
        low, high = self._bounds(x)
        return v.masked_fill(((x <= low) & (v < 0)) | ((x >= high) & (v > 0)), 0)

    def _bounds(self, x: Tensor) -> tuple[Tensor, Tensor]:
        self._check(x.shape)
        low, high = self._low.like(x), self._high.like(x)
        if (mesh := getattr(x, "device_mesh", None)) is not None:
            from torch.distributed.tensor import DTensor

            return DTensor.from_local(low, mesh), DTensor.from_local(high, mesh)
        return low, high

    def _check(self, shape: Sequence[int]) -> None:
        pairs = zip(reversed(self._shape), reversed(shape))
        if len(self._shape) > len(shape) or any(ours not in (1, theirs) for ours, theirs in pairs):
            raise InputError(f"Box's bounds of shape {tuple(self._shape)} do not broadcast to shape {tuple(shape)}")


class NonNegative(Box):
    """{x : x ≥ 0}."""

    def __init__(self) -> None:
        super().__init__(0.0, math.inf)


class Simplex(RowSet):
    """{x : x ≥ 0, Σx = total}, along the last dimension.

    Example:
        >>> Simplex()(torch.tensor([1.0, 0.5, -2.0]))
        tensor([0.7500, 0.2500, 0.0000])
    """

    def __init__(self, total: float = 1.0) -> None:
        self._total = number("Simplex's total", total, least=0)

    def _project(self, x: Tensor) -> Tensor:
        return _onto_simplex(x, self._total)

    def _tangent(self, x: Tensor, v: Tensor, slack: float) -> Tensor:
        if self._total == 0:
            return torch.zeros_like(v)
        moved = v - _cone_threshold(v, free=x > 0)
        return torch.where(x > 0, moved, moved.clamp(min=0))


class L1Ball(RowSet):
    """{x : ‖x‖₁ ≤ radius}, along the last dimension."""

    def __init__(self, radius: float = 1.0) -> None:
        self._radius = number("L1Ball's radius", radius, least=0)

    def _project(self, x: Tensor) -> Tensor:
        inside = x.abs().sum(-1, keepdim=True) <= self._radius
        return torch.where(inside, x, x.sign() * _onto_simplex(x.abs(), self._radius))

    def _tangent(self, x: Tensor, v: Tensor, slack: float) -> Tensor:
        if self._radius == 0:
            return torch.zeros_like(v)
        free = x != 0
        sign = torch.where(free, x.sign(), v.sign())
        moved = sign * v - _cone_threshold(sign * v, free).clamp(min=0)
        inside = x.abs().sum(-1, keepdim=True) < self._radius * (1 - slack)
        return torch.where(inside, v, sign * torch.where(free, moved, moved.clamp(min=0)))


class L2Ball(RowSet):
    """{x : ‖x‖₂ ≤ radius}, along the last dimension."""

    def __init__(self, radius: float = 1.0) -> None:
        self._radius = number("L2Ball's radius", radius, least=0)

    def _project(self, x: Tensor) -> Tensor:
        norm = x.norm(dim=-1, keepdim=True)
        outside = norm > self._radius
        # The branch that is not taken has a gradient too, and it must be finite.
        return torch.where(outside, x * (self._radius / torch.where(outside, norm, 1)), x)

    def _tangent(self, x: Tensor, v: Tensor, slack: float) -> Tensor:
        if self._radius == 0:
            return torch.zeros_like(v)
        norm = x.norm(dim=-1, keepdim=True)
        outward = (v * x).sum(-1, keepdim=True).clamp(min=0) / norm**2
        return torch.where(norm < self._radius * (1 - slack), v, v - outward * x)


class HalfSpace(RowSet):
    """{x : ⟨a, x⟩ ≤ b}, along the last dimension, for a vector a and a number b."""

    def __init__(self, a: Any, b: float) -> None:
        a, b = Constant("HalfSpace's a", a).value, number("HalfSpace's b", b)
        if a.ndim != 1 or len(a) == 0:
            raise InputError(f"HalfSpace's a must be a vector, got shape {tuple(a.shape)}")
        if not a.any() and b < 0:
            raise InputError("this HalfSpace is empty: a is zero and b is negative")
        norm = a.norm().item() or 1.0
        self._normal, self._offset, self._length = Constant("a", a / norm), b / norm, len(a)

    def _project(self, x: Tensor) -> Tensor:
        normal = self._normal.like(x)
        return x - (x @ normal - self._offset).clamp(min=0)[..., None] * normal

    def _tangent(self, x: Tensor, v: Tensor, slack: float) -> Tensor:
        normal = self._normal.like(x)
        active = x @ normal >= self._offset - slack * x.norm(dim=-1).clamp(min=1)
        return v - (active * (v @ normal).clamp(min=0))[..., None] * normal


class Affine(RowSet):
    """{x : Ax = b}, along the last dimension. Rows of A may repeat or depend on each other.

    Example:
        >>> Affine([[1.0, 1.0]], [2.0])(torch.tensor([3.0, 0.0]))
        tensor([ 2.5000, -0.5000])
    """

    def __init__(self, A: Any, b: Any) -> None:
        A = torch.atleast_2d(Constant("Affine's A", A).value)
        b = torch.atleast_1d(Constant("Affine's b", b).value)
        if A.ndim != 2 or A.numel() == 0 or b.shape != A.shape[:1]:
            raise InputError(
                f"Affine needs a matrix A and one entry of b for each row, got shapes {tuple(A.shape)} "
                f"and {tuple(b.shape)}"
            )
        # Unit rows keep an equation with small coefficients from passing for a dependent one.
        norms = A.norm(dim=1)
        norms[norms == 0] = 1
        A, b = A / norms[:, None], b / norms
        left, singular, right = torch.linalg.svd(A, full_matrices=False)
        kept = singular > singular[0] * max(A.shape) * torch.finfo(A.dtype).eps
        coordinates = left[:, kept].T @ b
        if (left[:, kept] @ coordinates - b).norm() > 1e-9 * b.norm():
            raise InputError("this Affine set is empty: the equations Ax = b contradict each other")
        self._basis = Constant("A", right[kept])
        self._coordinates = Constant("b", coordinates / singular[kept])
        self._length = A.shape[1]

    def _project(self, x: Tensor) -> Tensor:
        basis = self._basis.like(x)
        return x - (x @ basis.T - self._coordinates.like(x)) @ basis

    def _tangent(self, x: Tensor, v: Tensor, slack: float) -> Tensor:
        basis = self._basis.like(x)
        return v - v @ basis.T @ basis


def _onto_simplex(x: Tensor, total: float) -> Tensor:
    """max(x − τ, 0), where τ is the largest of (sum of the j greatest entries − total) / j."""
    ordered = x.sort(-1, descending=True).values
    # The projection ignores a shift; without this one, large entries would swamp `total`.
    top = ordered[..., :1]
    counts = torch.arange(1, x.shape[-1] + 1, dtype=x.dtype, device=x.device)
    threshold = (((ordered - top).cumsum(-1) - total) / counts).amax(-1, keepdim=True)
    return (x - top - threshold).clamp(min=0)


def _cone_threshold(v: Tensor, free: Tensor) -> Tensor:
    """The τ at which v − τ on the `free` entries and max(v − τ, 0) on the others sum to zero."""
    order = v.masked_fill(free, math.inf).argsort(-1, descending=True)
    counts = torch.arange(1, v.shape[-1] + 1, device=v.device)
    means = v.gather(-1, order).cumsum(-1) / counts
    return means.masked_fill(counts < free.sum(-1, keepdim=True), -math.inf).amax(-1, keepdim=True)

"""The elementary convex sets."""

from __future__ import annotations  # so that `help` shows the types by their short names

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from fogda_torch._common.checks import InputError, number
from fogda_torch.constraints._base import Constant, Constraint, Numbers, RowSet, broadcasts, requires_grad

_CONTRADICTION = 1e-9  # the relative residual of Ax = b that is attributed to rounding


class Box(Constraint):
    """Bounds on each entry.

        {x : low ≤ x ≤ high}

    Args:
        low: the lower bound: a number, or a tensor that broadcasts to x. `None` or −∞ leaves that side open.
        high: the upper bound, in the same forms. `None` or ∞ leaves that side open.

    Raises:
        ValueError: if the box is empty, a bound is NaN, or the bounds do not broadcast.

    Examples:
        >>> from fogda_torch.constraints import Box
        >>> Box(-1, 1)(torch.tensor([-3.0, 0.5]))
        tensor([-1.0000,  0.5000])
    """

    separable = True

    def __init__(self, low: Numbers | None = -math.inf, high: Numbers | None = math.inf) -> None:
        self._drops_gradient = requires_grad(low, high)
        self._low = Constant("low", -math.inf if low is None else low, finite=False)
        self._high = Constant("high", math.inf if high is None else high, finite=False)
        try:
            lows, highs = torch.broadcast_tensors(self._low.value, self._high.value)
        except RuntimeError as error:
            raise InputError(f"the shapes of Box's low and high do not broadcast: {error}") from None
        if ((lows > highs) | (lows == math.inf) | (highs == -math.inf)).any():
            raise InputError("this Box is empty: every coordinate needs a real number with low ≤ x ≤ high")
        self._shape = lows.shape
        # Plain numbers need no copy to the device, and clamp a DTensor as it is.
        self._numbers = (lows.item(), highs.item()) if lows.ndim == 0 else None

    def project(self, x: Tensor) -> Tensor:
        if self._numbers:
            return x.clamp(*self._numbers)
        low, high = self._bounds(x)
        if hasattr(x, "device_mesh"):
            # Older versions of torch cannot shard `clamp` with tensors as its bounds.
            return torch.minimum(torch.maximum(x, low), high)
        return x.clamp(low, high)

    def _natural_map(self, x: Tensor, step: Tensor) -> Tensor:
        # The closed forms do not hold for a subclass with a projection of its own.
        if type(self).project is not Box.project:
            return super()._natural_map(x, step)
        low, high = self._numbers or self._bounds(x)
        return step.clamp(x - high, x - low)

    def _interior_step(self, x: Tensor, step: Tensor, centre: Tensor) -> Tensor:
        """The distance to a bound changes by a factor. Between two bounds, the ratio of the two distances does."""
        if type(self).project is not Box.project:
            return super()._interior_step(x, step, centre)
        low, high = self._bounds(x)
        factor = _bounded_exp(-step / (centre - low) - step / (high - centre))
        above = (x - low) * factor
        between = low + (high - low) * above / (above + (high - x))
        one_sided = torch.where(low.isfinite(), low + above, high - (high - x) / factor)
        moved = torch.where(low.isfinite() & high.isfinite(), between, one_sided)
        moved = torch.where(low.isfinite() | high.isfinite(), moved, x - step)
        # Where rounding would put an entry on a bound, it stays.
        has_room = (moved - low > _least_room(x)) & (high - moved > _least_room(x))
        return torch.where(has_room, moved, x)

    def tangent(self, x: Tensor, v: Tensor) -> Tensor:
        low, high = self._bounds(x)
        leaves_below = (x <= low) & (v < 0)
        leaves_above = (x >= high) & (v > 0)
        return v.masked_fill(leaves_below | leaves_above, 0)

    def _bounds(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Both bounds, as tensors that can be combined with `x`."""
        self._check(x.shape)
        low = self._low.like(x)
        high = self._high.like(x)
        if hasattr(x, "device_mesh"):
            from torch.distributed.tensor import DTensor

            return DTensor.from_local(low, x.device_mesh), DTensor.from_local(high, x.device_mesh)
        return low, high

    def _check(self, shape: Sequence[int]) -> None:
        if not broadcasts(self._shape, shape):
            raise InputError(f"Box's bounds of shape {tuple(self._shape)} do not broadcast to shape {tuple(shape)}")


class NonNegative(Box):
    """The entries that are at least 0, as Lagrange multipliers of inequalities are.

        {x : x ≥ 0}

    Examples:
        >>> from fogda_torch.constraints import NonNegative
        >>> NonNegative()(torch.tensor([-1.0, 2.0]))
        tensor([0., 2.])
    """

    def __init__(self) -> None:
        super().__init__(0.0, math.inf)


class Simplex(RowSet):
    """Non-negative vectors with a fixed sum, along the last dimension. With a total of 1 they are probabilities.

        {x : x ≥ 0, Σx = total}

    Args:
        total: a number, or one for each row: a tensor that broadcasts to `x.shape[:-1]`, or a column of them.

    Raises:
        ValueError: if a total is negative or not finite. When it is used, if the totals do not match the rows.

    Examples:
        >>> from fogda_torch.constraints import Simplex
        >>> Simplex()(torch.tensor([1.0, 0.5, -2.0]))
        tensor([0.7500, 0.2500, 0.0000])
        >>> Simplex([2.0, 10.0])(torch.zeros(2, 2))
        tensor([[1., 1.],
                [5., 5.]])
    """

    def __init__(self, total: Numbers = 1.0) -> None:
        self._drops_gradient = requires_grad(total)
        self._total = _row_sizes("Simplex's total", total)

    def _project(self, x: Tensor) -> Tensor:
        return onto_simplex(x, _for_rows(self._total, x))

    def _tangent(self, x: Tensor, v: Tensor, slack: float) -> Tensor:
        # The entries must add up to 0, and those where x is 0 must not fall.
        free = x > 0
        moved = v - _cone_threshold(v, free)
        direction = torch.where(free, moved, moved.clamp(min=0))
        return _unless_a_point(_for_rows(self._total, x), direction)

    def _interior_step(self, x: Tensor, step: Tensor, centre: Tensor) -> Tensor:
        """Multiplicative weights. Entries that are 0 in `centre` stay so."""
        if type(self).project is not Simplex.project:
            return super()._interior_step(x, step, centre)
        tiny = torch.finfo(x.dtype).tiny
        shares = x / x.sum(-1, keepdim=True).clamp(min=tiny)
        in_play = centre > 0
        typical = centre.sum(-1, keepdim=True).clamp(min=tiny) / in_play.sum(-1, keepdim=True).clamp(min=1)
        excess = step - (shares * step).sum(-1, keepdim=True)
        weights = in_play * (shares * _bounded_exp(-excess / typical)).clamp(min=_least_room(x))
        return _for_rows(self._total, x) * weights / weights.sum(-1, keepdim=True).clamp(min=tiny)

    def _check(self, shape: Sequence[int]) -> None:
        super()._check(shape)
        _check_rows("Simplex's totals", self._total, shape)


class L1Ball(RowSet):
    """The vectors whose absolute values have a bounded sum, along the last dimension.

        {x : ‖x‖₁ ≤ radius}

    Args:
        radius: a number, or one for each row: a tensor that broadcasts to `x.shape[:-1]`, or a column of them.

    Raises:
        ValueError: if a radius is negative or not finite. When it is used, if the radii do not fit the rows.

    Examples:
        >>> from fogda_torch.constraints import L1Ball
        >>> L1Ball(2)(torch.tensor([3.0, -2.0, 0.5]))
        tensor([ 1.5000, -0.5000,  0.0000])
    """

    def __init__(self, radius: Numbers = 1.0) -> None:
        self._drops_gradient = requires_grad(radius)
        self._radius = _row_sizes("L1Ball's radius", radius)

    def _project(self, x: Tensor) -> Tensor:
        radius = _for_rows(self._radius, x)
        inside = x.abs().sum(-1, keepdim=True) <= radius
        return torch.where(inside, x, x.sign() * onto_simplex(x.abs(), radius))

    def _tangent(self, x: Tensor, v: Tensor, slack: float) -> Tensor:
        radius = _for_rows(self._radius, x)
        free = x != 0
        sign = torch.where(free, x.sign(), v.sign())
        # With the signs taken out, the boundary is a simplex whose total may also fall.
        moved = sign * v - _cone_threshold(sign * v, free).clamp(min=0)
        on_boundary = sign * torch.where(free, moved, moved.clamp(min=0))
        inside = x.abs().sum(-1, keepdim=True) < radius * (1 - slack)
        return _unless_a_point(radius, torch.where(inside, v, on_boundary))

    def _check(self, shape: Sequence[int]) -> None:
        super()._check(shape)
        _check_rows("L1Ball's radii", self._radius, shape)


class L2Ball(RowSet):
    """The vectors of bounded length, along the last dimension.

        {x : ‖x‖₂ ≤ radius}

    Args:
        radius: a number, or one for each row: a tensor that broadcasts to `x.shape[:-1]`, or a column of them.

    Raises:
        ValueError: if a radius is negative or not finite. When it is used, if the radii do not fit the rows.

    Examples:
        >>> from fogda_torch.constraints import L2Ball
        >>> L2Ball()(torch.tensor([3.0, 4.0]))
        tensor([0.6000, 0.8000])
    """

    def __init__(self, radius: Numbers = 1.0) -> None:
        self._drops_gradient = requires_grad(radius)
        self._radius = _row_sizes("L2Ball's radius", radius)

    def _project(self, x: Tensor) -> Tensor:
        radius = _for_rows(self._radius, x)
        norm = x.norm(dim=-1, keepdim=True)
        outside = norm > radius
        # The branch that is not taken has a gradient too, and it must be finite.
        return x * torch.where(outside, radius / torch.where(outside, norm, 1), 1)

    def _tangent(self, x: Tensor, v: Tensor, slack: float) -> Tensor:
        radius = _for_rows(self._radius, x)
        norm = x.norm(dim=-1, keepdim=True)
        outward = (v * x).sum(-1, keepdim=True).clamp(min=0) / norm**2
        inside = norm < radius * (1 - slack)
        return _unless_a_point(radius, torch.where(inside, v, v - outward * x))

    def _check(self, shape: Sequence[int]) -> None:
        super()._check(shape)
        _check_rows("L2Ball's radii", self._radius, shape)


class HalfSpace(RowSet):
    """One linear inequality, along the last dimension.

        {x : ⟨a, x⟩ ≤ b}

    Args:
        a: the vector that is normal to the boundary, and points out of the set.
        b: the number that bounds the inner product.

    Raises:
        ValueError: if `a` is no vector, a value is not finite, or the set is empty.

    Examples:
        >>> from fogda_torch.constraints import HalfSpace
        >>> HalfSpace([1.0, 1.0], 1.0)(torch.tensor([2.0, 0.0]))
        tensor([ 1.5000, -0.5000])
    """

    def __init__(self, a: Numbers, b: float) -> None:
        self._drops_gradient = requires_grad(a, b)
        normal = Constant("HalfSpace's a", a).value
        offset = number("HalfSpace's b", b)
        if normal.ndim != 1 or len(normal) == 0:
            raise InputError(f"HalfSpace's a must be a vector, got shape {tuple(normal.shape)}")
        if not normal.any() and offset < 0:
            raise InputError("this HalfSpace is empty: a is zero and b is negative")
        norm = normal.norm().item() or 1.0
        self._normal = Constant("a", normal / norm)
        self._offset = offset / norm
        self._length = len(normal)

    def _project(self, x: Tensor) -> Tensor:
        normal = self._normal.like(x)
        excess = (x @ normal - self._offset).clamp(min=0)
        return x - excess[..., None] * normal

    def _tangent(self, x: Tensor, v: Tensor, slack: float) -> Tensor:
        normal = self._normal.like(x)
        active = x @ normal >= self._offset - slack * x.norm(dim=-1).clamp(min=1)
        outward = active * (v @ normal).clamp(min=0)
        return v - outward[..., None] * normal


class Affine(RowSet):
    """Linear equations, along the last dimension.

        {x : Ax = b}

    Args:
        A: a matrix with one row for each equation. Its rows may repeat or depend on each other.
        b: one number for each row of A.

    Raises:
        ValueError: if the shapes do not match, a value is not finite, or the equations contradict each other.

    Examples:
        >>> from fogda_torch.constraints import Affine
        >>> Affine([[1.0, 1.0]], [2.0])(torch.tensor([3.0, 0.0]))
        tensor([ 2.5000, -0.5000])
    """

    def __init__(self, A: Numbers, b: Numbers) -> None:
        self._drops_gradient = requires_grad(A, b)
        matrix = torch.atleast_2d(Constant("Affine's A", A).value)
        values = torch.atleast_1d(Constant("Affine's b", b).value)
        if matrix.ndim != 2 or matrix.numel() == 0 or values.shape != matrix.shape[:1]:
            raise InputError(
                f"Affine needs a matrix A and one entry of b for each row, got shapes {tuple(matrix.shape)} "
                f"and {tuple(values.shape)}"
            )
        # Unit rows keep an equation with small coefficients from passing for a dependent one.
        norms = matrix.norm(dim=1)
        norms[norms == 0] = 1
        matrix = matrix / norms[:, None]
        values = values / norms

        # The same set in an orthonormal basis of A's rows: basis·x = coordinates.
        left, singular, right = torch.linalg.svd(matrix, full_matrices=False)
        kept = singular > singular[0] * max(matrix.shape) * torch.finfo(matrix.dtype).eps
        coordinates = left[:, kept].T @ values
        unreachable = left[:, kept] @ coordinates - values
        if unreachable.norm() > _CONTRADICTION * values.norm():
            raise InputError("this Affine set is empty: the equations Ax = b contradict each other")
        self._basis = Constant("A", right[kept])
        self._coordinates = Constant("b", coordinates / singular[kept])
        self._length = matrix.shape[1]

    def _project(self, x: Tensor) -> Tensor:
        basis = self._basis.like(x)
        return x - (x @ basis.T - self._coordinates.like(x)) @ basis

    def _tangent(self, x: Tensor, v: Tensor, slack: float) -> Tensor:
        basis = self._basis.like(x)
        return v - v @ basis.T @ basis


def _row_sizes(name: str, value: Numbers) -> float | Constant:
    """A total or a radius. One that all rows share stays a number, which needs no copy to the device."""
    is_single = math.prod(getattr(value, "shape", ())) == 1 and not isinstance(value, list | tuple | range)
    if is_single:
        return number(name, value, least=0)
    sizes = Constant(name, value)
    if (sizes.value < 0).any():
        raise InputError(f"{name} must be at least 0 in every row, got {sizes.value.min().item():g}")
    return sizes


def _as_column(shape: Sequence[int], ndim: int) -> tuple[int, ...]:
    """The shape in which the rows' sizes broadcast to a tensor of `ndim` dimensions."""
    is_column = len(shape) == ndim and shape[-1] == 1
    return tuple(shape) if is_column else (*shape, 1)


def _for_rows(sizes: float | Constant, x: Tensor) -> float | Tensor:
    """The totals or radii, in a form that broadcasts to the rows of `x`."""
    if not isinstance(sizes, Constant):
        return sizes
    return sizes.like(x).view(_as_column(sizes.value.shape, x.ndim))


def _check_rows(name: str, sizes: float | Constant, shape: Sequence[int]) -> None:
    """Refuse a shape of tensor whose rows do not match the totals or radii."""
    if isinstance(sizes, Constant) and not broadcasts(_as_column(sizes.value.shape, len(shape)), shape):
        raise InputError(
            f"{name} have shape {tuple(sizes.value.shape)}, but a tensor of shape {tuple(shape)} needs one number, "
            f"or one for each row in shape {tuple(shape[:-1])}"
        )


def _unless_a_point(size: float | Tensor, direction: Tensor) -> Tensor:
    """A set of size 0 is a single point, which no direction stays in."""
    if isinstance(size, Tensor):
        return direction.masked_fill(size == 0, 0)
    return direction if size else torch.zeros_like(direction)


def _bounded_exp(exponent: Tensor) -> Tensor:
    """The factor of an interior step. The bound keeps one steep entry from flying to the edge."""
    return exponent.clamp(-1, 1).exp()


def _least_room(x: Tensor) -> float:
    """How near to the edge an interior step goes: the square of its reciprocal is still finite."""
    return torch.finfo(x.dtype).tiny ** 0.4


def onto_simplex(x: Tensor, total: float | Tensor) -> Tensor:
    """Project each row on a simplex.

    The result is max(x − τ, 0), where τ is the largest of (sum of the j greatest entries − total) / j.
    """
    ordered = x.sort(-1, descending=True).values
    # The projection ignores a shift; without this one, large entries would swamp `total`.
    top = ordered[..., :1]
    counts = torch.arange(1, x.shape[-1] + 1, dtype=x.dtype, device=x.device)
    excesses = (ordered - top).cumsum(-1) - total
    threshold = (excesses / counts).amax(-1, keepdim=True)
    return (x - top - threshold).clamp(min=0)


def _cone_threshold(v: Tensor, free: Tensor) -> Tensor:
    """The τ at which v − τ on the `free` entries and max(v − τ, 0) on the others sum to zero."""
    order = v.masked_fill(free, math.inf).argsort(-1, descending=True)
    counts = torch.arange(1, v.shape[-1] + 1, device=v.device)
    means = v.gather(-1, order).cumsum(-1) / counts
    return means.masked_fill(counts < free.sum(-1, keepdim=True), -math.inf).amax(-1, keepdim=True)

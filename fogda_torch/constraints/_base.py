"""What every convex set offers, and the set made from a user's own projection."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from fogda_torch._checks import InputError
from fogda_torch._tensors import as_tensor


class Constraint:
    """A nonempty closed convex set. A subclass defines `project`; the rest has defaults.

    Attributes:
        separable: whether the set is a product of intervals, one for each coordinate.
    """

    separable = False

    def project(self, x: Tensor) -> Tensor:
        """Return the nearest point of the set, with the shape, dtype and device of `x`."""
        raise NotImplementedError

    def tangent(self, x: Tensor, v: Tensor) -> Tensor:
        """Project `v` on the tangent cone at the feasible point `x`. The remainder lies in the normal cone.

        This default is a difference quotient of `project`, good to about the square root of the dtype's
        precision. The built-in sets use closed forms.
        """
        info = torch.finfo(x.dtype)
        h = info.eps**0.5 * x.norm().clamp(min=1) / v.norm().clamp(min=info.tiny**0.5)
        return (self.project(x + h * v) - x) / h

    def __call__(self, x: Tensor) -> Tensor:
        return self.project(x)

    def _shortfall(self, x: Tensor, step: Tensor) -> Tensor:
        """x − P(x − step). It is never less than what rounding has taken from the step beside a large x."""
        moved = x - step
        found, lost = x - self.project(moved), ((x - moved) - step) * (step.abs() < x.abs())
        return torch.where(lost.norm() > found.norm(), lost, found)

    def _check(self, shape: Sequence[int]) -> None:
        """Refuse a shape of tensor that the set cannot act on."""

    def _pool(self, moment: Tensor) -> Tensor:
        """Average `moment` over the coordinates that the set couples; the result broadcasts to it."""
        return moment if self.separable else moment.mean()


class Projection(Constraint):
    """The set that a function projects on. A bare function given as `constraint` is wrapped in this.

    Args:
        function: maps a tensor to its Euclidean projection.
        separable: set it if `function` treats each coordinate by itself. Otherwise Adam shares one second
            moment over the whole tensor.

    Example:
        >>> Projection(lambda x: x.clamp(max=1), separable=True)(torch.tensor([0.5, 3.0]))
        tensor([0.5000, 1.0000])
    """

    def __init__(self, function: Callable[[Tensor], Tensor], *, separable: bool = False) -> None:
        self.function = function
        self.separable = separable

    def project(self, x: Tensor) -> Tensor:
        # The copy lets the function work in place, as `clamp_` does.
        result = self.function(x.clone())
        if not isinstance(result, Tensor) or result.shape != x.shape:
            got = f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else type(result).__name__
            raise InputError(f"the projection must return a tensor of shape {tuple(x.shape)}, got {got}")
        return result.to(x.dtype)


ConstraintLike = Constraint | Callable[[Tensor], Tensor]


def as_constraint(value: Any) -> Constraint:
    if isinstance(value, Constraint):
        return value
    if isinstance(value, type):
        raise InputError(f"constraint is the class {value.__name__}; pass an instance: {value.__name__}(...)")
    if not callable(value):
        raise InputError(f"constraint must be a set such as Simplex(), or a projection; got {value!r}")
    return Projection(value)


class RowSet(Constraint):
    """A set of vectors: it acts along the last dimension, and the others are batch dimensions.

    Subclasses see tensors of at least float32 with autocast off, since sums in half precision would leave
    the set by far more than one rounding.
    """

    _length: int | None = None

    def project(self, x: Tensor) -> Tensor:
        return self._widened(self._project, x)

    def tangent(self, x: Tensor, v: Tensor) -> Tensor:
        slack = min(64 * torch.finfo(x.dtype).eps, 0.02)
        return self._widened(lambda x, v: self._tangent(x, v, slack), x, v)

    def _project(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _tangent(self, x: Tensor, v: Tensor, slack: float) -> Tensor:
        """`slack` is the relative distance within which `x` counts as on the boundary."""
        raise NotImplementedError

    def _widened(self, function: Callable[..., Tensor], x: Tensor, *others: Tensor) -> Tensor:
        self._check(x.shape)
        if not x.is_floating_point():
            raise InputError(f"{type(self).__name__} needs a floating-point tensor, got {x.dtype}")
        wide = torch.promote_types(x.dtype, torch.float32)
        kind = x.device.type
        # torch 2.7 cannot compile the question, so it is not asked of the usual devices.
        has_autocast = kind in ("cpu", "cuda") or torch.amp.is_autocast_available(kind)
        with torch.autocast(kind, enabled=False) if has_autocast else nullcontext():
            return function(*(t.to(wide) for t in (x, *others))).to(x.dtype)

    def _check(self, shape: Sequence[int]) -> None:
        if len(shape) == 0 or shape[-1] == 0 or self._length not in (None, shape[-1]):
            raise InputError(
                f"{type(self).__name__} acts along a last dimension of length {self._length or '1 or more'}, "
                f"but the tensor has shape {tuple(shape)}"
            )

    def _pool(self, moment: Tensor) -> Tensor:
        return moment.mean(-1, keepdim=True)


class Constant:
    """A set's own tensor, copied once to each device and dtype that asks for it."""

    def __init__(self, name: str, value: Any, *, finite: bool = True) -> None:
        found = as_tensor(value, f"{name} must hold real numbers")
        self.value = found.detach().cpu().to(torch.float64, copy=True)
        if self.value.isnan().any() or (finite and self.value.isinf().any()):
            raise InputError(f"{name} must hold {'finite ' if finite else ''}numbers, got {value!r}")
        self._copies: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {"value": self.value, "_copies": {}}

    def like(self, x: Tensor) -> Tensor:
        key = (x.device, x.dtype)
        if key not in self._copies:
            self._copies[key] = self.value.to(x.dtype).to(x.device)
        return self._copies[key]

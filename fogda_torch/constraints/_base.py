"""What every convex set offers, and the set made from a user's own projection."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from fogda_torch._common.checks import InputError
from fogda_torch._common.tensors import as_tensor

Numbers = Tensor | ArrayLike  # a tensor, an array, a number, or nested lists of numbers


class Constraint:
    """A nonempty closed convex set C, known by its projection.

        P(x) = the point of C for which ‖P(x) − x‖₂ is least

    This is the base class. A subclass defines `project`; the rest has defaults. Calling a set projects on it.

    A checkpoint of `ZeroRedundancyOptimizer` holds the set itself. The built-in sets load with `weights_only=True` once
    this package is imported, and your own need `torch.serialization.safe_globals`.

    Attributes:
        separable: whether the set is a product of intervals, one for each coordinate.

    Examples:
        >>> from fogda_torch.constraints import Constraint
        >>> class AtMostOne(Constraint):
        ...     separable = True
        ...
        ...     def project(self, x):
        ...         return x.clamp(max=1)
        >>> AtMostOne()(torch.tensor([0.5, 3.0]))
        tensor([0.5000, 1.0000])
    """

    separable = False
    # Whether it holds a detached copy of a tensor that required a gradient. `solve(differentiable=True)` refuses such
    # a set, whose gradient would be silently lost. One that is built from a user's tensors must set this.
    _drops_gradient = False

    def project(self, x: Tensor) -> Tensor:
        """The Euclidean projection P(x): the point of the set that is nearest to `x`.

        Args:
            x: any point. It is not changed.

        Returns:
            A tensor with the shape, dtype and device of `x`.

        Raises:
            ValueError: if the set cannot act on a tensor of this shape.

        Examples:
            >>> from fogda_torch.constraints import Box
            >>> Box(0, 1).project(torch.tensor([-2.0, 3.0]))
            tensor([0., 1.])
        """
        raise NotImplementedError

    def tangent(self, x: Tensor, v: Tensor) -> Tensor:
        """Project `v` on the tangent cone at the feasible point `x`. The remainder lies in the normal cone.

            the limit of (P(x + h·v) − x) / h as h falls to 0

        This default is a difference quotient of `project`, good to about the square root of the dtype's
        precision. The built-in sets use closed forms.

        Args:
            x: a point of the set.
            v: a direction, with the shape of `x`.

        Returns:
            The part of `v` that does not lead out of the set.

        Examples:
            >>> from fogda_torch.constraints import NonNegative
            >>> NonNegative().tangent(torch.tensor([0.0, 5.0]), torch.tensor([-1.0, -1.0]))
            tensor([ 0., -1.])
        """
        info = torch.finfo(x.dtype)
        h = info.eps**0.5 * x.norm().clamp(min=1) / v.norm().clamp(min=info.tiny**0.5)
        return (self.project(x + h * v) - x) / h

    def __call__(self, x: Tensor) -> Tensor:
        """The same as `project`."""
        return self.project(x)

    def _natural_map(self, x: Tensor, step: Tensor) -> Tensor:
        """The natural map x − P(x − step), whose norm is the natural residual.

        Beside a large x, a small step may be rounded away, and x would pass for a solution. So if more of the step
        is lost than the formula gives, the lost part is returned.
        """
        moved = x - step
        found = x - self.project(moved)
        lost = ((x - moved) - step) * (step.abs() < x.abs())
        return torch.where(lost.norm() > found.norm(), lost, found)

    def _interior_step(self, x: Tensor, step: Tensor, centre: Tensor) -> Tensor:
        """A mirror-descent step along −`step`, which never reaches the boundary, if the set has one.

        At `centre`, a point well inside, it is about as long as the projected step, which is the default.
        """
        return self.project(x - step)

    def _check(self, shape: Sequence[int]) -> None:
        """Refuse a shape of tensor that the set cannot act on."""

    def _pool(self, moment: Tensor) -> Tensor:
        """Average `moment` over the coordinates that the set couples; the result broadcasts to it."""
        return moment if self.separable else moment.mean()

    def _blocks(self, shape: Sequence[int], fine: bool) -> Tensor:
        """Number the entries from 0 up, on the CPU, so that the set couples no two with different numbers.

        Each factor of a product is a block. With `fine`, the blocks are as small as the set allows.
        """
        if fine and self.separable:
            return torch.arange(math.prod(shape), device="cpu").view(tuple(shape))
        return torch.zeros(tuple(shape), dtype=torch.long, device="cpu")


class Projection(Constraint):
    """The set that your own function projects on.

    The function sees the whole tensor. A bare function that is given as `constraint` is wrapped in this.

    Args:
        function: maps a tensor to its Euclidean projection.
        separable: set it if `function` treats each coordinate by itself. Otherwise Adam shares one second
            moment over the whole tensor.

    Attributes:
        function: the function that was given.
        separable: whether it treats each coordinate by itself.

    Raises:
        ValueError: when it is used, if `function` does not return a tensor of its argument's shape.

    Examples:
        >>> from fogda_torch.constraints import Projection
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


def as_constraint(value: object) -> Constraint:
    """What a user gave as a constraint, as a set. A function is taken for a projection."""
    if isinstance(value, Constraint):
        return value
    if isinstance(value, type):
        raise InputError(f"constraint is the class {value.__name__}; pass an instance: {value.__name__}(...)")
    if not callable(value):
        raise InputError(f"constraint must be a set such as Box(0, 1) or Simplex(), or a projection; got {value!r}")
    return Projection(value)


class RowSet(Constraint):
    """A set of vectors: it acts along the last dimension, and the others are batch dimensions.

    Subclasses see tensors of at least float32 with autocast off, since sums in half precision would leave
    the set by far more than one rounding.
    """

    _length: int | None = None  # of the vectors, if the set fixes it; any other length is then refused

    def project(self, x: Tensor) -> Tensor:
        return self._in_float32(self._project, x)

    def tangent(self, x: Tensor, v: Tensor) -> Tensor:
        # A few roundings; in half precision, so many would be a good part of the set.
        slack = min(64 * torch.finfo(x.dtype).eps, 0.02)
        return self._in_float32(lambda x, v: self._tangent(x, v, slack), x, v)

    def _project(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _tangent(self, x: Tensor, v: Tensor, slack: float) -> Tensor:
        """The part of the direction `v` that does not lead out of the set at its point `x`: all of it, in the interior.

        `slack` is the relative distance within which `x` counts as on the boundary.
        """
        raise NotImplementedError

    def _in_float32(self, function: Callable[..., Tensor], x: Tensor, *others: Tensor) -> Tensor:
        """Call `function` on the tensors in at least float32, and give its result the dtype of `x`."""
        self._check(x.shape)
        if not x.is_floating_point():
            raise InputError(f"{type(self).__name__} needs a floating-point tensor, got {x.dtype}")
        wide = torch.promote_types(x.dtype, torch.float32)
        kind = x.device.type
        # torch 2.7 cannot compile the question, so it is not asked of the usual devices.
        has_autocast = kind in ("cpu", "cuda") or torch.amp.is_autocast_available(kind)
        with torch.autocast(kind, enabled=False) if has_autocast else nullcontext():
            upcast = [tensor.to(wide) for tensor in (x, *others)]
            return function(*upcast).to(x.dtype)

    def _check(self, shape: Sequence[int]) -> None:
        if len(shape) == 0 or shape[-1] == 0 or self._length not in (None, shape[-1]):
            raise InputError(
                f"{type(self).__name__} acts along a last dimension of length {self._length or '1 or more'}, "
                f"but the tensor has shape {tuple(shape)}"
            )

    def _pool(self, moment: Tensor) -> Tensor:
        return moment.mean(-1, keepdim=True)

    def _blocks(self, shape: Sequence[int], fine: bool) -> Tensor:
        if not fine:
            return super()._blocks(shape, fine)
        rows = torch.arange(math.prod(shape[:-1]), device="cpu")
        return rows.view(*shape[:-1], 1).expand(tuple(shape))


class Constant:
    """A set's own tensor, copied once to each device and dtype that asks for it."""

    def __init__(self, name: str, value: object, *, finite: bool = True) -> None:
        found = as_tensor(value, f"{name} must hold real numbers")
        self.value = found.detach().cpu().to(torch.float64, copy=True)
        if self.value.isnan().any() or (finite and self.value.isinf().any()):
            wanted = "finite numbers" if finite else "numbers"
            raise InputError(f"{name} must hold {wanted}, got {value!r}")
        self._copies: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def __getstate__(self) -> dict[str, object]:
        return {"value": self.value, "_copies": {}}

    def like(self, x: Tensor) -> Tensor:
        """The tensor on the device of `x`, and in its dtype."""
        key = (x.device, x.dtype)
        if key not in self._copies:
            self._copies[key] = lasting_copy(self.value, x.device, x.dtype)
        return self._copies[key]


def lasting_copy(value: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """A copy of a CPU tensor that autograd can use later, even if it is made in inference mode."""
    if torch.compiler.is_compiling():
        return value.to(dtype).to(device)
    with torch.inference_mode(False):
        return value.to(dtype, copy=value.is_inference()).to(device)


def requires_grad(*values: object) -> bool:
    """Whether one of a set's arguments is a tensor that requires a gradient, or a list with such a tensor."""
    for value in values:
        if isinstance(value, Tensor) and value.requires_grad:
            return True
        if isinstance(value, list | tuple) and requires_grad(*value):
            return True
    return False


def broadcasts(shape: Sequence[int], target: Sequence[int]) -> bool:
    """Whether a tensor of `shape` can be expanded to `target`."""
    if len(shape) > len(target):
        return False
    return all(ours in (1, theirs) for ours, theirs in zip(reversed(shape), reversed(target)))

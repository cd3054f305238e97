"""The user's operator and constraint, checked and counted."""

from typing import Any

import torch
from torch import Tensor

from fogda_torch._checks import InputError
from fogda_torch._tensors import as_tensor
from fogda_torch.constraints._base import ConstraintLike, as_constraint
from fogda_torch.vi._methods import Map


class Problem:
    """F sees the dtype of `point`. The arithmetic around it runs in at least float32.

    Attributes:
        start: a copy of `point` in that working dtype.
    """

    def __init__(self, F: Map, point: Any, constraint: ConstraintLike | None) -> None:
        if not callable(F):
            raise InputError(f"F must be a function from a tensor to a tensor, got {type(F).__name__}")
        point = as_tensor(point, "the point must be a tensor, an array or a list of real numbers")
        if not point.is_floating_point():
            raise InputError(f"the point must have a floating-point dtype, got {point.dtype}; use .double()")
        if not point.isfinite().all():
            raise InputError("the point holds NaN or infinite values; give a finite one")
        self._operator, self.dtype = F, point.dtype
        self.constraint = None if constraint is None else as_constraint(constraint)
        self.start = point.detach().to(torch.promote_types(point.dtype, torch.float32), copy=True)
        self.blocks = self.constraint  # a `Product` says which entries belong together
        self._exact = self.start.dtype if point.is_mps else torch.float64
        self.operator_calls = self.projections = 0

    def F(self, z: Tensor) -> Tensor:
        self.operator_calls += 1
        # The copies let F change its argument, or return the same buffer each time.
        value = self._operator(z.to(self.dtype, copy=True))
        if not isinstance(value, Tensor) or value.shape != z.shape:
            got = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
            raise InputError(f"F must return a tensor of its argument's shape {tuple(z.shape)}, got {got}")
        return value.detach().to(z.dtype, copy=True)

    def P(self, z: Tensor) -> Tensor:
        if self.constraint is None:
            return z
        self.projections += 1
        return self.constraint.project(z)

    def shortfall(self, z: Tensor, step: Tensor) -> Tensor:
        """z − P(z − step)."""
        if self.constraint is None:
            return step
        self.projections += 1
        return self.constraint._shortfall(z, step)

    def residual(self, z: Tensor, Fz: Tensor) -> float:
        """The natural residual. It is not finite if F(z) is not, although a projection might hide that.

        It is taken in float64: in float32, z − F(z) may round to z, and any point would pass for a solution.
        """
        if not Fz.isfinite().all():
            return Fz.norm().item()
        try:
            found = self.shortfall(z.to(self._exact), Fz.to(self._exact))
        except (RuntimeError, TypeError, AssertionError):
            if self._exact == z.dtype:
                raise
            self._exact = z.dtype  # a user's projection that takes only their own dtype
            found = self.shortfall(z, Fz)
        # The squares of tiny or huge entries would vanish or overflow.
        size = found.norm().item()
        return (
            size
            if 1e-15 < size < 1e15 or not found.any()
            else (top := found.abs().max()).item() * (found / top).norm().item()
        )

"""The user's operator and constraint, checked and counted."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from fogda_torch._common.checks import InputError
from fogda_torch._common.tensors import as_tensor
from fogda_torch.constraints import Constraint
from fogda_torch.constraints.internal import ConstraintLike, Numbers, as_constraint
from fogda_torch.vi._methods import Map


@dataclass(frozen=True)
class Terms:
    """What messages call the parts of a problem. The user of `saddle` has written no F."""

    operator: str = "F"
    start: str = "z0"
    assumption: str = "F is monotone"


class Problem:
    """An operator F, a projection P and a start, with a count of the calls of F and P.

    F sees the dtype of `point`. The arithmetic around it runs in at least float32.

    Attributes:
        start: a copy of `point` in that working dtype.
        eps: the precision of the dtype that F sees.
        layout: a set whose factors are the blocks of z. It is the constraint, unless `saddle` has set it.
    """

    def __init__(self, F: Map, point: Numbers, constraint: ConstraintLike | None) -> None:
        if not callable(F):
            raise InputError(f"F must be a function from a tensor to a tensor, got {type(F).__name__}")
        point = as_tensor(point, "the point must be a tensor, an array or a list of real numbers")
        if not point.is_floating_point():
            raise InputError(f"the point must have a floating-point dtype, got {point.dtype}; use .double()")
        if not point.isfinite().all():
            raise InputError("the point holds NaN or infinite values; give a finite one")
        self.operator = F
        self.dtype = point.dtype
        self.eps = torch.finfo(point.dtype).eps
        self.constraint = None if constraint is None else as_constraint(constraint)
        self.start = point.detach().to(torch.promote_types(point.dtype, torch.float32), copy=True)
        self.layout: Constraint | None = self.constraint
        self.terms = Terms()
        self.operator_calls = 0
        self.projections = 0
        self._exact = self.start.dtype if point.is_mps else torch.float64

    def F(self, z: Tensor) -> Tensor:
        # The copy lets F return the same buffer each time.
        return self._checked_call(z).detach().to(z.dtype, copy=True)

    def P(self, z: Tensor) -> Tensor:
        return z if self.constraint is None else self.tracked_P(z).detach()

    def tracked_F(self, z: Tensor) -> Tensor:
        """F with autograd's graph."""
        return self._checked_call(z).to(z.dtype, copy=True)

    def tracked_P(self, z: Tensor) -> Tensor:
        """P with autograd's graph."""
        if self.constraint is None:
            return z
        self.projections += 1
        return self.constraint.project(z)

    def residual(self, z: Tensor, Fz: Tensor) -> float:
        """The natural residual. It is not finite if F(z) is not, although a projection might hide that.

        It is taken in float64: in float32, z − F(z) may round to z, and any point would pass for a solution.
        """
        if not is_finite(Fz):
            return Fz.norm().item()
        try:
            return norm(self._natural_map(z.to(self._exact), Fz.to(self._exact)))
        except (RuntimeError, TypeError, AssertionError):
            if self._exact == z.dtype:
                raise
            self._exact = z.dtype  # a user's projection that takes only their own dtype
            return norm(self._natural_map(z, Fz))

    def _checked_call(self, z: Tensor) -> Tensor:
        self.operator_calls += 1
        # The copy lets F change its argument.
        value = self.operator(z.to(self.dtype, copy=True))
        if not isinstance(value, Tensor) or value.shape != z.shape:
            got = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
            raise InputError(f"F must return a tensor of its argument's shape {tuple(z.shape)}, got {got}")
        return value

    def _natural_map(self, z: Tensor, step: Tensor) -> Tensor:
        """z − P(z − step)."""
        if self.constraint is None:
            return step
        self.projections += 1
        return self.constraint._natural_map(z, step).detach()


def norm(tensor: Tensor) -> float:
    """The Euclidean norm, also of entries whose squares would vanish or overflow."""
    size = torch.linalg.vector_norm(tensor).item()
    if 1e-15 < size < 1e15 or not tensor.any():
        return size
    largest = tensor.abs().max()
    if not math.isfinite(largest.item()):
        return size
    return largest.item() * torch.linalg.vector_norm(tensor / largest).item()


def is_finite(tensor: Tensor) -> bool:
    """Whether every entry is finite. A finite sum settles it, and is several times quicker than a look at each."""
    return math.isfinite(tensor.sum().item()) or bool(tensor.isfinite().all())


def moved_like(tensor: Tensor, like: Tensor) -> Tensor:
    """`tensor` with the device and dtype of `like`, in two steps, of which the cast is on the CPU if either is.

    Apple's GPUs have no float64, and a copy from them that also casts to it gives zeros.
    """
    if tensor.is_cpu:
        return tensor.to(like.dtype).to(like.device)
    return tensor.to(like.device).to(like.dtype)


def noise_like(tensor: Tensor, seed: int = 0) -> Tensor:
    """Entries of either sign and of size 0.5 to 1.5, the same on every device. No global generator is touched."""
    generator = torch.Generator().manual_seed(seed)
    uniform = torch.rand(tensor.shape, generator=generator, device="cpu", dtype=torch.float32)
    return moved_like(torch.where(uniform < 0.5, 2 * uniform - 1.5, 2 * uniform - 0.5), tensor)

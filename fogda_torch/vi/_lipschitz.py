"""Lower bounds on a Lipschitz constant, from the operator's values alone."""

import math

import torch
from torch import Tensor

from fogda_torch.vi._methods import Map

_POWER_STEPS = 12


class Secants:
    """The largest ‖F(a) − F(b)‖ / ‖a − b‖ over consecutive points, less what rounding could account for."""

    def __init__(self, dtype: torch.dtype) -> None:
        self._noise = 4 * torch.finfo(dtype).eps
        self._last: tuple[Tensor, Tensor] | None = None
        self._largest: Tensor | None = None

    def observe(self, z: Tensor, Fz: Tensor) -> Tensor:
        """Take note of one value of F, and hand it on."""
        if self._last is not None:
            z_before, Fz_before = self._last
            rise = (Fz - Fz_before).norm() - self._noise * Fz.norm()
            slope = rise / ((z - z_before).norm() + self._noise * z.norm())
            slope = slope.nan_to_num(nan=0, posinf=0, neginf=0)
            self._largest = slope if self._largest is None else torch.maximum(self._largest, slope)
        self._last = (z, Fz)
        return Fz

    def watching(self, F: Map) -> Map:
        """F, with each of its calls observed."""
        return lambda z: self.observe(z, F(z))

    @property
    def largest(self) -> float:
        return 0.0 if self._largest is None else self._largest.item()


def local_lipschitz(F: Map, z: Tensor, Fz: Tensor, residual: float, dtype: torch.dtype) -> float:
    """Power iteration on F's Jacobian at z, by finite differences. The result is always positive."""
    scale = max(z.norm().item(), 1.0)
    h = torch.finfo(dtype).eps ** (1 / 3) * scale
    direction = torch.randn(z.shape, generator=torch.Generator().manual_seed(0), device="cpu").to(z)
    # Where F is flat, the step that this allows is at most a few dozen times the point's own size.
    largest = residual / (100 * scale) or 1.0 / scale
    for _ in range(_POWER_STEPS):
        direction = (F(z + h * direction / direction.norm()) - Fz) / h
        slope = direction.norm().item()
        if not 0 < slope < math.inf:
            break
        largest = max(largest, slope)
    return largest

"""A method under way: its residuals, its restarts, and its estimate of L."""

import math
from collections import deque
from dataclasses import dataclass
from itertools import islice

import torch
from torch import Tensor

from fogda_torch.vi._lipschitz import Secants, local_lipschitz
from fogda_torch.vi._methods import Map, Method
from fogda_torch.vi._problem import Problem

_RESTART_FALL = 5  # restart when the residual has fallen by this factor
DIVERGED_GROWTH = 1e8  # give up when it has grown by this one
_MARGIN = 1.1  # an estimate of L is a lower bound


@dataclass(frozen=True)
class _Point:
    z: Tensor
    Fz: Tensor
    residual: float
    iteration: int


class Run:
    def __init__(
        self,
        problem: Problem,
        method: Method,
        options: dict[str, float],
        step_size: float | None,
        lipschitz: float | None,
        restart: bool,
    ) -> None:
        self.name, self._restart, self.met_nan = method.iterates.__name__, restart, False
        self.problem, self._method, self._options, self._step_size = problem, method, options, step_size
        self.history: list[float] = []
        self.checked_at: list[int] = []
        self.iteration, self._next_estimate, self._retreats = 0, 100, 0
        self.secants = Secants(problem.dtype)
        self.now = self.best = self._measure(problem.start)
        unknown = step_size is None and lipschitz is None and math.isfinite(self.now.residual)
        self.estimating = unknown and method.bound is not None
        self._begin(self.now, _MARGIN * self._estimate() if unknown else lipschitz or 1.0)

    def advance(self, count: int) -> None:
        self._adapt()
        (z,) = deque(islice(self._iterates, count), maxlen=1)
        self.iteration += count
        self.now = self._measure(z)
        if self.now.residual < self.best.residual:
            self.best, self._retreats = self.now, 0

    def _adapt(self) -> None:
        """Start again if the estimate of L has proved wrong, or if a restart is due."""
        if self.estimating:
            seen = self.secants.largest
            if seen > self._lipschitz or not math.isfinite(self.now.residual):
                # Slopes met while flying apart say little about those near the best point.
                self._retreats += 1
                return self._begin(self.best, self._lipschitz * (2 if seen < 2 * self._lipschitz else 8))
            if self.iteration >= self._next_estimate:
                # A nonlinear F may be much flatter here than where the estimate was made.
                self._next_estimate = 2 * self.iteration
                self.secants = Secants(self.problem.dtype)
                if (here := _MARGIN * self._estimate()) < self._lipschitz / 2:
                    return self._begin(self.now, max(here, self._lipschitz / 16))
        if self._restart and self.now.residual <= self._restarted_at / _RESTART_FALL:
            self._begin(self.now, self._lipschitz)
        return None

    def failure(self) -> str | None:
        residual, where = self.now.residual, f"by iteration {self.iteration}"
        if (
            self.estimating
            and self._retreats < 20
            and (not math.isfinite(residual) or self.secants.largest > self._lipschitz)
        ):
            return None
        if not math.isfinite(residual):
            where = where if self.iteration else "at z0"
            return f"F gave NaN or infinity {where}: the iterates diverged, or left F's domain"
        if residual > DIVERGED_GROWTH * self.history[0]:
            return f"the iterates diverged {where}; check that F is monotone"
        return None

    def stalled(self) -> bool:
        """Whether the best residual is old, and so small that a step of its size is lost to rounding."""
        if self.iteration < 2 * self.best.iteration + 1000:
            return False
        size = self.best.z.norm().item() / self.gamma + self.best.Fz.norm().item()
        return self.now.residual <= 8 * torch.finfo(self.problem.dtype).eps * size

    def _begin(self, point: _Point, lipschitz: float) -> None:
        self._lipschitz, self._restarted_at = lipschitz, point.residual
        self.gamma = self._step_size or self._method.step_size(lipschitz)
        F: Map = self.problem.F
        if self.estimating:
            self.secants, F = Secants(self.problem.dtype), self._watched
        self._iterates = self._method.iterates(F, self.problem.P, point.z, self.gamma, **self._options)

    def _watched(self, z: Tensor) -> Tensor:
        return self.secants.observe(z, self.problem.F(z))

    def _estimate(self) -> float:
        return local_lipschitz(self.problem.F, self.now.z, self.now.Fz, self.now.residual, self.problem.dtype)

    def _measure(self, z: Tensor) -> _Point:
        """Measure the very point that the caller would get: feasible, and in the caller's dtype."""
        z = self.problem.P(z).to(self.problem.dtype).to(z.dtype)
        Fz = self._watched(z)
        self.history.append(self.problem.residual(z, Fz))
        self.checked_at.append(self.iteration)
        self.met_nan |= not math.isfinite(self.history[-1])
        return _Point(z, Fz, self.history[-1], self.iteration)

    def advice(self) -> str:
        """What the user can do about a solve that has not converged."""
        if not self.estimating and (seen := self.secants.largest) and self._method.exceeds_bound(self.gamma, seen):
            return "; " + bound_message(self._method, self.gamma, f"the L ≥ {seen:.4g} that F showed")
        if self.met_nan and self.problem.constraint is not None:
            return f"; F gave NaN on the way, and {self.name} may call it outside C: leave out method to stay inside"
        return "; pgda does not converge for merely monotone operators, so try fogda_vi" if self.name == "pgda" else ""


def bound_message(method: Method, step_size: float, constant: str) -> str:
    name = method.iterates.__name__
    return f"step_size {step_size:.4g} is not below {name}'s bound {method.bound:.4g}/L for {constant}; lower it"

"""The default solver: acceleration while it pays, in turns with a method that always converges."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch

from fogda_torch.vi._anderson import accelerated, memory_for
from fogda_torch.vi._points import Oracle, Point, Solved, Stepper, Stuck, norm
from fogda_torch.vi._problem import Problem
from fogda_torch.vi._run import DIVERGED_GROWTH
from fogda_torch.vi._scales import blocks_of, stepper_at
from fogda_torch.vi._steady import averaged_extragradient, fast_optimistic

_FEW_BLOCKS, _MOST_BLOCKS = 32, 1024  # that are probed at the start, and ever
_GOOD_TURN = 30  # a fall of the residual for which acceleration keeps its turn
_OUTDONE = 4  # the steady method starts again once another has a residual this much lower
_PATIENCE = 300  # iterations at the rounding level


@dataclass
class _Track:
    name: str
    stepper: Stepper
    points: Iterator[Point]
    least: float = math.inf


class Automatic:
    """It offers what `solve` asks of a `Run`."""

    def __init__(self, problem: Problem, tol: float) -> None:
        self.problem, self._oracle = problem, Oracle(problem, tol)
        self.now = self._first = self._oracle.best
        self.history, self.checked_at = [self.now.residual], [0]
        self.iteration, self._improved_at, self._stuck = 0, 0, False
        self._names: dict[str, None] = {}
        self._stepper = Stepper(self._oracle, problem.start.new_ones(()), 1.0)
        self._points = self._in_turns()

    @property
    def best(self) -> Point:
        return self._oracle.best

    @property
    def gamma(self) -> float:
        return self._stepper.gamma

    @property
    def name(self) -> str:
        return "+".join(self._names) or "anderson"

    def advance(self, count: int) -> None:
        for _ in range(count):
            self.iteration += 1
            before = self.best.residual
            try:
                self.now = next(self._points)
            except Solved:
                self.now = self.best
                break
            except Stuck:
                self._stuck = True
                break
            if self.best.residual < 0.99 * before:
                self._improved_at = self.iteration
            if self._has_left():
                break
        # A solve that ends here returns its best point.
        self.history.append(self.best.residual)
        self.checked_at.append(self.iteration)

    def failure(self) -> str | None:
        where = f"by iteration {self.iteration}" if self.iteration else "at z0"
        # At the edge of F's domain, the steps that stay inside it become too short to move z.
        at_edge = (
            self._oracle.met_nan and self.stalled() and self.gamma * self.best.residual < 1e-6 * self._first.residual**2
        )
        if self._first.residual == math.inf or ((self._stuck or at_edge) and self._oracle.met_nan):
            return f"F gave NaN or infinity {where}; give a constraint and a start that keep z in F's domain"
        if self._stuck:
            return f"F jumps, so no step is short enough {where}; it must be continuous"
        if self._has_left():
            return f"the iterates diverged {where}; check that F is monotone, and that there is a solution"
        return None

    def stalled(self) -> bool:
        if self.iteration < 2 * self._improved_at + _PATIENCE:
            return False
        size = norm(self.best.z / self._stepper.scale) / self.gamma + norm(self.best.Fz)
        return self.best.residual <= 8 * torch.finfo(self.problem.dtype).eps * size

    def _has_left(self) -> bool:
        far = max(norm(self._first.z), self._first.residual, 1) / torch.finfo(self.now.z.dtype).eps ** 2
        return norm(self.now.z) > far or self.now.residual > DIVERGED_GROWTH**2 * self._first.residual

    def _in_turns(self) -> Iterator[Point]:
        oracle, is_free = self._oracle, self.problem.constraint is None
        name, method = ("fogda", fast_optimistic) if is_free else ("extragradient", averaged_extragradient)
        turn = 3 * max(memory_for(self.now.z.numel()), 20)  # calls of F
        fast, steady = self._accelerated(_FEW_BLOCKS), None
        while True:
            before, leads = self.best.residual, steady is None or fast.least <= steady.least
            yield from self._take_turn(fast, turn if leads else turn // 4)
            if self.best.residual < before / _GOOD_TURN:
                continue
            stale, fast = fast, self._accelerated(min(turn // 3, _MOST_BLOCKS), fine=True)
            if steady is None or self.best.residual < steady.least / _OUTDONE:
                stepper = Stepper(oracle, fast.stepper.scale, fast.stepper.gamma)
                steady = _Track(name, stepper, method(stepper, self.best))
            fast.least = stale.least
            del stale
            yield from self._take_turn(steady, turn // 2 if fast.least <= steady.least else 2 * turn)
            fast.points = accelerated(fast.stepper, self.best)
            turn += turn // 2

    def _accelerated(self, most_blocks: int, fine: bool = False) -> _Track:
        """From the best point, with scales that are measured there."""
        z, choices = self.best.z, (True, False) if fine else (False,)
        divisions = (blocks_of(self.problem.blocks, z, choice) for choice in choices)
        blocks = next((b for b in divisions if b.max() < most_blocks), z.new_zeros(1, dtype=torch.long))
        stepper = stepper_at(self._oracle, self.best, blocks)
        return _Track("anderson", stepper, accelerated(stepper, self.best))

    def _take_turn(self, track: _Track, calls: int) -> Iterator[Point]:
        self._names[track.name], self._stepper, end = None, track.stepper, self.problem.operator_calls + calls
        while self.problem.operator_calls < end:
            point = next(track.points)
            track.least = min(track.least, point.residual)
            yield point

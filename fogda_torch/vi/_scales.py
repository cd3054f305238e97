"""Estimates the preconditioner (`Metric`): a step size for each block of z, from one finite difference of F in each.

Two rules fix the sizes, and neither depends on the units of z or of F:

- Equilibrium: in the metric, F's steepest slope is about 1 in every block.
- Balance: a block has about as far to go as the blocks that it is coupled with.

The second settles what the first leaves open in a Lagrangian, where longer steps of x and shorter ones of y give the
same slopes.
"""

import math

import torch
from torch import Tensor

from fogda_torch.constraints import Box
from fogda_torch.vi._points import AIMED_SLOPE, Metric, Oracle, Point
from fogda_torch.vi._problem import Problem, moved_like, noise_like, norm

FEW_BLOCKS = 32  # that are worth a probe each before anything is known about the problem
_SWEEPS = 12  # of Ruiz's iteration; each halves the logarithm of what is left
_MAX_CHANGE = 3  # of a block's step in one rebalancing
_HOPS = 8  # pairs of moves along the couplings, over which distances are pooled


class Survey:
    """The block norms of F's Jacobian at a point, and the metrics that follow. It costs a call of F for each block."""

    def __init__(self, oracle: Oracle, point: Point, most_blocks: int = FEW_BLOCKS) -> None:
        self._oracle = oracle
        self._point = point
        self._blocks = _Blocks(oracle.problem, most_blocks)
        sizes = self._blocks.typical(point.z)
        self._sizes = torch.where(sizes > 0, sizes, 1)
        self._slopes = torch.zeros(self._blocks.count, self._blocks.count, dtype=torch.float64, device="cpu")
        if self._blocks.count > 1:
            self._measure_slopes()

    def equilibrated(self) -> Metric:
        """Equilibrium alone. The balance is that of the user's units."""
        return self._metric(_equilibrated(self._slopes, torch.ones_like(self._sizes)))

    def balanced(self) -> Metric:
        """Balanced by a guess: a block goes as far as its own size, or as it takes to undo F in its partners."""
        z_squares = self._blocks.squares(self._point.z)
        F_squares = self._blocks.squares(self._point.Fz)
        steps = _equilibrated(self._slopes, torch.ones_like(self._sizes))
        for _ in range(2):
            couplings = _couplings(self._slopes, steps)
            distances = z_squares / steps + couplings @ (F_squares * steps)
            steps = _equilibrated(self._slopes, steps * _imbalance(couplings, distances) ** 0.5)
        return self._metric(steps)

    def rebalanced(self, earlier: Metric, travel: Tensor) -> Metric:
        """Halfway between an earlier metric and the balance that z's movement suggests, as in PDLP's primal weight."""
        steps = _equilibrated(self._slopes, self._blocks.typical(earlier.root) ** 2)
        imbalance = _imbalance(_couplings(self._slopes, steps), self._blocks.squares(travel) / steps)
        # A block whose step was far too short has hardly moved, so a large imbalance may be the old metric's doing.
        change = (imbalance**0.25).clamp(1 / _MAX_CHANGE, _MAX_CHANGE)
        return self._metric(_equilibrated(self._slopes, steps * change))

    def _measure_slopes(self) -> None:
        """Entry (a, b) is how fast block a of F changes with block b of z, or b with a if that is faster."""
        point = self._point
        directions = self._blocks.spread(self._sizes, point.z) * noise_like(point.z)
        numbers = self._blocks.numbers.to(point.z.device)
        for block in range(self._blocks.count):
            in_block = numbers == block
            probe = _probe(self._oracle, point, directions * in_block)
            moved = norm((probe.z - point.z) * in_block)
            if moved:
                changes = _changes(self._oracle.problem, point, probe)
                self._slopes[:, block] = self._blocks.squares(changes).sqrt() / moved
        self._slopes = torch.maximum(self._slopes, self._slopes.T)

    def _metric(self, steps: Tensor) -> Metric:
        """The multiple of the blocks' steps that suits F's slope along the step itself. It costs a call of F."""
        problem = self._oracle.problem
        point = self._point
        # A block with no slope may move by its own size.
        pushes = self._blocks.typical(point.Fz)
        steps = torch.where(self._slopes.any(1) | (pushes == 0), steps, self._sizes / pushes)
        metric = Metric(problem, self._blocks.spread(steps, point.z))

        size = metric.length(self._blocks.spread(self._sizes, point.z).expand_as(point.z))
        direction = metric.step * point.Fz if point.Fz.any() else metric.root * noise_like(point.z)
        probe = _probe(self._oracle, point, -size / (metric.length(direction) or 1.0) * direction)
        slope = metric.slope(point, probe)
        gamma = AIMED_SLOPE / slope if 0 < slope < math.inf else 1.0
        return Metric(problem, gamma * metric.step)


class _Blocks:
    """The finest division of z into at most `most` blocks that the set does not couple.

    A block's figures are in float64 on the CPU.
    """

    def __init__(self, problem: Problem, most: int) -> None:
        layout = Box() if problem.layout is None else problem.layout
        self.numbers = torch.zeros(problem.start.shape, dtype=torch.long, device="cpu")
        for fine in (True, False):
            numbers = layout._blocks(problem.start.shape, fine)
            if numbers.max() < most:
                self.numbers = numbers
                break
        self._entries = self.numbers.flatten().bincount()
        self.count = len(self._entries)

    def squares(self, values: Tensor) -> Tensor:
        """The squared length of each block."""
        squares = values.cpu().double().square().expand(self.numbers.shape)
        return self.numbers.flatten().bincount(squares.flatten(), self.count)

    def typical(self, values: Tensor) -> Tensor:
        """The root of each block's mean square."""
        return (self.squares(values) / self._entries).sqrt()

    def spread(self, values: Tensor, like: Tensor) -> Tensor:
        """Each block's value in each of its entries."""
        entries = values[0] if self.count == 1 else values[self.numbers]
        return moved_like(entries, like)


def _probe(oracle: Oracle, point: Point, direction: Tensor) -> Point:
    """A point of C a small part of `direction` away, and farther if F's change would be lost to rounding.

    It is `point` itself if F is not finite there.
    """
    problem = oracle.problem
    reach = problem.eps ** (1 / 3)
    move = reach * direction
    # At the boundary, one of the two ways may lead out of the set.
    forward = norm(problem.P(point.z + move) - point.z)
    if forward < norm(move) / 2 and forward < norm(problem.P(point.z - move) - point.z):
        move = -move
    probe = point
    for _ in range(3):
        farther = oracle.at(point.z + move)
        if not farther.is_finite:
            break
        probe = farther
        changed_part = point.Fz * (probe.Fz != point.Fz)
        if norm(_changes(problem, point, probe)) > problem.eps**0.75 * norm(changed_part):
            break
        move = move / reach
    return probe


def _changes(problem: Problem, point: Point, probe: Point) -> Tensor:
    """How much each entry of F differs, beyond its rounding."""
    return ((probe.Fz - point.Fz).abs() - 2 * problem.eps * point.Fz.abs()).clamp(min=0)


def _equilibrated(slopes: Tensor, steps: Tensor) -> Tensor:
    """Ruiz's iteration from `steps`: it ends where the greatest of √stepₐ·slope·√step_b is 1 in each row."""
    has_slope = slopes.any(1)
    roots = steps.sqrt()
    for _ in range(_SWEEPS):
        steepest = roots * (slopes * roots).amax(1)
        roots = torch.where(has_slope, roots / steepest.sqrt(), roots)
    return roots.square()


def _couplings(slopes: Tensor, steps: Tensor) -> Tensor:
    """Column b shares block b out among the other blocks, by their squared slopes in the metric."""
    weights = (steps[:, None] * slopes.square() * steps).fill_diagonal_(0)
    return weights / weights.sum(0).clamp(min=1e-300)


def _imbalance(couplings: Tensor, distances: Tensor) -> Tensor:
    """For each block, the squared distance that its own side has to go, over that of the other side.

    Between two sides, such as variables and multipliers, an even number of moves along the couplings ends on the
    side where it began and an odd number on the other. Where there are no such sides, the ratio tends to 1.
    """
    own = distances
    for _ in range(_HOPS):
        own = couplings @ (couplings @ own)
    other = couplings @ own
    return torch.where((own > 0) & (other > 0), own / other, 1)

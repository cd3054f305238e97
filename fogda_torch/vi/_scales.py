"""A scale for each block of z, from one probe of F along each."""

import math

import torch
from torch import Tensor

from fogda_torch.constraints import Constraint, Product
from fogda_torch.vi._points import Oracle, Point, Stepper, norm

_WIDEST = 1e10  # ratio of two scales
_SWEEPS = 30


def blocks_of(constraint: Constraint | None, like: Tensor, fine: bool) -> Tensor:
    """Each entry's block. A `Product` has one for each set; with `fine`, an entry that no set couples is its own."""

    def numbered(part: Constraint | None, length: int) -> Tensor:
        if isinstance(part, Product):
            found, start = [], 0
            for factor, size in zip(part._sets, part._sizes):
                found.append(numbered(factor, size) + start)
                start = int(found[-1].max()) + 1
            return torch.cat(found)
        return torch.arange(length, device="cpu") * (fine and (part is None or part.separable))

    if isinstance(constraint, Product):
        return numbered(constraint, like.shape[-1]).to(like.device).expand(like.shape)
    return numbered(constraint, like.numel()).to(like.device).view(like.shape)


def stepper_at(oracle: Oracle, point: Point, blocks: Tensor) -> Stepper:
    """It costs a call of F for each block, and one for γ."""
    count = int(blocks.max()) + 1
    scale = (
        _equilibrated(_slopes(oracle, point, blocks, count)).to(point.z)[blocks] if count > 1 else point.z.new_ones(())
    )
    stepper = Stepper(oracle, scale, 1.0)
    size, push = max(stepper.length(point.z), 1), norm(point.Fz * stepper.root) or 1.0
    probe = oracle.at(point.z - _reach(oracle) * size / push * scale * point.Fz)
    # Where F is flat, the first step is about as long as z.
    slope = stepper.slope(point, probe)
    stepper.gamma = min(0.7 / slope, 1e3 * size / push) if 0 < slope < math.inf else size / push
    return stepper


def _slopes(oracle: Oracle, point: Point, blocks: Tensor, count: int) -> Tensor:
    """Entry (a, b) is how fast block a of F changes with block b of z."""
    noise = torch.randn(point.z.shape, generator=torch.Generator().manual_seed(0), device="cpu", dtype=torch.float32)
    nudge = _reach(oracle) * point.z.abs().clamp(min=1) * noise.to(point.z)
    slopes, owners = torch.zeros(count, count, dtype=torch.float64, device="cpu"), blocks.flatten().cpu()
    for block in range(count):
        # At the boundary, one of the two directions leads out of the set.
        ends = (oracle.problem.P(point.z + sign * nudge * (blocks == block)) for sign in (1, -1))
        probe = oracle.at(max(ends, key=lambda end: norm(end - point.z)))
        if probe.residual < math.inf and (moved := norm(probe.z - point.z)) > 1e-3 * norm(nudge * (blocks == block)):
            change = (probe.Fz - point.Fz).abs() - 2 * torch.finfo(oracle.problem.dtype).eps * point.Fz.abs()
            slopes[:, block] = owners.bincount(change.clamp(min=0).flatten().cpu().double() ** 2, count).sqrt() / moved
    return slopes


def _equilibrated(slopes: Tensor) -> Tensor:
    """Ruiz's iteration: scales s for which the greatest of sₐ·slope·s_b is 1 in each row. Returns s²."""
    slopes = torch.maximum(slopes, slopes.T)
    known, s = slopes.any(1), slopes.new_ones(len(slopes))
    if not known.any():
        return s
    for _ in range(_SWEEPS):
        s = torch.where(known, s / (s[:, None] * slopes * s).amax(1).sqrt(), s)
    return torch.where(known, (s / s[known].log().mean().exp()) ** 2, 1).clamp(_WIDEST**-0.5, _WIDEST**0.5)


def _reach(oracle: Oracle) -> float:
    return torch.finfo(oracle.problem.dtype).eps ** (1 / 3)

"""The methods that converge for every monotone problem, for when acceleration does not."""

import math
from collections.abc import Iterator

from torch import Tensor

from fogda_torch.vi._methods import METHODS
from fogda_torch.vi._points import Point, Stepper, Stuck

_ALPHA = 30
_LOOK = 8  # extragradient steps between two looks at their average


def fast_optimistic(stepper: Stepper, point: Point) -> Iterator[Point]:
    """fOGDA, without a constraint: it calls F at extrapolated points. It starts again if L was too small."""
    method, lipschitz, seen = METHODS["fogda"], 0.7 / stepper.gamma, [point, point]

    def scaled(w: Tensor) -> Tensor:
        seen[:] = seen[1], stepper.oracle.at(w)
        return stepper.scale * seen[1].Fz

    while lipschitz < math.inf:
        seen[:] = point, point
        for _ in method.iterates(scaled, lambda z: z, point.z, method.step_size(lipschitz), alpha=_ALPHA):
            if (slope := stepper.slope(*seen)) > lipschitz:
                lipschitz = min(1.2 * slope, 8 * lipschitz)
                break
            point = min(point, seen[1], key=lambda found: found.residual)
            yield seen[1]
    raise Stuck


def averaged_extragradient(stepper: Stepper, point: Point) -> Iterator[Point]:
    """It stays in C, and starts again from its average by the rules of PDLP (Applegate et al., 2021)."""
    total = 0
    while True:
        first, before, mean, weight, steps = point.residual, math.inf, point.z, 0.0, 0
        while True:
            trial, point, gamma = stepper.extragradient(point)
            weight, steps, total = weight + gamma, steps + 1, total + 1
            mean = mean.lerp(trial.z, gamma / weight)
            if steps % _LOOK == 0:
                better = min(point, stepper.oracle.at(mean), key=lambda found: found.residual)
                if better.residual <= 0.2 * first or before < better.residual <= 0.8 * first or steps >= 0.36 * total:
                    yield (point := better)
                    break
                before = better.residual
            yield point

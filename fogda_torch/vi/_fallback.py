"""The methods that converge for every monotone problem, for when acceleration does not."""

import itertools
import math
from collections.abc import Iterator

from torch import Tensor

from fogda_torch.vi._methods import METHODS
from fogda_torch.vi._points import AIMED_SLOPE, Metric, Oracle, Point, Stepper, Stuck

_ALPHA = 30  # fOGDA's momentum parameter
_LOOK = 16  # extragradient steps between two checks of their average


def fast_optimistic(stepper: Stepper, point: Point) -> Iterator[Point]:
    """fOGDA, without a constraint: it calls F at extrapolated points. It starts again if L was too small."""
    method = METHODS["fogda"]
    metric = stepper.metric
    lipschitz = AIMED_SLOPE / stepper.gamma
    before = point
    latest = point

    def scaled_F(w: Tensor) -> Tensor:
        nonlocal before, latest
        before = latest
        latest = stepper.oracle.at(w)
        return metric.step * latest.Fz

    while lipschitz < math.inf:
        latest = point
        for _ in method.iterates(scaled_F, lambda z: z, point.z, method.step_size(lipschitz), alpha=_ALPHA):
            slope = metric.slope(before, latest)
            if slope > lipschitz:
                lipschitz = min(1.2 * slope, 8 * lipschitz)
                break
            point = min(point, latest, key=metric.error)
            yield latest
    raise Stuck


def averaged_extragradient(stepper: Stepper, point: Point) -> Iterator[Point]:
    """Extragradient, which stays in C, restarted from its average by the rules of PDLP (Applegate et al., 2021).

    A residual costs a projection, so between two checks it yields the point that it last checked.
    """
    metric = stepper.metric
    all_steps = 0
    shown = point
    while True:
        first = metric.error(point)
        before = math.inf
        mean = point.z
        weight = 0.0
        for steps in itertools.count(1):
            trial, point, gamma = stepper.extragradient(point)
            all_steps += 1
            weight += gamma
            mean = mean.lerp(trial.z, gamma / weight)
            if steps % _LOOK:
                yield shown
                continue
            shown = min(point, stepper.oracle.at(mean), key=metric.error)
            yield shown
            error = metric.error(shown)
            has_fallen_far = error <= 0.2 * first
            has_stopped_falling = before < error <= 0.8 * first
            is_long = steps >= 0.36 * all_steps
            if has_fallen_far or has_stopped_falling or is_long:
                point = shown
                break
            before = error


def mirror_prox(oracle: Oracle, metric: Metric) -> Iterator[Point]:
    """Extragradient with steps that never reach the edge of C (Nemirovski, 2004), for an F that is infinite there.

    In a box or a simplex they change each entry's distance to the edge by a factor. A logarithm is then no steeper
    at 1e-20 than at 1.
    """
    constraint = oracle.problem.constraint
    assert constraint is not None
    centre = oracle.inside(oracle.problem.start)
    point = centre
    gamma = 1.0

    def stepped(direction: Tensor) -> Tensor:
        return constraint._interior_step(point.z, gamma * metric.step * direction, centre.z)

    while True:
        trial = oracle.at_feasible(stepped(point.Fz))
        after = oracle.at_feasible(stepped(trial.Fz)) if trial.is_finite else trial
        # For a projected step, this ratio is γ times F's slope.
        correction = metric.length(after.z - trial.z) / (metric.length(trial.z - point.z) or math.inf)
        if after.is_finite and correction <= AIMED_SLOPE:
            point = after
            gamma = min(1.05 * gamma, 1e6)
        else:
            gamma /= 2
        yield point

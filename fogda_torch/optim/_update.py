"""Algorithm 1 of the paper, arranged so that the parameters hold w, the point where the gradient is taken.

Let u be the step that the inner optimizer would subtract: γF(w) for SGD. With θ = α/(k+α) and c = 2 − θ,

    y        = w_t − c·(u_t − u_{t−1} − ζ_t)
    z_{t+1}  = P(y)
    ζ_{t+1}  = (y − z_{t+1}) / c
    w_{t+1}  = z_{t+1} + (1 − θ′)·(z_{t+1} − z_t) − θ′·(u_t + ζ_{t+1})

These are the paper's lines for z and ζ, and then its line for w in the next iteration: θ′ is the next θ. Our ζ is
the paper's times γ. The state keeps z − w rather than z, so when a training loop edits the parameters, z moves along
with them and the edit does not turn into momentum.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from fogda_torch.constraints import Constraint
from fogda_torch.optim._foreach import Factor, add, copy, divide, indicator, lerp, masked_difference, scale, subtract

# The keys of a parameter's state, beside those of the inner optimizer.
CALLS = "fogda_calls"  # the steps taken so far
OFFSET = "fogda_offset"  # z − w
DIRECTION = "fogda_direction"  # the previous u
NORMAL = "fogda_normal"  # ζ, only where there is a constraint


class Coefficients(NamedTuple):
    """The numbers in one step. Three of them switch off, without a branch, what must not act."""

    c: Factor
    theta_next: Factor
    live: Factor  # 0 if the learning rate is 0, and nothing may move; else 1
    started: Factor  # as `live`, but also 0 in the first step, where u_{−1} = u_0 and z_0 = z_1 = P(w_0)
    pull: Factor  # c · started


def algorithm_1(
    w: list[Tensor],
    offset: list[Tensor],
    previous: list[Tensor],
    zeta: list[Tensor],
    u: list[Tensor],
    constraint: Constraint | None,
    numbers: Coefficients,
) -> None:
    """Take `w`, `offset` = z − w, the `previous` u and `zeta` from step t to step t + 1, in place."""
    # `move` is the way from w_t to the newest point. It borrows the memory of u_{t−1}.
    move = previous

    # y = w_t − c·(u_t − u_{t−1} − ζ_t)
    subtract(move, u)
    if constraint is not None:
        add(move, zeta)
    scale(move, numbers.pull)
    subtract(offset, move)  # now z_t − y

    if constraint is not None:
        # z_{t+1} = P(y)
        y = list(torch._foreach_add(w, move))
        z = [constraint.project(point) for point in y]
        excess = masked_difference(y, z)
        subtract(move, excess, numbers.live)
        add(offset, excess, numbers.started)  # now z_t − z_{t+1}

        # ζ_{t+1} = (y − z_{t+1}) / c
        divide(excess, numbers.c)
        lerp(zeta, excess, numbers.started)

    # z_{t+1} − w_{t+1} = (1 − θ′)·(z_t − z_{t+1}) + θ′·(u_t + ζ_{t+1})
    lerp(offset, u, numbers.theta_next)
    if constraint is not None:
        add(offset, zeta, numbers.theta_next)
    subtract(move, offset, numbers.live)

    add(w, move)
    copy(previous, u)


def coefficients(calls: Factor, alpha: float, n: int, live: Factor = 1.0) -> Coefficients:
    """For a parameter that has taken `calls` steps. θ is written so that α = ∞ gives 1."""
    theta = 1 / (1 + k_after(calls, n) / alpha)
    theta_next = 1 / (1 + k_after(calls + 1, n) / alpha)
    c = 2 - theta
    started = indicator(calls > 0, like=calls) * live
    return Coefficients(c=c, theta_next=theta_next * live, live=live, started=started, pull=c * started)


def k_after(calls: Factor, n: int) -> Factor:
    """The paper's k in the step that follows `calls` steps. The first only sets up z_1; then k grows once in n."""
    iterations = (calls - 1) * (calls > 0)
    return 1 + iterations // n

"""Algorithm 1 of the paper, arranged so that the parameters hold w, the point where the gradient is taken.

Let u be the step that the base optimizer would subtract: γF(w) for SGD. With θ = α/(k+α) and c = 2 − θ,

    y        = w_t − c·(u_t − u_{t−1} − ζ_t)
    z_{t+1}  = P(y)
    ζ_{t+1}  = (y − z_{t+1}) / c
    w_{t+1}  = z_{t+1} + (1 − θ′)·(z_{t+1} − z_t) − θ′·(u_t + ζ_{t+1})

The paper's loop has three lines: 1 for w, 2 for z and 3 for ζ. A step must end with the parameters at the next w, so
it runs lines 2 and 3, and then line 1 of the next iteration, whose θ is θ′. Our ζ is the paper's times γ. We count
steps by t, since k grows only once in n steps.

The state keeps z − w rather than z, so when a training loop edits the parameters, z moves along with them and the
edit does not turn into momentum.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from fogda_torch.constraints import Constraint
from fogda_torch.optim._foreach import Factor, add, copy, indicator, lerp, masked_difference, scale, subtract

# The keys of a parameter's state, beside those of the base optimizer.
CALLS = "fogda_calls"  # the steps taken so far
OFFSET = "fogda_offset"  # z − w
DIRECTION = "fogda_direction"  # the previous u
NORMAL = "fogda_normal"  # ζ, only where there is a constraint


class Coefficients(NamedTuple):
    """The scalars of one step. `moves` and `started` are 0 or 1: a CUDA graph cannot branch, but it can multiply."""

    c: Factor
    theta_next: Factor
    moves: Factor  # 0 if the learning rate is 0 after the first step; w and z then stay, though k still grows
    started: Factor  # as `moves`, but also 0 in the first step, where u_{−1} = u_0 and z_0 = z_1 = P(w_0)


def algorithm_1(
    w: list[Tensor],
    offset: list[Tensor],
    previous: list[Tensor],
    zeta: list[Tensor],
    u: list[Tensor],
    constraint: Constraint | None,
    scalars: Coefficients,
) -> None:
    """Take `w`, `offset` = z − w, the `previous` u and `zeta` from step t to step t + 1, in place."""
    # `move` is the displacement from w_t to the newest point: y, then z_{t+1}, then w_{t+1}.
    # It reuses the memory of u_{t−1}.
    move = previous

    # Line 2 of Algorithm 1, inside the projection: y = w_t − c·(u_t − u_{t−1} − ζ_t)
    subtract(move, u)
    if constraint is not None:
        add(move, zeta)
    scale(move, scalars.c * scalars.started)
    subtract(offset, move)  # now z_t − y

    if constraint is not None:
        # Line 2: z_{t+1} = P(y). Without a constraint, z_{t+1} = y and ζ = 0.
        y = list(torch._foreach_add(w, move))
        z = [constraint.project(point) for point in y]
        excess = masked_difference(y, z)
        subtract(move, excess, scalars.moves)
        add(offset, excess, scalars.started)  # now z_t − z_{t+1}

        # Line 3: ζ_{t+1} = (y − z_{t+1}) / c
        scale(excess, 1 / scalars.c)
        lerp(zeta, excess, scalars.started)

    # Line 1, for the next iteration: z_{t+1} − w_{t+1} = (1 − θ′)·(z_t − z_{t+1}) + θ′·(u_t + ζ_{t+1})
    # That is the last formula above, subtracted from z_{t+1}. `offset` holds z_t − z_{t+1}, so it is one lerp.
    lerp(offset, u, scalars.theta_next)
    if constraint is not None:
        add(offset, zeta, scalars.theta_next)
    subtract(move, offset, scalars.moves)

    add(w, move)
    copy(previous, u)


def coefficients(calls: Factor, alpha: float, n: int, moves: Factor = 1.0) -> Coefficients:
    """For a parameter that has taken `calls` steps. `moves` is 0 if lr is 0. θ is written so that α = ∞ gives 1."""
    theta = 1 / (1 + k_after(calls, n) / alpha)
    theta_next = 1 / (1 + k_after(calls + 1, n) / alpha)
    c = 2 - theta
    is_later = indicator(calls > 0, like=calls)
    started = is_later * moves
    if isinstance(moves, Tensor) or not moves:
        # The first step projects the start on the set even with lr = 0, since no later step would.
        moves = started + (1 - is_later)
    return Coefficients(c=c, theta_next=theta_next * moves, moves=moves, started=started)


def k_after(calls: Factor, n: int) -> Factor:
    """The paper's k in the step that follows `calls` steps. The first sets up z_1 and w_1; then k grows once in n."""
    iterations = (calls - 1) * (calls > 0)
    return 1 + iterations // n

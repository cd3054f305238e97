"""Algorithm 1, arranged so that the parameters hold w, the point where the gradient is taken.

With u the step that the wrapped optimizer would subtract (γF(w) for SGD), θ(k) = α/(k+α) and c = 2 − θ:

    y        = w_t − c·(u_t − u_{t−1} − ζ_t)
    z_{t+1}  = P(y)
    ζ_{t+1}  = (y − z_{t+1}) / c
    w_{t+1}  = z_{t+1} + (1 − θ′)·(z_{t+1} − z_t) − θ′·(u_t + ζ_{t+1})

ζ is held in the units of u, and θ′ is θ at the next call's k. The state keeps z − w rather than z: when a
training loop edits the parameters, z moves along with them and the edit does not turn into momentum.

The update has two halves, so that u_t can be written over u_{t−1} between them and needs no memory of its own.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fogda_torch.constraints import Constraint

# The keys of a parameter's state, beside those of the wrapped optimizer.
CALLS = "fogda_calls"  # steps taken so far
OFFSET = "fogda_offset"  # z − w
DIRECTION = "fogda_direction"  # the previous u
NORMAL = "fogda_normal"  # ζ, only where there is a constraint

# One number for all tensors of a list, or one on the device for each.
Factor = float | Sequence[Tensor]


class Coefficients(NamedTuple):
    """Each is a `Factor`, or on its way to one a vector with an entry for each tensor."""

    c: Any
    theta_next: Any
    started: Any  # 0 at the first call, where u_{−1} = u₀ and z₁ = P(w₀); else 1
    pull: Any  # c, or 0 where the difference of the u's must not act
    live: Any  # 0 if the learning rate is 0, and nothing may move; else 1


def counter(call: Any, n: int) -> Any:
    """The paper's k at call number `call`, counted from 0: it grows once in n calls."""
    return 1 + (call - 1) * (call > 0) // n


def coefficients(call: Any, alpha: float, n: int, live: Any = 1.0) -> Coefficients:
    """For a number or a tensor of calls. θ is written so that α = ∞ gives 1."""
    theta, theta_next = (1 / (1 + counter(t, n) / alpha) for t in (call, call + 1))
    started = (call > 0) * live
    return Coefficients(2 - theta, theta_next * live, started, (2 - theta) * started, live + 0 * call)


def begin(w: list[Tensor], offset: list[Tensor], previous: list[Tensor], zeta: list[Tensor], a: Coefficients) -> None:
    """Add what u_{t−1} and ζ_t contribute to y. `previous` is used up."""
    if zeta:
        torch._foreach_add_(previous, zeta)
    add(w, previous, a.pull)
    add(offset, previous, a.pull, sign=-1)


def finish(
    w: list[Tensor],
    offset: list[Tensor],
    u: list[Tensor],
    zeta: list[Tensor],
    constraint: Constraint | None,
    a: Coefficients,
) -> None:
    """Move on to w_{t+1}, in place."""
    add(w, u, a.pull, sign=-1)  # y
    add(offset, u, a.pull)  # z_t − y
    if constraint is not None:
        excess = torch._foreach_sub(w, [constraint.project(y) for y in w])  # y − z_{t+1}
        add(w, excess, a.live, sign=-1)  # z_{t+1}
        add(offset, excess, a.started)  # z_t − z_{t+1}
        torch._foreach_div_(_local(excess), a.c)
        lerp(zeta, excess, a.started)  # ζ_{t+1}
    lerp(offset, u, a.theta_next)
    if constraint is not None:
        add(offset, zeta, a.theta_next)  # z_{t+1} − w_{t+1}
    add(w, offset, a.live, sign=-1)  # w_{t+1}


def add(targets: list[Tensor], sources: Sequence[Tensor], factor: Factor, sign: int = 1) -> None:
    if isinstance(factor, Sequence):
        torch._foreach_addcmul_(_local(targets), _local(sources), list(factor), value=sign)
    else:
        torch._foreach_add_(targets, list(sources), alpha=sign * factor)


def lerp(targets: list[Tensor], ends: Sequence[Tensor], share: Any) -> None:
    torch._foreach_lerp_(_local(targets), _local(ends), share)


def copy_all(targets: list[Tensor], sources: list[Tensor]) -> None:
    if targets and hasattr(targets[0], "device_mesh"):
        for target, source in zip(targets, sources):
            target.copy_(source)
    elif targets:
        torch._foreach_copy_(targets, sources)


def _local(tensors: Sequence[Any]) -> list[Tensor]:
    """DTensor lacks some multi-tensor operations. All tensors of a parameter are sharded alike."""
    return [tensor.to_local() for tensor in tensors] if hasattr(tensors[0], "device_mesh") else list(tensors)

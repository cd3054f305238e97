"""fOGDA's step as a few multi-tensor operations."""

import math

import torch
from torch import Tensor

from fogda_torch.optim import _adam, _update
from fogda_torch.optim._directions import HALF, Pooled
from fogda_torch.optim._plan import Bucket
from fogda_torch.optim._state import Group
from fogda_torch.optim._update import CALLS, DIRECTION, NORMAL, OFFSET, Coefficients


def step(bucket: Bucket, alpha: float, known: list[Tensor] | None, pooled: Pooled | None) -> None:
    """`known` is u, if a wrapped optimizer has given it. The counters are left to the caller."""
    group, params, direction = bucket.group, bucket.params, bucket.column(DIRECTION)
    is_half, constraint = params[0].dtype in HALF, group["constraint"]
    decays = known is None and group["decoupled_weight_decay"] and group["weight_decay"]
    grads = _adam.gradients(params, group) if known is None else []
    frozen = bucket.call is not None and group.get("lr") == 0
    if known is None and (pooled or frozen or (decays and (is_half or bucket.call is None))):
        known = [torch.zeros_like(tensor) for tensor in direction]
        if decays:
            torch._foreach_add_(known, params, alpha=group["weight_decay"])
            torch._foreach_mul_(known, _rate(group, params[0]))
        _adam.descend(known, grads, bucket.states, group, -group["lr"])
    if pooled:
        known = [pooled(param, state, group) for param, state in zip(params, bucket.states)]
    if frozen:
        torch._foreach_zero_(direction)
        return

    a = _coefficients(bucket, alpha)
    if constraint is None and not (is_half or decays) and _suits_two_passes(bucket, a):
        _two_passes(bucket, a, grads, known)
        return
    stored = [params, bucket.column(OFFSET), bucket.column(NORMAL) if constraint is not None else []]
    # Half precision would round at each operation. On copies in float32 it rounds once, as Adam does.
    w, offset, zeta = ([tensor.float() for tensor in tensors] for tensors in stored) if is_half else stored
    _update.begin(w, offset, _widened(direction), zeta, a)
    if known is not None:
        _update.copy_all(direction, known)
    else:
        if decays:
            # The decay of w_t, which `begin` has moved on by c times what `direction` holds.
            torch._foreach_mul_(direction, -a.pull * group["lr"] * group["weight_decay"])
            torch._foreach_add_(direction, w, alpha=group["lr"] * group["weight_decay"])
        else:
            torch._foreach_zero_(direction)
        # With a negative rate the kernel adds its step to `direction`, however small it is beside a weight.
        _adam.descend(direction, grads, bucket.states, group, -group["lr"], bucket.alike)
    _update.finish(w, offset, _widened(direction), zeta, constraint, a)
    for tensors, results in zip(stored, (w, offset, zeta)) if is_half else ():
        _update.copy_all(tensors, results)


def _suits_two_passes(bucket: Bucket, a: Coefficients) -> bool:
    first = bucket.params[0]
    is_plain = first.is_cpu and first.is_floating_point() and type(first) in (Tensor, torch.nn.Parameter)
    return is_plain and bucket.alike and bool(bucket.call) and a.theta_next < 1


def _two_passes(bucket: Bucket, a: Coefficients, grads: list[Tensor], known: list[Tensor] | None) -> None:
    """`begin` and `finish` without a constraint, in 10 streams of memory where their six operations have 18.

    With τ = 1 − θ′, β = τc + θ′ and p = (z − w) − c·u_{t−1}, the update is

        (z − w)′ = τ·p + β·u_t,    w′ = w + c·u_{t−1} − τ·p − (c + β)·u_t

    SGD's fused kernel does b ← μ·b + (1 − dampening)·g and then w ← w − lr·b, or with Nesterov's switch
    w ← w − lr·(g + μ·b). With z − w as b and σ² = τ/β, the first call leaves b = σ·p and adds c·(u_{t−1} + σ²·p)
    to w. The second then takes (c + β)/β times the new b from w, and the terms in p add up to −τ·p.
    """
    c, tau = a.c, 1 - a.theta_next
    beta = tau * c + a.theta_next
    sigma, direction = math.sqrt(tau / beta), bucket.column(DIRECTION)

    def sgd(momentum: float, share: float, lr: float, nesterov: bool) -> None:
        fixed = {"weight_decay": 0.0, "maximize": False, "is_first_step": False}
        lists = bucket.params, direction, bucket.column(OFFSET)
        torch._fused_sgd_(*lists, momentum=momentum, dampening=1 - share, lr=lr, nesterov=nesterov, **fixed)  # type: ignore[call-overload]

    sgd(sigma, -c * sigma, -c, nesterov=True)
    if known is None:
        torch._foreach_zero_(direction)
        _adam.descend(direction, grads, bucket.states, bucket.group, -bucket.group["lr"], alike=True)
    else:
        torch._foreach_copy_(direction, known)
    sgd(tau / sigma, beta, (c + beta) / beta, nesterov=False)
    # The kernel does not tell autograd, which must refuse a backward pass through the weights as they were.
    torch.autograd.graph.increment_version(bucket.params)


def _coefficients(bucket: Bucket, alpha: float) -> Coefficients:
    group, like = bucket.group, bucket.params[0]
    if bucket.call is not None:
        return _update.coefficients(bucket.call, alpha, group["n"])
    calls = torch.stack(bucket.column(CALLS)).to(torch.promote_types(like.real.dtype, torch.float32))
    live = _rate(group, like) != 0
    a = _update.coefficients(
        calls, alpha, group["n"], live.to(calls.dtype) if isinstance(live, Tensor) else float(live)
    )
    return Coefficients(*(vector.to(torch.promote_types(like.dtype, calls.dtype)).unbind() for vector in a))


def _rate(group: Group, like: Tensor) -> float | Tensor:
    return lr.reshape(()).to(like.device) if isinstance(lr := group.get("lr", 1.0), Tensor) else lr


def _widened(tensors: list[Tensor]) -> list[Tensor]:
    return [tensor.float() for tensor in tensors] if tensors[0].dtype in HALF else tensors

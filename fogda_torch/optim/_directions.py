"""u, the step that an optimizer would subtract: read off a wrapped one, or worked out anew for a coupling set."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor, optim
from torch.optim import SGD, Adam, AdamW, Optimizer, RMSprop

from fogda_torch._checks import InputError
from fogda_torch.optim._state import Group, State, distinct

HALF = (torch.float16, torch.bfloat16)
# But for weight decay, their steps do not depend on the weights.
_WEIGHT_BLIND = (
    SGD,
    Adam,
    AdamW,
    RMSprop,
    optim.Adadelta,
    optim.Adagrad,
    optim.Adamax,
    optim.NAdam,
    optim.RAdam,
    optim.Rprop,
)


def observed(base: Optimizer, params: list[Tensor]) -> dict[Tensor, Tensor]:
    """Let any optimizer step, read off how far it moved `params`, and move them back.

    In half precision a weight would round most of the step away, so there it is taken from zero.
    """
    before = {param: param.clone() for param in params}
    decays: dict[Tensor, float | Tensor] = {}
    moves = {}
    try:
        with ExitStack() as stack:
            for group in base.param_groups if type(base) in _WEIGHT_BLIND else ():
                moving = [param for param in distinct(group) if param in before]
                if any(param.dtype in HALF for param in moving):
                    decays |= dict.fromkeys(moving, stack.enter_context(_from_zero(moving, group)))
            base.step()
        for param in params:
            old = before[param]
            move = old * decays[param] - param if param in decays else old - param
            # Adding the move back could be off by a rounding; a copy is exact.
            param.copy_(old)
            moves[param] = before.pop(param).copy_(move)
    finally:
        for param, old in before.items():
            param.copy_(old)
    return moves


@contextmanager
def _from_zero(params: list[Tensor], group: Group) -> Iterator[float | Tensor]:
    """Zero weights, with their coupled decay moved into the gradients. Gives the factor of a decoupled one."""
    decay, grads = group.get("weight_decay", 0), [param.grad for param in params]
    decoupled = group.get("decoupled_weight_decay", False)
    try:
        for param, grad in zip(params, grads):
            if decay and not decoupled and grad is not None:
                param.grad = grad.add(param, alpha=-decay if group["maximize"] else decay)
            param.zero_()
        yield group["lr"] * decay if decoupled else 0
    finally:
        for param, grad in zip(params, grads):
            param.grad = grad


# A Euclidean projection has the right fixed points only if u is a multiple of the gradient on the
# coordinates that the set couples. These functions recompute u with one second moment for all of them.
# The mean of Adam's moving averages is the moving average of the means, so the state stays Adam's own.


def _pooled_adam(param: Tensor, state: State, group: Group) -> Tensor:
    wide = torch.promote_types(param.dtype, torch.float32)
    beta1, beta2 = group["betas"]
    step = state["step"].to(wide)
    second = group["constraint"]._pool(state["max_exp_avg_sq" if group["amsgrad"] else "exp_avg_sq"].to(wide))
    u = state["exp_avg"] / (1 - beta1**step) / ((second / (1 - beta2**step)).sqrt() + group["eps"])
    if group["decoupled_weight_decay"]:
        u += group["weight_decay"] * param
    return (group["lr"] * u).to(param.dtype)


def _pooled_rmsprop(param: Tensor, state: State, group: Group) -> Tensor:
    assert param.grad is not None
    grad = (-1 if group["maximize"] else 1) * param.grad + group["weight_decay"] * param
    second = state["square_avg"] - state["grad_avg"] ** 2 if group["centered"] else state["square_avg"]
    return group["lr"] * grad / (group["constraint"]._pool(second).sqrt() + group["eps"])


Pooled = Callable[[Tensor, State, Group], Tensor]

_POOLED: dict[type[Optimizer], Pooled | None] = {
    SGD: None,
    Adam: _pooled_adam,
    AdamW: _pooled_adam,
    RMSprop: _pooled_rmsprop,
}


def pooled_rule(base: Optimizer, group: Group) -> Pooled | None:
    """The function that gives a u fit for the group's constraint, or None if the optimizer's own u is."""
    constraint = group["constraint"]
    if constraint is None or constraint.separable:
        return None
    name = type(base).__name__
    if isinstance(base, RMSprop) and group["momentum"]:
        name += " with momentum"
    elif type(base) in _POOLED:
        return _POOLED[type(base)]
    raise InputError(
        f"{type(constraint).__name__} couples coordinates, and {name} may scale each one differently, so the "
        "method would stop at a wrong point. Wrap SGD, Adam, AdamW or RMSprop without momentum, or use a Box."
    )

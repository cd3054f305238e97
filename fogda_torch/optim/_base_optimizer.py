"""Wrapping a user's optimizer as the base optimizer: which ones can be wrapped, and how u is read off their step.

`FOGDAVI(params)` needs none of this in a step, since `_adam.py` gives it u directly.
"""

import weakref
from collections.abc import Callable

import torch
from torch import Tensor, optim
from torch.optim import SGD, Adam, AdamW, Optimizer, RMSprop

from fogda_torch._common.checks import InputError
from fogda_torch.optim import _adam
from fogda_torch.optim._foreach import HALF, shard, upcast, wide_dtype
from fogda_torch.optim._state import (
    Group,
    State,
    as_real,
    constraint_of,
    counts_on_device,
    ensure_buffers,
    ensure_counter,
    has_values,
    is_from_torch,
    learning_rate,
    moments_in,
    params_of,
)
from fogda_torch.optim._wrapper import Wrapper, warn_once

_UNWRAPPABLE = {
    "LBFGS": "it evaluates the loss several times in a step, and a game has no one loss to lower. Wrap SGD or Adam.",
    "SparseAdam": "in fOGDA every coordinate moves at every step. Wrap SGD, which takes sparse gradients, or Adam.",
    "ZeroRedundancyOptimizer": "each rank has a part of its state. Pass optimizer_class=FOGDAVI to it instead.",
    "AcceleratedOptimizer": "it may skip steps. Wrap the plain optimizer, and prepare FOGDAVI instead.",
}
# Apart from weight decay, the steps of these optimizers do not depend on the weights.
_INDEPENDENT_OF_WEIGHTS = (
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
_WRAPPER_BY_ID: weakref.WeakValueDictionary[int, Wrapper] = weakref.WeakValueDictionary()


def check_wrappable(base: Optimizer) -> None:
    """Refuse an optimizer that FOGDAVI cannot wrap, and say why."""
    name = type(base).__name__
    for kind in type(base).__mro__:
        if kind.__name__ in _UNWRAPPABLE:
            raise InputError(f"FOGDAVI cannot wrap {kind.__name__}: {_UNWRAPPABLE[kind.__name__]}")
    if isinstance(base, Wrapper) or id(base) in _WRAPPER_BY_ID:
        raise InputError(
            f"this {name} is, or is already wrapped by, a fogda-torch optimizer. Wrap a new "
            "first-order optimizer; LookaheadMinmax is stepped beside FOGDAVI, not inside it."
        )
    saves_in_its_own_way = type(base).state_dict is not Optimizer.state_dict
    if saves_in_its_own_way and not {"state", "param_groups"} <= base.state_dict().keys():
        raise InputError(f"the state_dict of {name} lacks state and param_groups, so ours would be lost")


def note_wrapped(base: Optimizer, wrapper: Wrapper) -> None:
    """Remember that `base` is taken for as long as its wrapper lives, so that it is not wrapped twice."""
    _WRAPPER_BY_ID[id(base)] = wrapper


def free_key(base: Optimizer, name: str) -> str:
    """The key for fOGDA's `alpha`, `n` or `constraint`: with a prefix, if `base` has an option of that name."""
    is_taken = name in base.defaults
    if not is_from_torch(base):
        # Its options may be in its groups alone. A flag or a fraction cannot be meant for us.
        values = [group.get(name) for group in base.param_groups]
        is_taken |= any(isinstance(value, bool) or (isinstance(value, float) and value <= 1) for value in values)
    return f"fogda_{name}" if is_taken else name


def takes_sparse(base: Optimizer, group: Group) -> bool:
    return isinstance(base, SGD | optim.Adagrad) and not group.get("fused")


def ensure_state(base: Optimizer, group: Group, params: list[Tensor]) -> None:
    """Make the entries of one of torch's optimizers match their parameters, since its kernels do not check them."""
    if not is_from_torch(base):
        return
    for param in params:
        state = base.state[param]
        moments = moments_in(state)
        ensure_buffers(param, state, moments)
        step = state.get("step")
        if moments and isinstance(step, Tensor) and (step.ndim > 0 or group.get("fused")):
            ensure_counter(state, "step", step.device)


def directions(base: Optimizer, params: list[Tensor]) -> dict[Tensor, Tensor]:
    """Let `base` step, and return u for each of `params`. They keep their values, also if it raises."""
    u = _observed(base, params)
    for group in base.param_groups:
        rule = pooled_rule(base, group)
        if rule is None:
            continue
        for param in params_of(group):
            if param in u:
                u[param].copy_(rule(param, base.state[param], group))
    return u


def _observed(base: Optimizer, params: list[Tensor]) -> dict[Tensor, Tensor]:
    """Read off how far a step of `base` moves the parameters, and move them back."""
    before = {param: param.clone() for param in params}
    grads = [param.grad for param in params]
    u = {}
    try:
        decays = _start_half_from_zero(base, before)
        base.step()
        for param in params:
            w = before[param]
            if param in decays:  # it has stepped from zero
                u[param] = w * decays[param] - param
            else:
                u[param] = w - param
            # An infinite weight is a mask, and does not move.
            shard(u[param]).masked_fill_(shard(w).isinf(), 0)
            # Adding u back could be off by a rounding; a copy is exact.
            param.copy_(before.pop(param))
    finally:
        for param, w in before.items():
            param.copy_(w)
        for param, grad in zip(params, grads):
            param.grad = grad
    return u


def _start_half_from_zero(base: Optimizer, before: dict[Tensor, Tensor]) -> dict[Tensor, float | Tensor]:
    """Set weights in half precision to zero, since they would round most of a step away.

    A coupled weight decay goes into the gradients. For each weight that is zeroed, this returns the share of it
    that a decoupled decay would have taken.
    """
    decays: dict[Tensor, float | Tensor] = {}
    if type(base) not in _INDEPENDENT_OF_WEIGHTS:
        return decays
    for group in base.param_groups:
        decay = group.get("weight_decay", 0)
        is_decoupled = group.get("decoupled_weight_decay", False)
        for param in params_of(group):
            if param.grad is None or param.dtype not in HALF:
                continue
            if decay and not is_decoupled:
                param.grad = param.grad.add(before[param], alpha=-decay if group["maximize"] else decay)
            decays[param] = learning_rate(group, param) * decay if is_decoupled else 0
            param.zero_()
    return decays


class MasterWeightsWatch:
    """Warns of an optimizer that writes the weights from a copy of its own, as one with float32 master weights does.

    Such an optimizer undoes fOGDA's move. That is read as part of u and amplified, so the gap between where it leaves
    the weights and where we put them grows by a factor of 1.6 or more at each step. The copy may be anywhere, so we
    look for this behaviour, on a sample of the weights and in the first steps only. That costs 20 host syncs, so a
    `capturable` optimizer is not watched.
    """

    _STEPS = 100
    _STREAK = 5  # suspicious steps in a row. The count is read only this often, since on a GPU that is a sync.

    def __init__(self) -> None:
        self._steps = 0
        self._streak: Tensor | int = 0
        self._gap: Tensor | float = 0.0
        self._left: Tensor | None = None  # where the optimizer last left the sample

    def after_step(self, base: Optimizer, u: dict[Tensor, Tensor]) -> None:
        if self._steps >= self._STEPS or is_from_torch(base) or any(map(counts_on_device, base.param_groups)):
            return
        self._steps += 1
        w = _sample(list(u))
        before, self._left = self._left, w - _sample(list(u.values()))
        if before is None or before.shape != w.shape or before.device != w.device:
            return

        gap = (w - before).norm()
        went_back = (self._left - before).norm() < 0.3 * gap
        self._streak = (self._streak + 1) * (went_back & (gap > 1.3 * self._gap))
        self._gap = gap
        if self._steps % self._STREAK == 0 and has_values(w) and self._streak >= self._STREAK:
            warn_once(
                base,
                "master weights",
                f"{type(base).__name__} writes the weights from a copy of its own, such as master weights, so it "
                "undoes FOGDAVI's steps and the run is diverging. Wrap an optimizer that updates the parameters in "
                "place; for mixed precision, keep them in float32 and use autocast.",
            )


def _sample(tensors: list[Tensor]) -> Tensor:
    """The first few entries of each tensor, in one vector."""
    device = tensors[0].device
    return torch.cat([as_real(shard(tensor)).flatten()[:16].to(device, torch.float32) for tensor in tensors])


# For a set that couples coordinates, u is recomputed with one second moment for all of them.
# `_adam.direction_from_moments` says why.


def _pooled_adam(param: Tensor, state: State, group: Group) -> Tensor:
    step = state["step"]
    is_on_host = step.is_cpu and not group["capturable"]
    count = int(step) if is_on_host else step.to(wide_dtype(param))
    numbers = _adam.scalars(group, count, learning_rate(group, param))
    moments = {key: upcast([state[key]]) for key in _adam.moment_keys(group)}
    (u,) = _adam.direction_from_moments([param], moments, group, numbers)
    return u


def _pooled_rmsprop(param: Tensor, state: State, group: Group) -> Tensor:
    assert param.grad is not None
    grad = -param.grad if group["maximize"] else param.grad
    if group["weight_decay"]:
        grad = grad + group["weight_decay"] * param
    second_moment = state["square_avg"]
    if group["centered"]:
        second_moment = second_moment - state["grad_avg"] ** 2
    divisor = constraint_of(group)._pool(second_moment).sqrt() + group["eps"]
    return learning_rate(group, param) * grad / divisor


PooledRule = Callable[[Tensor, State, Group], Tensor]

_POOLED_RULES: dict[type[Optimizer], PooledRule | None] = {
    SGD: None,
    Adam: _pooled_adam,
    AdamW: _pooled_adam,
    RMSprop: _pooled_rmsprop,
}


def pooled_rule(base: Optimizer, group: Group) -> PooledRule | None:
    """The function that gives the right u for the group's constraint, or None if the optimizer's own u is."""
    constraint = constraint_of(group)
    if constraint is None or constraint.separable:
        return None
    name = type(base).__name__
    if isinstance(base, RMSprop) and group["momentum"]:
        name += " with momentum"
    elif type(base) in _POOLED_RULES:
        return _POOLED_RULES[type(base)]
    raise InputError(
        f"{type(constraint).__name__} couples coordinates, and {name} may scale each one differently, so the "
        "method would stop at a wrong point. Wrap SGD, Adam, AdamW or RMSprop without momentum, or use a Box."
    )

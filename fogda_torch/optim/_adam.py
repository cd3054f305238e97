"""The default base optimizer: Adam's options and state, and u, the step that Adam would subtract.

torch's own kernel gives u wherever it can. It cannot share a second moment between coordinates, and the compiler
cannot fuse it with what follows, so for those two cases the formula is written out.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import Adam, Optimizer
from torch.optim.adam import adam
from torch.optim.optimizer import ParamsT

from fogda_torch._common.checks import InputError
from fogda_torch.optim._foreach import (
    HALF,
    Factor,
    add,
    clones,
    copy,
    round_to,
    scale,
    shift,
    upcast,
    without_infinities,
    zeros_like,
)
from fogda_torch.optim._state import (
    CPU,
    Bucket,
    Group,
    States,
    constraint_of,
    counts_on_device,
    ensure_buffers,
    ensure_counter,
    laid_out,
    learning_rate,
)

STEP = "step"
_FUSED_DEVICES = ("cpu", "cuda")
_PAPERS_LR = 1e-4
_PAPERS_BETAS = (0.0, 0.9)


def new_adam(params: ParamsT, options: dict[str, Any]) -> Adam:
    """An Adam with the paper's learning rate and betas, unless `options` has others."""
    if isinstance(params, list | tuple) and any(isinstance(item, Optimizer) for item in params):
        # The type is that of torch's own refusal.
        raise TypeError("got a list of optimizers in place of parameters; make one optimizer for each player")
    settings: dict[str, Any] = {"lr": _PAPERS_LR, "betas": _PAPERS_BETAS} | options
    # Adam takes two floats or two tensors. A tensor is kept, so that a change in place is followed.
    betas = settings["betas"]
    if any(isinstance(beta, Tensor) for beta in betas):
        settings["betas"] = tuple(
            beta if isinstance(beta, Tensor) else torch.tensor(beta, dtype=torch.float64, device=CPU) for beta in betas
        )
    else:
        settings["betas"] = tuple(float(beta) for beta in betas)
    return Adam(params, **settings)


def given(**options: Any) -> dict[str, Any]:
    """The options that are not `None`."""
    return {name: value for name, value in options.items() if value is not None}


def moment_keys(group: Group) -> list[str]:
    """The keys of Adam's moments. The last one names the second moment that divides the step."""
    return ["exp_avg", "exp_avg_sq", "max_exp_avg_sq"] if group["amsgrad"] else ["exp_avg", "exp_avg_sq"]


def ensure_state(group: Group, params: list[Tensor], states: States, by_formula: bool = False) -> None:
    """Create Adam's entries, or make them match. Its step count goes where the kernel or the formula will read it."""
    keys = moment_keys(group)
    is_counted_on_device = counts_on_device(group)
    for param in params:
        state = states[param]
        if STEP in state and not ("exp_avg" in state and "exp_avg_sq" in state):
            raise InputError(
                "a parameter's state has a step count but not Adam's moments; delete it from optimizer.state"
            )
        ensure_buffers(param, state, keys)
        is_on_device = is_counted_on_device or (not by_formula and _is_fused(param, group))
        ensure_counter(state, STEP, param.device if is_on_device else CPU)


def gradients(bucket: Bucket, decay: Factor | None) -> list[Tensor]:
    """The gradients, with the weight decay in them unless it is decoupled."""
    if decay is None or bucket.group["decoupled_weight_decay"]:
        return bucket.grads
    grads = clones(bucket.grads)
    add(grads, bucket.params, -decay if bucket.group["maximize"] else decay)
    return grads


# u from torch's kernel: the default.


def direction_by_kernel(bucket: Bucket) -> list[Tensor]:
    """Update Adam's state, and return u."""
    group = bucket.group
    lr = learning_rate(group, bucket.params[0])
    u = zeros_like(bucket.state["exp_avg"])
    if group["weight_decay"] and group["decoupled_weight_decay"]:
        add(u, without_infinities(bucket.params), lr * group["weight_decay"])
    # With a negative lr the kernel adds its step to u, however small that is beside a weight.
    descend(u, gradients(bucket, weight_decay(group)), bucket, -lr)
    return u


def descend(targets: list[Tensor], grads: list[Tensor], bucket: Bucket, lr: Factor) -> None:
    """Update Adam's state, and subtract its step from `targets`, without any weight decay."""
    group = bucket.group
    first_moments = bucket.state["exp_avg"]
    is_fused = _is_fused(targets[0], group)
    if isinstance(lr, Tensor) and is_fused and not lr.is_cpu:
        lr = lr.float()  # CUDA's kernel reads no other dtype
    adam(
        targets,
        [laid_out(grad, moment) for grad, moment in zip(grads, first_moments)],
        first_moments,
        bucket.state["exp_avg_sq"],
        bucket.state["max_exp_avg_sq"] if group["amsgrad"] else [],
        bucket.state[STEP],
        foreach=None if is_fused else group["foreach"],
        fused=is_fused or None,
        capturable=counts_on_device(group),
        amsgrad=group["amsgrad"],
        beta1=float(group["betas"][0]),
        beta2=float(group["betas"][1]),
        lr=lr,
        weight_decay=0.0,
        eps=float(group["eps"]),
        maximize=group["maximize"],
    )


def _is_fused(param: Tensor, group: Group) -> bool:
    """Whether Adam's fused kernel steps this parameter."""
    if param.is_cpu and counts_on_device(group):
        return True  # torch's other kernels refuse to be capturable there
    if group["fused"] is None:
        return group["foreach"] is None and param.device.type in _FUSED_DEVICES
    return group["fused"]


# u from the formula: for a compiled step, or a constraint that couples coordinates.


class Scalars(NamedTuple):
    """Adam's settings in one step. Its two bias corrections are folded into `step_size` and `eps`."""

    beta1: Factor
    beta2: Factor
    rest1: Factor  # 1 − β₁, worked out before it is rounded to the parameters' dtype
    rest2: Factor  # 1 − β₂
    step_size: Factor
    eps: Factor
    decay: Factor | None  # times the learning rate if it is decoupled


def scalars(group: Group, step: Factor, lr: Factor) -> Scalars:
    """Adam's scalars for step number `step`, counted from 1."""
    beta1 = float(group["betas"][0])
    beta2 = float(group["betas"][1])
    first_correction = 1 - beta1**step
    root_correction = (1 - beta2**step) ** 0.5
    decay: Factor | None = weight_decay(group)
    if decay is not None and group["decoupled_weight_decay"]:
        decay = lr * decay
    return Scalars(
        beta1=beta1,
        beta2=beta2,
        rest1=1 - beta1,
        rest2=1 - beta2,
        step_size=lr * root_correction / first_correction,
        eps=float(group["eps"]) * root_correction,
        decay=decay,
    )


def weight_decay(group: Group) -> float | None:
    """The group's weight decay, or `None` if it is 0."""
    return float(group["weight_decay"]) if group["weight_decay"] else None


def direction_by_formula(bucket: Bucket, scalars: Scalars) -> list[Tensor]:
    """Update Adam's moments, and return u. Adam's count is left to the caller."""
    group = bucket.group
    grads = upcast(gradients(bucket, scalars.decay))
    moments = {key: upcast(bucket.state[key]) for key in moment_keys(group)}

    scale(moments["exp_avg"], scalars.beta1)
    add(moments["exp_avg"], grads, -scalars.rest1 if group["maximize"] else scalars.rest1)
    scale(moments["exp_avg_sq"], scalars.beta2)
    add(moments["exp_avg_sq"], list(torch._foreach_mul(grads, grads)), scalars.rest2)
    if group["amsgrad"]:
        torch._foreach_maximum_(moments["max_exp_avg_sq"], moments["exp_avg_sq"])
    u = direction_from_moments(bucket.params, moments, group, scalars)

    dtype = bucket.params[0].dtype
    if dtype in HALF:
        for key, values in moments.items():
            copy(bucket.state[key], values)
        # The next step subtracts the u that was stored, which must be the one that this step has added.
        round_to(dtype, u)
    return u


def direction_from_moments(
    params: list[Tensor], moments: dict[str, list[Tensor]], group: Group, scalars: Scalars
) -> list[Tensor]:
    """u = step_size · m / (√v + eps), and the decoupled weight decay.

    A Euclidean projection has the right fixed points only if u is a multiple of the gradient on the coordinates
    that the set couples. So these share the mean of their v. That is the moving average of the means, and the
    state stays Adam's own.
    """
    second_moments = moments[moment_keys(group)[-1]]
    constraint = constraint_of(group)
    if constraint is not None:
        second_moments = [constraint._pool(moment) for moment in second_moments]
    divisors = list(torch._foreach_sqrt(second_moments))
    shift(divisors, scalars.eps)
    u = list(torch._foreach_div(moments["exp_avg"], divisors))
    scale(u, scalars.step_size)
    if scalars.decay is not None and group["decoupled_weight_decay"]:
        add(u, without_infinities(upcast(params)), scalars.decay)
    return u

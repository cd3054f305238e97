"""Adam's step from torch's own kernels, on tensors of our choice."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Adam
from torch.optim.adam import adam

from fogda_torch._checks import InputError, number
from fogda_torch.optim._state import CPU, Group, State, fit, fit_counter, laid_out

_OPTIONS = (
    *("lr", "betas", "eps", "weight_decay", "amsgrad", "maximize"),
    *("decoupled_weight_decay", "foreach", "fused", "capturable", "differentiable"),
)
_FUSED_DEVICES = ("cpu", "cuda")
# Stock optimizers take these in some cases only. In a group of the others they would do nothing.
_STOCK_OPTIONS = ("lr", "betas", "eps", "weight_decay", "momentum", "amsgrad", "maximize")


def given_options(arguments: dict[str, Any]) -> dict[str, Any]:
    """Those of a constructor's arguments that are Adam's, and are not `None`."""
    return {name: arguments[name] for name in _OPTIONS if arguments[name] is not None}


def new_adam(params: Any, options: dict[str, Any]) -> Adam:
    """With the paper's rate and betas, unless `options` has others."""
    betas = tuple(float(beta) for beta in options.get("betas", (0.0, 0.9)))
    return Adam(params, **{"lr": 1e-4, **options, "betas": betas})


def check_options(group: Group, base: torch.optim.Optimizer) -> None:
    """What torch checks in the constructor's arguments, but not in a group."""
    if group.get("differentiable"):
        raise InputError("differentiable=True is not supported: the step works in place, outside autograd")
    for option in _STOCK_OPTIONS:
        if option not in base.defaults and group.get(option):
            raise InputError(f"{type(base).__name__} has no option {option}, so the group's {option} would be ignored")
    for option in ("lr", "eps", "weight_decay", "momentum"):
        if isinstance(value := group.get(option), float | int) or (isinstance(value, Tensor) and not value.is_meta):
            number(option, value, least=0)
    for beta in group.get("betas") or ():
        number("each of betas", beta, least=0, below=1)


def moment_keys(group: Group) -> tuple[str, ...]:
    return ("exp_avg", "exp_avg_sq", "max_exp_avg_sq") if group["amsgrad"] else ("exp_avg", "exp_avg_sq")


def is_fused(param: Tensor, group: Group) -> bool:
    if group["capturable"] and param.is_cpu:
        return True  # torch's other kernels refuse to be capturable there
    if group["fused"] is None:
        return group["foreach"] is None and param.device.type in _FUSED_DEVICES
    return group["fused"]


def step_device(param: Tensor, group: Group) -> torch.device:
    return param.device if group["capturable"] or is_fused(param, group) else CPU


def fit_state(param: Tensor, state: State, group: Group, device: torch.device, others: Iterable[str]) -> None:
    if "step" in state and not ("exp_avg" in state and "exp_avg_sq" in state):
        raise InputError("a parameter's state has a step count but not Adam's moments; delete it from optimizer.state")
    fit(param, state, (*moment_keys(group), *others))
    fit_counter(state, "step", device)


def gradients(params: list[Tensor], group: Group) -> list[Tensor]:
    """With the coupled weight decay in them, since the kernel would take it from the tensors that it moves."""
    grads: list[Any] = [param.grad for param in params]
    if group["weight_decay"] and not group["decoupled_weight_decay"]:
        return list(torch._foreach_add(grads, params, alpha=group["weight_decay"] * (-1 if group["maximize"] else 1)))
    return grads


def descend(
    targets: list[Tensor], grads: list[Tensor], states: list[State], group: Group, lr: Any, alike: bool = False
) -> None:
    """Update the moments, and subtract Adam's step, without any weight decay, from `targets`.

    `alike` says that the gradients are known to be laid out like the moments.
    """
    fused, first = is_fused(targets[0], group), targets[0]
    moments = [[state[key] for state in states] for key in moment_keys(group)]
    lists = [targets, grads if alike else list(map(laid_out, grads, moments[0])), *moments]
    if first.is_complex():
        lists = [[torch.view_as_real(tensor.resolve_conj()) for tensor in tensors] for tensors in lists]
    if isinstance(lr, Tensor):
        # CUDA's kernel reads a rate as float32.
        lr = lr.reshape(()).to(first.device, torch.float32 if fused and not first.is_cpu else None)
    adam(
        lists[0],
        lists[1],
        lists[2],
        lists[3],
        lists[4] if group["amsgrad"] else [],
        [state["step"] for state in states],
        foreach=None if fused else group["foreach"],
        fused=fused or None,
        capturable=group["capturable"],
        amsgrad=group["amsgrad"],
        beta1=float(group["betas"][0]),
        beta2=float(group["betas"][1]),
        lr=lr,
        weight_decay=0.0,
        eps=group["eps"],
        maximize=group["maximize"],
    )


def is_probe(groups: list[Group]) -> bool:
    """Whether this is the step with no rate and no gradient by which a checkpointer makes state appear."""
    return all(has_no_rate(group) for group in groups) and not any(
        param.grad is not None and param.grad.any() for group in groups for param in group["params"]
    )


def has_no_rate(group: Group) -> bool:
    """A rate on a device is not read. A checkpointer's zero is on the host."""
    return getattr(lr := group.get("lr"), "is_cpu", True) and bool(lr == 0)

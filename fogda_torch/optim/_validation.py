"""The checks on a parameter group: when it is added, and again before each step, since users edit groups."""

from torch import Tensor
from torch.optim import Optimizer, RMSprop

from fogda_torch._common.checks import InputError, number, whole
from fogda_torch.constraints import Constraint
from fogda_torch.constraints.internal import as_constraint
from fogda_torch.optim import _base_optimizer
from fogda_torch.optim._foreach import is_sharded
from fogda_torch.optim._state import (
    Group,
    State,
    constraint_of,
    counts_on_device,
    has_values,
    is_from_torch,
    own_key,
    params_of,
)
from fogda_torch.optim._update import CALLS, k_after
from fogda_torch.optim._wrapper import FORMAT_KEY, warn_once

COMPILED_TIES = "so a compiled step would lose the move of one of them"


def checked_group(group: Group, base: Optimizer, wraps: bool, compiles: bool) -> Group:
    """Refuse a new group that cannot work; return fOGDA's settings of it in their normal form."""
    check_new_group(group, base)
    if wraps and len(set(group["params"])) < len(group["params"]):
        raise InputError(f"a tensor is listed twice, so {type(base).__name__} would step it twice; list it once")
    if isinstance(base, RMSprop) and not group["alpha"] <= 1:
        raise InputError(f"alpha={group['alpha']} is RMSprop's smoothing constant; set fOGDA's α as fogda_alpha")

    alpha_key = own_key(group, "alpha")
    n_key = own_key(group, "n")
    constraint = constraint_of(group)
    settings: Group = {
        alpha_key: number("alpha", group[alpha_key], above=2, infinite=True),
        n_key: whole("n", group[n_key]),
        own_key(group, "constraint"): None if constraint is None else as_constraint(constraint),
    }
    if constraint is not None:
        _check_constraint(group | settings, base)
        check_untied(params_of(group), "so the constraint would project it twice")
    if compiles:
        check_untied(params_of(group), COMPILED_TIES)
    return settings


def check_can_step(group: Group, base: Optimizer) -> None:
    """Refuse a setting that was edited between steps, and would fail half way through the next."""
    number("alpha", group[own_key(group, "alpha")], above=0, infinite=True)
    number("n", group[own_key(group, "n")], above=0)
    if constraint_of(group) is not None:
        group[own_key(group, "constraint")] = as_constraint(constraint_of(group))
        _check_constraint(group, base)


def warn_of_high_momentum(group: Group, base: Optimizer, state: State) -> None:
    """Warn if the base optimizer's momentum cancels the damping. `state` is that of one of the group's parameters.

    Momentum β delays the steps by β/(1 − β), and fOGDA looks 1 + k/α steps ahead. If the delay is the longer, x·y
    diverges at every small learning rate, also with alternating steps. See docs/method.md for the analysis.
    """
    betas = group.get("betas")
    if isinstance(betas, tuple | list) and betas:
        name, beta = "betas[0]", betas[0]
    else:
        name = "momentum" if "momentum" in group else "beta1"
        beta = group.get(name)
    if isinstance(beta, Tensor) and beta.is_cpu:
        beta = beta.item()
    if not isinstance(beta, float) or not 0.5 < beta < 1:
        return

    delay = beta / (1 - beta)
    if group.get("nesterov"):
        delay *= beta
    calls = 0 if counts_on_device(group) else int(state.get(CALLS, 0))  # reading it on a GPU would be a sync
    lead = 1 + k_after(calls, group[own_key(group, "n")]) / float(group[own_key(group, "alpha")])
    if delay > lead:
        warn_once(
            base,
            "momentum",
            f"{name} = {beta:.3g} removes fOGDA's damping, so a game may diverge: this momentum (β₁) delays the steps "
            f"by {delay:.3g}, and the method looks only {lead:.3g} ahead. Use at most 0.5; the paper has 0. OneCycleLR "
            "and CyclicLR raise it unless you pass cycle_momentum=False.",
        )


def _check_constraint(group: Group, base: Optimizer) -> None:
    constraint: Constraint = constraint_of(group)
    _base_optimizer.pooled_rule(base, group)  # it refuses an optimizer that cannot serve this set
    for param in params_of(group):
        constraint._check(param.shape)
        if param.is_complex():
            raise InputError("constraints act on real tensors; use torch.view_as_real for this parameter")
        if not constraint.separable and is_sharded(param):
            raise InputError(
                f"{type(constraint).__name__} couples coordinates that a sharded tensor (DTensor) keeps "
                "on different ranks. Leave this parameter unsharded, or use a Box."
            )


def check_untied(params: list[Tensor], consequence: str) -> None:
    """Refuse parameters that share their memory. `consequence` tells the user what would go wrong."""
    addresses = [param.data_ptr() for param in params if not is_sharded(param) and has_values(param) and param.numel()]
    if len(set(addresses)) < len(addresses):
        raise InputError(
            f"two parameters share their memory, {consequence}. "
            "Tie weights by using one Parameter in both places, not through .data."
        )


def name_of(constraint: object) -> str | None:
    """What a saved state says of a constraint."""
    if constraint is None or isinstance(constraint, str):
        return constraint
    return type(constraint).__name__


def check_same_constraint(saved: object, ours: object) -> None:
    if name_of(saved) not in (None, name_of(ours)):
        raise InputError(
            f"the state was saved with the constraint {name_of(saved)}, but this optimizer has {name_of(ours)}; "
            "constraints are not saved, so pass the same one when you build it"
        )


# The base optimizer's options. torch checks them in its constructors, but not in a group.

# torch's optimizers take these in some cases only. In a group of the others they would do nothing.
_STOCK_OPTIONS = ("lr", "betas", "eps", "weight_decay", "momentum", "amsgrad", "maximize")


def check_new_group(group: Group, base: Optimizer) -> None:
    """Refuse a group that a user has just written, if `base` would ignore or misread any of it."""
    if group.get("differentiable"):
        raise InputError("differentiable=True is not supported: the step works in place, outside autograd")
    if not is_from_torch(base):
        return
    if FORMAT_KEY in group or "initial_lr" in group:
        return  # it has been trained with, and a scheduler may have left its lr just below 0
    for option in _STOCK_OPTIONS:
        if option not in base.defaults and group.get(option):
            raise InputError(f"{type(base).__name__} has no option {option}, so the group's {option} would be ignored")
    for option in ("lr", "eps", "weight_decay", "momentum"):
        value = group.get(option)
        if isinstance(value, float | int) or (isinstance(value, Tensor) and has_values(value)):
            number(option, value, least=0)
    for beta in group.get("betas") or ():
        if not isinstance(beta, Tensor) or has_values(beta):
            number("each of betas", beta, least=0, below=1)


def check_adam_can_step(group: Group) -> None:
    """Refuse an option that was edited between steps, and would fail half way through the next."""
    for option in ("lr", "eps", "weight_decay"):
        if not isinstance(group[option], Tensor):
            number(option, group[option])
    if len(group["betas"]) != 2:
        raise InputError(f"betas must be two numbers, got {group['betas']!r}")
    for beta in group["betas"]:
        if isinstance(beta, Tensor) and not beta.is_cpu:
            raise InputError(f"betas on {beta.device} would make each step wait for it; give numbers or CPU tensors")
        number("each of betas", beta, below=1)

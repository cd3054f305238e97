"""Adam's options, as FOGDAVI and ExtraAdam take them, and the checks that torch makes only in its constructors."""

from typing import Any

from torch import Tensor
from torch.optim import Adam, Optimizer
from torch.optim.optimizer import ParamsT

from fogda_torch._common.checks import InputError, number
from fogda_torch.optim._saving import FORMAT_KEY
from fogda_torch.optim._state import Group, has_values

_PAPERS_LR = 1e-4
_PAPERS_BETAS = (0.0, 0.9)
# Stock optimizers take these in some cases only. In a group of the others they would do nothing.
_STOCK_OPTIONS = ("lr", "betas", "eps", "weight_decay", "momentum", "amsgrad", "maximize")


def given(**options: Any) -> dict[str, Any]:
    """The options that are not `None`."""
    return {name: value for name, value in options.items() if value is not None}


def holds_an_optimizer(params: object) -> bool:
    """Whether a list that should hold parameters holds an optimizer. An iterator is left unread."""
    return isinstance(params, list | tuple) and any(isinstance(item, Optimizer) for item in params)


def new_adam(params: ParamsT, options: dict[str, Any]) -> Adam:
    """An Adam with the paper's rate and betas, unless `options` has others."""
    if holds_an_optimizer(params):
        # The type is that of torch's own refusal.
        raise TypeError("got a list of optimizers in place of parameters; make one optimizer for each player")
    settings: dict[str, Any] = {"lr": _PAPERS_LR, "betas": _PAPERS_BETAS} | options
    settings["betas"] = tuple(float(beta) for beta in settings["betas"])
    return Adam(params, **settings)


def check_new_group(group: Group, base: Optimizer) -> None:
    """Refuse a group that a user has just written, if `base` would ignore or misread any of it."""
    if group.get("differentiable"):
        raise InputError("differentiable=True is not supported: the step works in place, outside autograd")
    if FORMAT_KEY in group or "initial_lr" in group:
        return  # it has been trained with, and a scheduler may have left its rate just below 0
    for option in _STOCK_OPTIONS:
        if option not in base.defaults and group.get(option):
            raise InputError(f"{type(base).__name__} has no option {option}, so the group's {option} would be ignored")
    for option in ("lr", "eps", "weight_decay", "momentum"):
        value = group.get(option)
        if isinstance(value, float | int) or (isinstance(value, Tensor) and has_values(value)):
            number(option, value, least=0)
    for beta in group.get("betas") or ():
        number("each of betas", beta, least=0, below=1)


def check_adam_can_step(group: Group) -> None:
    """Refuse an option that was edited between steps, and would fail half way through the next."""
    for option in ("lr", "eps", "weight_decay"):
        if not isinstance(group[option], Tensor):
            number(option, group[option])
    if len(group["betas"]) != 2:
        raise InputError(f"betas must be two numbers, got {group['betas']!r}")
    for beta in group["betas"]:
        number("each of betas", beta, below=1)

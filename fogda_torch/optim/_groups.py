"""What FOGDAVI accepts as a wrapped optimizer and as a parameter group."""

import weakref

import torch
from torch.optim import Optimizer

from fogda_torch._checks import InputError, number, whole
from fogda_torch.constraints._base import as_constraint
from fogda_torch.optim._adam import check_options
from fogda_torch.optim._directions import pooled_rule
from fogda_torch.optim._state import SPARSE, Group, distinct
from fogda_torch.optim._wrapper import Wrapper

_UNWRAPPABLE = {
    "LBFGS": "it evaluates the loss several times in a step, and a game has no one loss to lower. Wrap SGD or Adam.",
    "SparseAdam": f"in fOGDA {SPARSE}. Wrap SGD or Adam.",
    "ZeroRedundancyOptimizer": "each rank has a part of its state. Pass optimizer_class=FOGDAVI to it instead.",
    "AcceleratedOptimizer": "it may skip steps. Wrap the plain optimizer, and prepare FOGDAVI instead.",
}
_WRAPPED: "weakref.WeakValueDictionary[int, object]" = weakref.WeakValueDictionary()


def check_wrappable(base: Optimizer) -> None:
    for kind in type(base).__mro__:
        if kind.__name__ in _UNWRAPPABLE:
            raise InputError(f"FOGDAVI cannot wrap {kind.__name__}: {_UNWRAPPABLE[kind.__name__]}")
    if isinstance(base, Wrapper) or id(base) in _WRAPPED:
        raise InputError(
            f"this {type(base).__name__} is, or is already wrapped by, a fogda-torch optimizer. Wrap a new "
            "first-order optimizer; LookaheadMinmax is stepped beside FOGDAVI, not inside it."
        )
    if type(base).state_dict is not Optimizer.state_dict and not {"state", "param_groups"} <= base.state_dict().keys():
        raise InputError(f"the state_dict of {type(base).__name__} lacks state and param_groups, so ours would be lost")


def note_wrapped(base: Optimizer, wrapper: Wrapper) -> None:
    _WRAPPED[id(base)] = wrapper


def name_of(constraint: object) -> str | None:
    """What a saved state says of a constraint."""
    return constraint if constraint is None or isinstance(constraint, str) else type(constraint).__name__


def check_same_constraint(saved: object, ours: object) -> None:
    if name_of(saved) not in (None, name_of(ours)):
        raise InputError(
            f"the state was saved with the constraint {name_of(saved)}, but this optimizer has {name_of(ours)}; "
            "constraints are not saved, so pass the same one when you build it"
        )


def alpha_key(base: Optimizer) -> str:
    """Where a group keeps α. RMSprop and ASGD have an `alpha` of their own, which must stay theirs."""
    return "fogda_alpha" if "alpha" in base.defaults else "alpha"


def checked(group: Group, base: Optimizer, wraps: bool) -> Group:
    """Refuse a group that cannot work; return fOGDA's own settings of it in their normal form."""
    key = alpha_key(base)
    check_options(group, base)
    if wraps and len(list(distinct(group))) < len(group["params"]):
        raise InputError(f"a tensor is listed twice, so {type(base).__name__} would step it twice; list it once")
    if "total_steps" in group:
        raise InputError("total_steps cannot be set for one group; set the group's n")
    if "compile" in group:
        raise InputError("compile cannot be set for one group; pass compile=True to FOGDAVI")
    if isinstance(base, torch.optim.RMSprop) and not group["alpha"] <= 1:
        raise InputError(f"alpha={group['alpha']} is RMSprop's smoothing constant; set fOGDA's α as {key}")

    settings: Group = {
        key: number("alpha", group[key], above=2, infinite=True),
        "n": whole("n", group["n"]),
        "constraint": None if group["constraint"] is None else as_constraint(group["constraint"]),
    }
    if (constraint := settings["constraint"]) is not None:
        pooled_rule(base, group | settings)
        for param in group["params"]:
            constraint._check(param.shape)
            if param.is_complex():
                raise InputError("constraints act on real tensors; use torch.view_as_real for this parameter")
            if not constraint.separable and hasattr(param, "device_mesh"):
                raise InputError(
                    f"{type(constraint).__name__} couples coordinates that a sharded tensor (DTensor) keeps "
                    "on different ranks. Leave this parameter unsharded, or use a Box."
                )
    return settings

"""The stored form of an optimizer: the inner optimizer's own state dict, with our entries beside its entries."""

import copy
from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer
from torch.optim.optimizer import StateDict

from fogda_torch._common.checks import InputError
from fogda_torch.optim._state import Group, State, check_shape, plain_moments

FORMAT = 2
FORMAT_AT_Z = -FORMAT  # of a state that was saved while the parameters held z
# It lives in each parameter group, because distributed checkpointing drops other top-level keys.
FORMAT_KEY = "fogda_format"

IsOurs = Callable[[object], bool]  # of a key in a parameter's state


def saved_by(base: Optimizer, is_ours: IsOurs) -> StateDict:
    """The state dict of `base`, with our entries even if it drops those that it does not know.

    The groups and each parameter's state are new dicts, which the caller may change.
    """
    saved = dict(base.state_dict())
    saved["param_groups"] = [dict(group.items()) for group in saved["param_groups"]]
    saved["state"] = dict(saved["state"])
    for index, param in numbered(saved["param_groups"], base.param_groups):
        ours = {key: value for key, value in base.state.get(param, {}).items() if is_ours(key)}
        if ours or index in saved["state"]:
            saved["state"][index] = saved["state"].get(index, {}) | ours
    return saved


def check_fits(saved: StateDict, base: Optimizer, name: str, is_ours: IsOurs, counter: str) -> None:
    """Refuse a state that belongs to another optimizer. Its settings are not judged: a run has used them."""
    saved_groups = saved["param_groups"]
    saved_sizes = [len(group["params"]) for group in saved_groups]
    own_sizes = [len(group["params"]) for group in base.param_groups]
    if saved_sizes != own_sizes:
        raise InputError("the saved state has other parameter groups; build the optimizer as it was built then")

    for group in saved_groups:
        if abs(group.get(FORMAT_KEY, FORMAT)) > FORMAT:
            raise InputError(f"the saved state has format {group[FORMAT_KEY]}, which is too new; upgrade fogda-torch")
        if _is_of_another_kind(group, base):
            raise InputError(f"this state was saved by another kind of optimizer, not by {name}")

    for index, param in numbered(saved_groups, base.param_groups):
        state: State = saved["state"].get(index, {})
        ours = [key for key in state if is_ours(key) and key != counter]
        if not is_lazy(param):
            for key in [*plain_moments(base, state), *ours]:
                check_shape(param, key, state[key], "pass the same parameters in the same order")


def _is_of_another_kind(saved: Group, base: Optimizer) -> bool:
    lacks_an_option = any(option in base.defaults and option not in saved for option in ("lr", "betas", "k"))
    is_adams_but_we_are_not = "betas" in saved and "betas" not in base.defaults and FORMAT_KEY not in saved
    return lacks_an_option or is_adams_but_we_are_not


def load_into(base: Optimizer, saved: StateDict, groups: list[Group], is_ours: IsOurs, counter: str) -> None:
    """Load a copy of `saved`, with `groups` in place of its own.

    Our entries go past `base`, which would cast a counter to its parameter's dtype.
    """
    # Part our entries from theirs.
    params = numbered(groups, base.param_groups)
    theirs = {index: _copied(entry) for index, entry in saved["state"].items()}
    ours: dict[Tensor, State] = {}
    for index, param in params:
        state = theirs.get(index, {})
        entries = ours.setdefault(param, {})
        for key in list(state):
            if is_ours(key):
                entries[key] = state.pop(key)

    # Let the base load theirs. torch copies the groups deeply, which a user's projection may not survive.
    bare_groups = [group | {"constraint": None} if "constraint" in group else group for group in groups]
    others = {key: value for key, value in saved.items() if key not in ("state", "param_groups")}
    base.load_state_dict(copy.deepcopy(others) | {"state": theirs, "param_groups": bare_groups})

    # Put the constraints and our entries back.
    for loaded, group in zip(base.param_groups, groups):
        if "constraint" in group:
            loaded["constraint"] = group["constraint"]
    for param, entries in ours.items():
        for key in list(base.state.get(param, {})):
            if is_ours(key):
                del base.state[param][key]
        for key, value in entries.items():
            base.state[param][key] = value if key == counter else value.to(param.device, param.dtype)


def numbered(saved_groups: list[Group], groups: list[Group]) -> list[tuple[Any, Tensor]]:
    """Each parameter, after the key under which its state is saved."""
    pairs: list[tuple[Any, Tensor]] = []
    for saved, group in zip(saved_groups, groups):
        pairs.extend(zip(saved["params"], group["params"]))
    return pairs


def _copied(value: Any) -> Any:
    """A deep copy of a saved entry, since torch would alias the saved tensors."""
    if isinstance(value, Tensor):
        return value.detach().clone()
    if type(value) is dict:
        return {key: _copied(entry) for key, entry in value.items()}
    return copy.deepcopy(value)

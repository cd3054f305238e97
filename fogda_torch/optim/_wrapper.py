"""What our optimizers share: each keeps its entries beside those of an inner optimizer, and saves both."""

import copy
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from fogda_torch._checks import InputError
from fogda_torch.optim._state import Group, State, check_shape, plain_moments

FORMAT = 2
FORMAT_AT_Z = -FORMAT  # of a state that was saved while the parameters held z
# It lives in each parameter group, because distributed checkpointing drops other top-level keys.
FORMAT_KEY = "fogda_format"


@dataclass
class Shared:
    """All that changes, in one object: Lightning's wrappers read our attributes, but keep what is assigned."""

    base: Optimizer
    groups: list[Group]  # the base's, as last seen; a load into the base replaces them


class Wrapper(Optimizer):
    """Both optimizers see one state and one list of groups, so a scheduler or a load may go through either."""

    _PREFIX: str  # of our entries in a parameter's state
    _COUNTER: str
    _KEPT: tuple[str, ...] = ()  # the attributes that a copy needs

    def __init__(self, base: Optimizer, defaults: dict[str, Any]) -> None:
        # Every group is checked before any is changed, so that a refusal leaves the base as it was.
        groups = base.param_groups
        self._shared, self.defaults = Shared(base, groups), defaults
        settings = [self._checked(self._group_defaults() | group) for group in groups]
        self._shared = Shared(Optimizer([{"params": []}], {}), [])
        Optimizer.__init__(self, [{"params": []}], {})
        self._shared, self.defaults = Shared(base, groups), defaults
        for index, checked in enumerate(settings):
            groups[index].update(checked)
            groups[index] = self._adopted(groups[index])

    def _checked(self, group: Group) -> Group:
        """Refuse a group that cannot work; return our own settings of it in their normal form."""
        raise NotImplementedError

    def _group_defaults(self) -> Group:
        return self.defaults

    def _adopted(self, group: Group) -> Group:
        """Called for each group that is new to us, once it has been checked."""
        group[FORMAT_KEY] = FORMAT
        return group

    def _merged(self, saved: Group, current: Group) -> Group:
        """The settings of a group after a load."""
        return {**current, **saved}

    @property
    def state(self) -> defaultdict[Tensor, Any]:
        return self._shared.base.state

    @state.setter
    def state(self, value: defaultdict[Tensor, Any]) -> None:
        self._shared.base.state = value

    @property
    def param_groups(self) -> list[Group]:
        shared = self._shared
        if (groups := shared.base.param_groups) is not shared.groups:
            for index, current in enumerate(shared.groups[: len(groups)]):
                groups[index].update(self._merged(groups[index], current))
                groups[index] = self._adopted(groups[index])
            shared.groups = groups
        return groups

    @param_groups.setter
    def param_groups(self, value: list[Group]) -> None:
        self._shared.base.param_groups = self._shared.groups = value

    def add_param_group(self, param_group: Group) -> None:
        groups = self.param_groups
        self._shared.base.add_param_group(param_group)
        if self.defaults:
            group = groups.pop()
            group.update(self._checked(self._group_defaults() | group))
            groups.append(self._adopted(group))

    def _run_closure(self, closure: Callable[[], Any] | None) -> Any:
        if closure is None:
            return None
        with torch.enable_grad():
            return closure()

    def state_dict(self) -> dict[str, Any]:
        """The inner optimizer's own, with our entries added: tensors and primitives."""
        for hook in self._optimizer_state_dict_pre_hooks.values():
            hook(self)
        groups, saved = self.param_groups, dict(self._shared.base.state_dict())
        saved["state"], saved["param_groups"] = dict(saved["state"]), [dict(g.items()) for g in saved["param_groups"]]
        for index, param in _numbered(saved["param_groups"], groups):
            if ours := {k: v for k, v in self.state.get(param, {}).items() if self._is_ours(k)}:
                saved["state"][index] = {**saved["state"].get(index, {}), **ours}
        self._on_save(saved)
        for after in self._optimizer_state_dict_post_hooks.values():
            saved = saved if (changed := after(self, saved)) is None else changed
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a copy of this optimizer's state, of any format so far, or of the bare inner optimizer's."""
        saved = dict(state_dict)
        for hook in self._optimizer_load_state_dict_pre_hooks.values():
            saved = saved if (changed := hook(self, saved)) is None else changed
        groups = self.param_groups
        self._check_fit(saved)
        merged = [self._merged(theirs, ours) for theirs, ours in zip(saved["param_groups"], groups)]
        for group, current in zip(merged, groups):
            group.update(self._checked(group | {"params": current["params"]}))
        self._before_load()

        # torch would alias the saved tensors, and cast a counter to its parameter's dtype.
        entries = {index: {k: _cloned(v) for k, v in state.items()} for index, state in saved["state"].items()}
        ours = {index: {k: state.pop(k) for k in list(state) if self._is_ours(k)} for index, state in entries.items()}
        others = copy.deepcopy({key: value for key, value in saved.items() if key not in ("state", "param_groups")})
        self._shared.base.load_state_dict(others | {"state": entries, "param_groups": [_bare(g) for g in merged]})
        loaded = self._shared.groups = self._shared.base.param_groups
        for state in self.state.values():
            for key in [key for key in state if self._is_ours(key)]:
                del state[key]
        for index, param in _numbered(merged, groups):
            for key, value in ours.get(index, {}).items():
                self.state[param][key] = value if key == self._COUNTER else value.to(param.device, param.dtype)
        for position, group in enumerate(merged):
            loaded[position].update({"constraint": group["constraint"]} if "constraint" in group else {})
            loaded[position] = self._adopted(loaded[position])
        self._after_load([group.get(FORMAT_KEY) for group in saved["param_groups"]])
        for after in self._optimizer_load_state_dict_post_hooks.values():
            after(self)

    def _on_save(self, saved: dict[str, Any]) -> None:
        pass

    def _before_load(self) -> None:
        pass

    def _after_load(self, formats: list[int | None]) -> None:
        pass

    def _is_ours(self, key: object) -> bool:
        return isinstance(key, str) and key.startswith(self._PREFIX)

    def _check_fit(self, saved: dict[str, Any]) -> None:
        if [len(g["params"]) for g in saved["param_groups"]] != [len(g["params"]) for g in self.param_groups]:
            raise InputError("the saved state has other parameter groups; build the optimizer as it was built then")
        for theirs, ours in zip(saved["param_groups"], self.param_groups):
            if abs(theirs.get(FORMAT_KEY, FORMAT)) > FORMAT:
                raise InputError(
                    f"the saved state has format {theirs[FORMAT_KEY]}, which is too new; upgrade fogda-torch"
                )
            if any((key in theirs) != (key in ours) for key in ("betas", "k")):
                raise InputError(f"this state was saved by another kind of optimizer, not by {type(self).__name__}")
        for index, param in _numbered(saved["param_groups"], self.param_groups):
            state: State = saved["state"].get(index, {})
            for key, value in state.items():
                if key != self._COUNTER and (self._is_ours(key) or (key in plain_moments(self._shared.base, state))):
                    check_shape(param, key, value, "pass the same parameters in the same order")

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("defaults", "_shared", *self._KEPT)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        inner: dict[str, Any] = {key: state[key] for key in ("state", "param_groups") if key in state}
        if "_base" in state:  # pickled with format 1
            state = state | {"_shared": Shared(state["_base"], state["_base"].param_groups)}
        defaults = state.get("defaults", getattr(self, "defaults", {}))
        # torch adds a key to `defaults` that our constructors may not take.
        Optimizer.__setstate__(self, {k: v for k, v in state.items() if k not in inner} | {"defaults": {}})
        self.defaults = {key: value for key, value in defaults.items() if key != FORMAT_KEY}
        if inner:
            self._shared.base.__setstate__(inner)


def _numbered(saved_groups: list[Group], groups: list[Group]) -> list[tuple[Any, Tensor]]:
    return [pair for saved, group in zip(saved_groups, groups) for pair in zip(saved["params"], group["params"])]


def _bare(group: Group) -> Group:
    """torch copies the groups deeply, which a user's projection may not survive."""
    return {key: None if key == "constraint" else value for key, value in group.items()}


def _cloned(value: Any) -> Any:
    return value.detach().clone() if isinstance(value, Tensor) else copy.deepcopy(value)

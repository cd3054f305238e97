"""What all four optimizers share: each keeps its entries in the state of a base optimizer, and saves them with it."""

from __future__ import annotations  # so that `help` shows the types by their short names

import copy
import pickle
import sys
import warnings
import weakref
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer
from torch.optim.optimizer import StateDict

from fogda_torch._common.checks import FogdaWarning, InputError
from fogda_torch.optim._state import Group, State, check_shape, is_from_torch, moments_in, own_key
from fogda_torch.optim._torch_private import hooks

FORMAT = 2
FORMAT_AT_Z = -FORMAT  # of a state that was saved while the parameters held z
# It lives in each parameter group, because `torch.distributed.checkpoint` drops other top-level keys.
FORMAT_KEY = "fogda_format"

Loss = TypeVar("Loss")
IsOurs = Callable[[object], bool]  # of a key in a parameter's state


@dataclass
class Shared:
    """All that changes, in one object.

    `LightningOptimizer` and Fabric's wrapper run our methods with themselves as `self`. They read our attributes, but
    an attribute that a method assigns would land on them and not on us.
    """

    base: Optimizer
    groups: list[Group]  # the base's, as last seen; a load into the base replaces them


class Wrapper(Optimizer):
    """An optimizer that keeps its entries in the state of another, its base.

    Both see one state and one list of groups, so a scheduler or a load may go through either.
    """

    _PREFIX: str  # of our entries in a parameter's state
    _COUNTER: str  # the one of them that is a number
    _KEPT: tuple[str, ...] = ()  # the attributes that a copy needs

    def __init__(self, base: Optimizer, defaults: dict[str, Any]) -> None:
        # torch's constructor sets up the hooks. It also resets the state and the groups, so it gets a stand-in.
        stand_in = Optimizer([{"params": []}], {})
        self._shared = Shared(stand_in, stand_in.param_groups)
        Optimizer.__init__(self, [{"params": []}], {})

        self._shared = Shared(base, base.param_groups)
        self.defaults = defaults
        # Every group is checked before any is changed, so that a refusal leaves the base as it was.
        settings = [self._checked(group) for group in base.param_groups]
        for group, ours in zip(base.param_groups, settings):
            group.update(ours)
        self._take_over()

    # Hooks for the subclasses.

    def _checked(self, group: Group) -> Group:
        """Refuse a new group that cannot work; return our own settings of it in their normal form."""
        raise NotImplementedError

    def _merged(self, saved: Group, current: Group) -> Group:
        """The settings of a group after a load."""
        return {**current, **saved}

    def _on_save(self, saved: StateDict) -> None:
        """Change a state dict that is about to be returned."""

    def _before_load(self, saved: StateDict) -> StateDict:
        """Refuse a state dict, or return the one to load. The argument is left as it is."""
        return saved

    def _on_load(self, groups: list[Group]) -> None:
        """The base has a new state. The groups still tell its format."""

    def _adopted(self, group: Group) -> Group:
        """Complete the state of a group that is new or has been loaded, and return the group to keep."""
        return group

    # One state and one list of groups.

    @property
    def state(self) -> defaultdict[Tensor, State]:
        """The state of each parameter, as in any `torch.optim.Optimizer`."""
        return self._shared.base.state

    @state.setter
    def state(self, value: defaultdict[Tensor, State]) -> None:
        self._shared.base.state = value

    @property
    def param_groups(self) -> list[Group]:
        """The parameters and their settings, as in any `torch.optim.Optimizer`."""
        groups = self._shared.base.param_groups
        if groups is not self._shared.groups:
            # The base has loaded a state by itself.
            for loaded, current in zip(groups, self._shared.groups):
                loaded.update(self._merged(loaded, current))
            self._take_over()
        return groups

    @param_groups.setter
    def param_groups(self, value: list[Group]) -> None:
        self._shared.base.param_groups = value
        self._shared.groups = value

    def _take_over(self) -> None:
        """Adopt the base's groups and state. Every way of loading a state ends here."""
        groups = self._shared.base.param_groups
        self._shared.groups = groups
        with torch.no_grad():
            self._on_load(groups)
            for position, group in enumerate(groups):
                group[FORMAT_KEY] = FORMAT
                groups[position] = self._adopted(group)

    def add_param_group(self, param_group: Group) -> None:
        """Add parameters, which start with a new state.

        Args:
            param_group: the parameters under `params`, and any settings of their own.

        Raises:
            ValueError: if a setting is out of range, or would be ignored. The group is then not added.

        Examples:
            >>> from fogda_torch import FOGDAVI
            >>> optimizer = FOGDAVI(torch.nn.Linear(2, 2).parameters())
            >>> optimizer.add_param_group({"params": torch.nn.Linear(2, 1).parameters(), "n": 10})
            >>> [group["n"] for group in optimizer.param_groups]
            [1000, 10]
        """
        groups = self.param_groups
        self._shared.base.add_param_group(param_group)
        if not self.defaults:  # torch's constructor, with the stand-in
            return
        group = groups.pop()
        group.update(self._checked(group))
        group[FORMAT_KEY] = FORMAT
        with torch.no_grad():
            groups.append(self._adopted(group))

    # Saving and loading.

    def state_dict(self) -> StateDict:
        """Return the base optimizer's state dict with our entries added.

        Each group has the version of the format under `fogda_format`, which is negative if the parameters held z.
        A constraint is saved by its name alone, so pass it again when you build the optimizer.

        Returns:
            Tensors and primitives only, so the file loads with `weights_only=True`.

        Examples:
            >>> from fogda_torch import FOGDAVI
            >>> optimizer = FOGDAVI(torch.nn.Linear(2, 2).parameters())
            >>> list(optimizer.state_dict())
            ['state', 'param_groups']
        """
        for hook in hooks(self, "state_dict_pre"):
            hook(self)
        saved = saved_by(self._current_base(), self._is_ours)
        with torch.no_grad():
            self._on_save(saved)
        return self._passed_through(hooks(self, "state_dict_post"), saved)

    def load_state_dict(self, state_dict: StateDict) -> None:
        """Load a copy of a saved state.

        In half precision, load here and not into a wrapped optimizer. torch's own load casts our float32 step count to
        the parameters' dtype, unless it runs under `torch.optim.preserve_state_dtype_on_load()`. We can then restore
        the count from Adam's, but SGD has none.

        Args:
            state_dict: this optimizer's, from any release so far, or that of the bare base optimizer.

        Raises:
            ValueError: if it was saved for other parameters, with another constraint, by another kind of optimizer
                or by a later release. Nothing is then changed.

        Examples:
            >>> from fogda_torch import FOGDAVI
            >>> model = torch.nn.Linear(2, 2)
            >>> saved = FOGDAVI(model.parameters(), n=10).state_dict()
            >>> optimizer = FOGDAVI(model.parameters())
            >>> optimizer.load_state_dict(saved)
            >>> optimizer.param_groups[0]["n"]
            10
        """
        saved = self._passed_through(hooks(self, "load_state_dict_pre"), dict(state_dict))
        saved = self._before_load(saved)
        base = self._current_base()
        validate_checkpoint(saved, base, type(self).__name__, self._is_ours, self._COUNTER)
        groups = [self._merged(theirs, ours) for theirs, ours in zip(saved["param_groups"], base.param_groups)]

        load_into(base, saved, groups, self._is_ours, self._COUNTER)
        self._take_over()
        for hook in hooks(self, "load_state_dict_post"):
            hook(self)

    def _current_base(self) -> Optimizer:
        """The base, once we have caught up with any state that it has loaded by itself."""
        _ = self.param_groups
        return self._shared.base

    def _passed_through(self, hooks: list[Callable[..., Any]], saved: StateDict) -> StateDict:
        """The state dict after these hooks, each of which may return one to take its place."""
        for hook in hooks:
            replacement = hook(self, saved)
            if replacement is not None:
                saved = replacement
        return saved

    def _is_ours(self, key: object) -> bool:
        return isinstance(key, str) and key.startswith(self._PREFIX)

    # Pickling and copying.

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("defaults", "_shared", *self._KEPT)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """torch's own `load_state_dict` would call this on a live optimizer, with only `state` and `param_groups`."""
        attributes = dict(state)
        for_base: dict[str, Any] = {key: attributes.pop(key) for key in ("state", "param_groups") if key in attributes}
        if "_base" in attributes:  # pickled with format 1
            attributes["_shared"] = Shared(attributes["_base"], attributes["_base"].param_groups)
        defaults = attributes.get("defaults", getattr(self, "defaults", {}))

        # torch adds a key to `defaults` that our constructors may not take.
        Optimizer.__setstate__(self, attributes | {"defaults": {}})
        self.defaults = {key: value for key, value in defaults.items() if key != FORMAT_KEY}
        if for_base:
            self._shared.base.__setstate__(for_base)


def run_closure(closure: Callable[[], Loss] | None) -> Loss | None:
    if closure is None:
        return None
    with torch.enable_grad():
        return closure()


_WARNED: weakref.WeakKeyDictionary[Optimizer, set[str]] = weakref.WeakKeyDictionary()


def warn_once(base: Optimizer, topic: str, message: str) -> None:
    """Warn at the user's own line, unless this optimizer has already warned on this topic."""
    if topic in _WARNED.get(base, ()):
        return
    # The number of frames that torch puts around `step` varies, so count them.
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in ("fogda_torch", "torch", "contextlib"):
        frame = frame.f_back
        level += 1
    warnings.warn(message, FogdaWarning, stacklevel=level)
    _WARNED.setdefault(base, set()).add(topic)


# The saved form: the base optimizer's own state dict, with our entries beside its entries.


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


def validate_checkpoint(saved: StateDict, base: Optimizer, name: str, is_ours: IsOurs, counter: str) -> None:
    """Refuse a state that belongs to another optimizer. Its settings are not checked, since a run has used them."""
    saved_groups = saved["param_groups"]
    saved_sizes = [len(group["params"]) for group in saved_groups]
    own_sizes = [len(group["params"]) for group in base.param_groups]
    if saved_sizes != own_sizes:
        raise InputError("the saved state has other parameter groups; build the optimizer as it was built then")

    for group, current in zip(saved_groups, base.param_groups):
        if abs(group.get(FORMAT_KEY, FORMAT)) > FORMAT:
            raise InputError(f"the saved state has format {group[FORMAT_KEY]}, which is too new; upgrade fogda-torch")
        if _is_of_another_kind(group, current, base):
            raise InputError(f"this state was saved by another kind of optimizer, not by {name}")

    for index, param in numbered(saved_groups, base.param_groups):
        state: State = saved["state"].get(index, {})
        ours = [key for key in state if is_ours(key) and key != counter]
        theirs = moments_in(state) if is_from_torch(base) else []
        if not is_lazy(param):
            for key in [*theirs, *ours]:
                check_shape(param, key, state[key], "pass the same parameters in the same order")


def _is_of_another_kind(saved: Group, current: Group, base: Optimizer) -> bool:
    lacks_an_option = any(option in base.defaults and option not in saved for option in ("lr", "betas", "k"))
    is_adams_but_we_are_not = "betas" in saved and "betas" not in current and FORMAT_KEY not in saved
    return lacks_an_option or is_adams_but_we_are_not


def load_into(base: Optimizer, saved: StateDict, groups: list[Group], is_ours: IsOurs, counter: str) -> None:
    """Load a copy of `saved`, with `groups` in place of its own.

    Our entries go past `base`, which would cast a counter to its parameter's dtype.
    """
    # Separate our entries from the base optimizer's.
    params = numbered(groups, base.param_groups)
    theirs = {index: copied(entry) for index, entry in saved["state"].items()}
    ours: dict[Tensor, State] = {}
    for index, param in params:
        state = theirs.get(index, {})
        entries = ours.setdefault(param, {})
        for key in list(state):
            if is_ours(key):
                entries[key] = state.pop(key)

    # Let the base load theirs. torch copies the groups deeply, which a user's projection may not survive.
    keys = [own_key(group, "constraint") for group in groups]
    bare_groups = [group | {key: None} if key in group else group for group, key in zip(groups, keys)]
    others = {key: value for key, value in saved.items() if key not in ("state", "param_groups")}
    base.load_state_dict(copy.deepcopy(others) | {"state": theirs, "param_groups": bare_groups})

    # Put the constraints and our entries back.
    for loaded, group, key in zip(base.param_groups, groups, keys):
        if key in group:
            loaded[key] = group[key]
    for param, entries in ours.items():
        for key in list(base.state.get(param, {})):
            if is_ours(key):
                del base.state[param][key]
        for key, value in entries.items():
            base.state[param][key] = value if key == counter else value.to(param.device, param.dtype)


def numbered(saved_groups: list[Group], groups: list[Group]) -> list[tuple[Any, Tensor]]:
    """Each parameter, after the key under which its state is saved."""
    return [pair for saved, group in zip(saved_groups, groups) for pair in zip(saved["params"], group["params"])]


def copied(value: Any) -> Any:
    """A deep copy of an entry of the state. A load needs one, since torch would alias the saved tensors."""
    if isinstance(value, Tensor):
        try:
            return value.detach().clone()
        except NotImplementedError:
            # torchao's quantized state (https://github.com/pytorch/ao) has no `clone`, but it can be pickled.
            return pickle.loads(pickle.dumps(value))
    if type(value) is dict:
        return {key: copied(entry) for key, entry in value.items()}
    return copy.deepcopy(value)

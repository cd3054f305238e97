"""A copy of a network that shares nothing with it."""

import copy
import types
from typing import Any

from torch import Tensor, nn
from torch.nn.utils import parametrize
from torch.overrides import TorchFunctionMode

# `torch.compile` wraps a module, and keeps it under this name.
_WRAPPED = "_orig_mod"


def uncompiled(network: nn.Module) -> nn.Module:
    return getattr(network, _WRAPPED, network)


def uncompiled_name(name: str) -> str:
    return name.replace(f"{_WRAPPED}.", "")


def is_built_in(network: object) -> bool:
    """Whether this is one of the package's own networks, about which nothing has to be checked."""
    return type(getattr(network, _WRAPPED, network)).__module__.startswith("fogda_torch.")


def copied(network: nn.Module, owner: nn.Module) -> nn.Module:
    """`deepcopy`, also of what that refuses or would leave tied to the original.

    The module that owns the network is not copied, though a hook may be one of its methods.
    """
    copies: dict[int, Any] = {id(owner): owner}
    with _DetachComputed():
        twin = copy.deepcopy(network, copies)

    for module in twin.modules():
        if parametrize.is_parametrized(module):
            # torch keeps a parametrized weight on a class made for that one layer, and removes it from there.
            shared = type(module)
            module.__class__ = type(shared.__name__, shared.__bases__, dict(vars(shared)))
        _rebind_functions(vars(module), copies)
        for value in vars(module).values():
            if isinstance(value, dict | list):  # hooks are among these
                _rebind_functions(value, copies)
    return twin


class _DetachComputed(TorchFunctionMode):
    """deepcopy refuses a tensor that has a history, such as a kept loss or the weight of the old `weight_norm`."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return function(*args, **(kwargs or {}))


def _rebind_functions(container: dict[Any, Any] | list[Any], copies: dict[int, Any]) -> None:
    """deepcopy leaves a function as it is, so `lambda x: self.layer(x)` would go on calling the original's layer."""
    keys = list(container) if isinstance(container, dict) else range(len(container))
    for key in keys:
        function = container[key]
        if not isinstance(function, types.FunctionType):
            continue
        cells = tuple(_rebound_cell(cell, copies) for cell in function.__closure__ or ())
        defaults = tuple(copies.get(id(value), value) for value in function.__defaults__ or ())
        before = (*(function.__closure__ or ()), *(function.__defaults__ or ()))
        if any(old is not new for old, new in zip(before, (*cells, *defaults))):
            rebound = types.FunctionType(function.__code__, function.__globals__, function.__name__, defaults, cells)
            rebound.__kwdefaults__ = function.__kwdefaults__
            container[key] = rebound


def _rebound_cell(cell: types.CellType, copies: dict[int, Any]) -> types.CellType:
    try:
        content = cell.cell_contents
    except ValueError:  # a variable that has no value yet
        return cell
    return types.CellType(copies[id(content)]) if id(content) in copies else cell

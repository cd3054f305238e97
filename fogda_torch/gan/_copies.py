"""A copy of a network that shares nothing with it."""

import copy
import types
from typing import Any

from torch import Tensor, nn
from torch.nn.utils import parametrize
from torch.overrides import TorchFunctionMode

from fogda_torch.gan._torch_private import COMPILED_ORIGINAL


def uncompiled(network: nn.Module) -> nn.Module:
    """The module that `torch.compile` has wrapped, or else the network itself."""
    return getattr(network, COMPILED_ORIGINAL, network)


def uncompiled_name(name: str) -> str:
    """The name that a parameter has without `torch.compile`'s wrappers."""
    return name.replace(f"{COMPILED_ORIGINAL}.", "")


def is_built_in(network: object) -> bool:
    """Whether this is one of the package's own networks, about which nothing has to be checked."""
    original = getattr(network, COMPILED_ORIGINAL, network)
    return type(original).__module__.startswith("fogda_torch.")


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
    """Lets deepcopy take a tensor that has a history, such as a kept loss or the old `weight_norm`'s weight."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return function(*args, **(kwargs or {}))


def _rebind_functions(container: dict[Any, Any] | list[Any], copies: dict[int, Any]) -> None:
    """Point the functions in a container at the copies.

    deepcopy leaves a function as it is, so `lambda x: self.layer(x)` would go on calling the original's layer.
    """
    keys = list(container) if isinstance(container, dict) else range(len(container))
    for key in keys:
        function = container[key]
        if not isinstance(function, types.FunctionType):
            continue
        rebound = _rebound_function(function, copies)
        if rebound is not function:
            container[key] = rebound


def _rebound_function(function: types.FunctionType, copies: dict[int, Any]) -> types.FunctionType:
    """The function with the copies in its closure and its defaults; itself, if it holds nothing that was copied."""
    old_cells = function.__closure__ or ()
    old_defaults = function.__defaults__ or ()
    cells = tuple(_rebound_cell(cell, copies) for cell in old_cells)
    defaults = tuple(copies.get(id(value), value) for value in old_defaults)
    if all(old is new for old, new in zip(old_cells + old_defaults, cells + defaults)):
        return function
    rebound = types.FunctionType(function.__code__, function.__globals__, function.__name__, defaults, cells)
    rebound.__kwdefaults__ = function.__kwdefaults__
    return rebound


def _rebound_cell(cell: types.CellType, copies: dict[int, Any]) -> types.CellType:
    try:
        content = cell.cell_contents
    except ValueError:  # a variable that has no value yet
        return cell
    return types.CellType(copies[id(content)]) if id(content) in copies else cell

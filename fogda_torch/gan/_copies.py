"""A copy of a network that shares nothing with it."""

import copy
import types
from typing import Any

from torch import nn

# `torch.compile` wraps a module, and keeps it under this name.
_WRAPPED = "_orig_mod"


def uncompiled(network: nn.Module) -> nn.Module:
    return getattr(network, _WRAPPED, network)


def uncompiled_name(name: str) -> str:
    return name.replace(f"{_WRAPPED}.", "")


def is_built_in(network: object) -> bool:
    """Whether this is one of the package's own networks, about which nothing has to be checked."""
    return type(getattr(network, _WRAPPED, network)).__module__.startswith("fogda_torch.")


def copied(network: nn.Module) -> nn.Module:
    """`deepcopy`, also of what that refuses or would leave tied to the original."""
    copies: dict[int, Any] = {}
    for module in network.modules():
        for value in vars(module).values():
            # The old `spectral_norm` and `weight_norm` keep a computed weight, which deepcopy refuses.
            if getattr(value, "grad_fn", None) is not None:
                copies[id(value)] = value.detach().clone()
    twin = copy.deepcopy(network, copies)

    for module in twin.modules():
        _rebind_functions(vars(module), copies)
        for value in vars(module).values():
            if isinstance(value, dict | list):  # hooks are among these
                _rebind_functions(value, copies)
    return twin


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

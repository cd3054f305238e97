"""Nested dicts, lists and tuples of tensors, and constraints in the same form."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from fogda_torch._common.checks import InputError
from fogda_torch._common.tensors import as_tensor
from fogda_torch.constraints import Constraint
from fogda_torch.constraints.internal import as_constraint


def leaves_of(tree: Any, name: str) -> list[tuple[str, Any]]:
    """Each leaf as the user gave it, with its name. A list of numbers is one leaf."""
    children = _children(tree)
    if children is None:
        return [(name, tree)]
    if not children:
        raise InputError(f"{name} is empty; it must hold a tensor")
    return [leaf for key, child in children.items() for leaf in leaves_of(child, f"{name}[{key!r}]")]


def as_tensors(leaves: Sequence[tuple[str, Any]]) -> list[Tensor]:
    """Tensors on one device. Numbers, arrays and CPU scalars follow the tensors, as they do in torch's arithmetic."""
    devices = {leaf.device for _, leaf in leaves if isinstance(leaf, Tensor) and (leaf.ndim or not leaf.is_cpu)}
    if len(devices) > 1:
        raise InputError("the tensors of x0 and y0 are on several devices; put them on one")
    device = devices.pop() if devices else torch.device("cpu")
    tensors = []
    for name, leaf in leaves:
        tensor = as_tensor(leaf, f"{name} must be a tensor, or a dict, list or tuple of them").detach()
        if not tensor.is_floating_point() or not tensor.numel() or not tensor.isfinite().all():
            raise InputError(
                f"{name} must hold finite floating-point numbers, got {tensor.dtype} of shape {tuple(tensor.shape)}"
            )
        if device.type == "mps" and tensor.dtype == torch.float64:
            tensor = tensor.float()  # Apple's GPUs have no float64
        tensors.append(tensor.to(device))
    return tensors


def rebuilt(tree: Any, leaves: Iterator[Tensor]) -> Any:
    """`tree` with these leaves in place of its own."""
    children = _children(tree)
    if children is None:
        return next(leaves)
    found = {key: rebuilt(child, leaves) for key, child in children.items()}
    if isinstance(tree, dict):
        same_kind = copy.copy(tree)
        same_kind.update(found)
        return same_kind
    if isinstance(tree, Mapping):
        return found
    return type(tree)(*found.values()) if hasattr(tree, "_fields") else type(tree)(found.values())


def matched(constraints: Any, tree: Any, name: str) -> list[Constraint | None]:
    """The set of each leaf of `tree`."""
    children = _children(tree)
    if not isinstance(constraints, Mapping | list | tuple):
        return [None if constraints is None else as_constraint(constraints)] * len(leaves_of(tree, name))
    given = dict(constraints if isinstance(constraints, Mapping) else enumerate(constraints))
    if (
        children is None
        or given.keys() - children.keys()
        or (len(given) < len(children) and not isinstance(constraints, Mapping))
    ):
        has = "is one tensor" if children is None else f"has {list(children)}"
        raise InputError(f"{name} has the entries {list(given)}, but its start {has}; give them the same form")
    return [C for key, child in children.items() for C in matched(given.get(key), child, f"{name}[{key!r}]")]


def flattened(constraint: Constraint | None, shape: torch.Size) -> Constraint | None:
    """The set for a leaf's entries in a row. That of a vector stays as it is, so that a `Product` can stack it."""
    if constraint is None:
        return None
    constraint._check(shape)
    return constraint if len(shape) == 1 else _Shaped(constraint, shape)


class _Shaped(Constraint):
    """A set of tensors of some shape, acting on them flattened."""

    def __init__(self, constraint: Constraint, shape: torch.Size) -> None:
        self._constraint = constraint
        self._shape = shape
        self.separable = constraint.separable
        self._drops_gradient = constraint._drops_gradient

    def project(self, x: Tensor) -> Tensor:
        return self._constraint.project(x.reshape(self._shape)).flatten()

    def _shortfall(self, x: Tensor, step: Tensor) -> Tensor:
        return self._constraint._shortfall(x.reshape(self._shape), step.reshape(self._shape)).flatten()

    def _interior_step(self, x: Tensor, step: Tensor, centre: Tensor) -> Tensor:
        shaped = [tensor.reshape(self._shape) for tensor in (x, step, centre)]
        return self._constraint._interior_step(*shaped).flatten()

    def _blocks(self, shape: Sequence[int], fine: bool) -> Tensor:
        return self._constraint._blocks(self._shape, fine).flatten()


def _children(tree: Any) -> dict[Any, Any] | None:
    if isinstance(tree, Mapping):
        return dict(tree)
    return dict(enumerate(tree)) if isinstance(tree, list | tuple) and not _is_numbers(tree) else None


def _is_numbers(tree: Any) -> bool:
    return isinstance(tree, Real) or (isinstance(tree, list | tuple) and bool(tree) and all(map(_is_numbers, tree)))

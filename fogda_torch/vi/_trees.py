"""Nested dicts, lists and tuples of tensors, and constraints in the same form."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fogda_torch._common.checks import InputError
from fogda_torch._common.tensors import as_tensor
from fogda_torch.constraints import Constraint
from fogda_torch.constraints.internal import as_constraint


class Leaf(NamedTuple):
    """One tensor of a player as the user gave it, and what messages call it, such as `x0['bias']`."""

    name: str
    value: object


def leaves_of(tree: object, name: str) -> list[Leaf]:
    """The leaves in their order. A list of numbers is one leaf."""
    children = _children(tree)
    if children is None:
        return [Leaf(name, tree)]
    if not children:
        raise InputError(f"{name} is empty; it must hold a tensor")
    leaves = []
    for key, child in children.items():
        leaves += leaves_of(child, f"{name}[{key!r}]")
    return leaves


def as_tensors(leaves: Sequence[Leaf]) -> list[Tensor]:
    """Tensors on one device. Numbers, arrays and CPU scalars follow the tensors, as they do in torch's arithmetic."""
    device = _common_device(leaves)
    tensors = []
    for name, value in leaves:
        tensor = as_tensor(value, f"{name} must be a tensor, or a dict, list or tuple of them").detach()
        if not tensor.is_floating_point() or not tensor.numel() or not tensor.isfinite().all():
            raise InputError(
                f"{name} must hold finite floating-point numbers, got {tensor.dtype} of shape {tuple(tensor.shape)}"
            )
        if device.type == "mps" and tensor.dtype == torch.float64:
            tensor = tensor.float()  # Apple's GPUs have no float64
        tensors.append(tensor.to(device))
    return tensors


def _common_device(leaves: Sequence[Leaf]) -> torch.device:
    tensors = [leaf.value for leaf in leaves if isinstance(leaf.value, Tensor)]
    devices = {tensor.device for tensor in tensors if tensor.ndim > 0 or not tensor.is_cpu}
    if len(devices) > 1:
        raise InputError("the tensors of x0 and y0 are on several devices; put them on one")
    return devices.pop() if devices else torch.device("cpu")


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
    is_named_tuple = hasattr(tree, "_fields")
    if is_named_tuple:
        return type(tree)(*found.values())
    return type(tree)(found.values())


def sets_of_leaves(constraints: object, tree: object, name: str) -> list[Constraint | None]:
    """The set of each leaf of `tree`. `constraints` is one set for them all, or has the tree's form."""
    if not isinstance(constraints, Mapping | list | tuple):
        shared = None if constraints is None else as_constraint(constraints)
        return [shared] * len(leaves_of(tree, name))

    given = dict(constraints) if isinstance(constraints, Mapping) else dict(enumerate(constraints))
    children = _children(tree)
    if children is None:
        raise _mismatch(name, list(given), "is one tensor")
    has_unknown_keys = not given.keys() <= children.keys()
    # A dict may leave parts out, but a list may not.
    is_too_short = len(given) < len(children) and not isinstance(constraints, Mapping)
    if has_unknown_keys or is_too_short:
        raise _mismatch(name, list(given), f"has {list(children)}")

    sets = []
    for key, child in children.items():
        sets += sets_of_leaves(given.get(key), child, f"{name}[{key!r}]")
    return sets


def _mismatch(name: str, entries: list[object], form_of_start: str) -> InputError:
    return InputError(f"{name} has the entries {entries}, but its start {form_of_start}; give them the same form")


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

    def _natural_map(self, x: Tensor, step: Tensor) -> Tensor:
        return self._constraint._natural_map(x.reshape(self._shape), step.reshape(self._shape)).flatten()

    def _interior_step(self, x: Tensor, step: Tensor, centre: Tensor) -> Tensor:
        shaped = [tensor.reshape(self._shape) for tensor in (x, step, centre)]
        return self._constraint._interior_step(*shaped).flatten()

    def _blocks(self, shape: Sequence[int], fine: bool) -> Tensor:
        return self._constraint._blocks(self._shape, fine).flatten()


def _children(tree: object) -> dict[object, object] | None:
    """The parts of a container by their keys or positions, or `None` for a leaf."""
    if isinstance(tree, Mapping):
        return dict(tree)
    if isinstance(tree, list | tuple) and not _is_numbers(tree):
        return dict(enumerate(tree))
    return None


def _is_numbers(tree: object) -> bool:
    """Whether it is a number, or nested lists that hold numbers alone."""
    if isinstance(tree, list | tuple):
        return len(tree) > 0 and all(map(_is_numbers, tree))
    return isinstance(tree, Real)

"""Nested dicts, lists and tuples of tensors, and constraints in the same form."""

import copy
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from fogda_torch._checks import InputError
from fogda_torch._tensors import as_tensor
from fogda_torch.constraints._base import Constraint, as_constraint


def leaves_of(tree: Any, name: str) -> list[Tensor]:
    """Arrays, numbers and lists of numbers become tensors."""
    if (children := _children(tree)) is not None:
        if not children:
            raise InputError(f"{name} is empty; it must hold a tensor")
        return [leaf for key, child in children.items() for leaf in leaves_of(child, f"{name}[{key!r}]")]
    leaf = as_tensor(tree, f"{name} must be a tensor, or a dict, list or tuple of them")
    if not leaf.is_floating_point() or not leaf.numel() or not leaf.isfinite().all():
        raise InputError(
            f"{name} must hold finite floating-point numbers, got {leaf.dtype} of shape {tuple(leaf.shape)}"
        )
    return [leaf]


def rebuilt(tree: Any, leaves: Iterator[Tensor]) -> Any:
    if (children := _children(tree)) is None:
        return next(leaves)
    found = {key: rebuilt(child, leaves) for key, child in children.items()}
    if isinstance(tree, dict):
        (same := copy.copy(tree)).update(found)
        return same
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


class Shaped(Constraint):
    """A set of tensors of some shape, acting on them flattened."""

    def __init__(self, constraint: Constraint, shape: torch.Size) -> None:
        constraint._check(shape)
        self._constraint, self._shape, self.separable = constraint, shape, constraint.separable

    def project(self, x: Tensor) -> Tensor:
        return self._constraint.project(x.reshape(self._shape)).flatten()

    def _shortfall(self, x: Tensor, step: Tensor) -> Tensor:
        return self._constraint._shortfall(x.reshape(self._shape), step.reshape(self._shape)).flatten()


def _children(tree: Any) -> dict[Any, Any] | None:
    if isinstance(tree, Mapping):
        return dict(tree)
    return dict(enumerate(tree)) if isinstance(tree, list | tuple) and not _is_numbers(tree) else None


def _is_numbers(tree: Any) -> bool:
    return isinstance(tree, Real) or (isinstance(tree, list | tuple) and bool(tree) and all(map(_is_numbers, tree)))

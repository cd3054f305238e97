"""The Cartesian product of sets."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from fogda_torch._common.checks import InputError, whole
from fogda_torch.constraints._base import Constraint, ConstraintLike, as_constraint
from fogda_torch.constraints._sets import Box
from fogda_torch.constraints._stacks import Selection, kind_of, stacked

_MIN_STACKED = 3  # for fewer sets of a kind, gathering their entries costs what it saves


class _Factor(NamedTuple):
    """One set of a product, and the length of its slice."""

    constraint: Constraint
    size: int


class Product(Constraint):
    """Several sets, each for its own slice of the last dimension.

        C₁ × C₂ × … = {(x₁, x₂, …) : x₁ in C₁, x₂ in C₂, …}

    Built-in sets of one kind are projected together, wherever they stand and whatever their sizes.

    Args:
        sets: one set or projection for each slice. `None` leaves a slice free.
        sizes: the length of each slice.

    Raises:
        ValueError: unless there is one size for each set. When it is used, if the sizes do not add up to the last
            dimension.

    Examples:
        >>> from fogda_torch.constraints import Box, Product
        >>> Product([Box(0, 1), None], sizes=[2, 1])(torch.tensor([2.0, -2.0, 9.0]))
        tensor([1., 0., 9.])
    """

    def __init__(self, sets: Sequence[ConstraintLike | None], sizes: Sequence[int]) -> None:
        if not isinstance(sets, Sequence) or not sets or len(sets) != len(sizes):
            example = "Product([Simplex(), Box(0, 1)], sizes=[3, 2])"
            raise InputError(f"Product needs a list of sets and one size for each, as in {example}")
        free = Box()
        self._sets = [free if factor is None else as_constraint(factor) for factor in sets]
        self._sizes = [whole("each of Product's sizes", size) for size in sizes]
        self.separable = all(factor.separable for factor in self._sets)
        self._drops_gradient = any(factor._drops_gradient for factor in self._sets)
        self._groups = _Groups(list(self._factors()))

    def __getstate__(self) -> dict[str, object]:
        """The groups follow from the rest, so a stored product does not hold them."""
        return {name: value for name, value in vars(self).items() if name != "_groups"}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._groups = _Groups(list(self._factors()))

    def project(self, x: Tensor) -> Tensor:
        return self._apply(lambda factor, part: factor.project(part), x)

    def tangent(self, x: Tensor, v: Tensor) -> Tensor:
        return self._apply(lambda factor, part, direction: factor.tangent(part, direction), x, v)

    def _natural_map(self, x: Tensor, step: Tensor) -> Tensor:
        return self._apply(lambda factor, part, move: factor._natural_map(part, move), x, step)

    def _interior_step(self, x: Tensor, step: Tensor, centre: Tensor) -> Tensor:
        return self._apply(lambda factor, *parts: factor._interior_step(*parts), x, step, centre)

    def _pool(self, moment: Tensor) -> Tensor:
        return self._apply(lambda factor, part: factor._pool(part).expand_as(part), moment)

    def _blocks(self, shape: Sequence[int], fine: bool) -> Tensor:
        parts = []
        count = 0
        for factor, size in zip(self._sets, self._sizes):
            blocks = factor._blocks((*shape[:-1], size), fine)
            parts.append(blocks + count)
            count += int(blocks.max()) + 1
        return torch.cat(parts, -1)

    def _check(self, shape: Sequence[int]) -> None:
        if len(shape) == 0 or shape[-1] != sum(self._groups.sizes):
            raise InputError(
                f"Product's sizes add up to a last dimension of {sum(self._sizes)}, "
                f"but the tensor has shape {tuple(shape)}"
            )
        for factor, size in zip(self._groups.sets, self._groups.sizes):
            factor._check((*shape[:-1], size))

    def _apply(self, function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        """Call `function` with each group's set and its entries of the tensors, and put the results in place."""
        self._check(tensors[0].shape)
        if hasattr(tensors[0], "device_mesh"):
            # A sharded tensor can be split, but not indexed by a plain one.
            return _slice_by_slice(function, self._sets, self._sizes, tensors)
        groups = self._groups
        if groups.are_in_order:
            return _slice_by_slice(function, groups.sets, groups.sizes, tensors)
        gathered = [groups.gather(tensor) for tensor in tensors]
        return groups.scatter(_slice_by_slice(function, groups.sets, groups.sizes, gathered))

    def _factors(self) -> Iterator[_Factor]:
        """Each set with its size, and in place of an inner product its own."""
        for factor, size in zip(self._sets, self._sizes):
            if type(factor) is Product and sum(factor._sizes) == size:
                yield from factor._factors()
            else:
                yield _Factor(factor, size)


class _Groups:
    """The factors of a product, with those of one kind stacked into a single set.

    Attributes:
        sets: each group's set.
        sizes: the number of each group's entries.
        are_in_order: whether each group's entries stand together in the last dimension.
        gather: if they do not, reorders that dimension so that they do.
        scatter: undoes `gather`.
    """

    def __init__(self, factors: Sequence[_Factor]) -> None:
        self.sets: list[Constraint] = []
        self.sizes: list[int] = []
        order: list[int] = []
        for members in _grouped(factors):
            sets = [factors[member].constraint for member in members]
            sizes = [factors[member].size for member in members]
            self.sets.append(stacked(sets, sizes) if len(members) > 1 else sets[0])
            self.sizes.append(sum(sizes))
            order += members
        self.are_in_order = order == sorted(order)
        if not self.are_in_order:
            slices = torch.arange(sum(self.sizes), device="cpu").split([factor.size for factor in factors])
            entries = torch.cat([slices[member] for member in order])
            self.gather = Selection(entries)
            self.scatter = Selection(entries.argsort())


def _grouped(factors: Sequence[_Factor]) -> list[list[int]]:
    """The positions of the factors in each group."""
    by_kind: dict[tuple[object, ...] | None, list[int]] = defaultdict(list)
    for position, (factor, size) in enumerate(factors):
        kind = kind_of(factor, size)
        if kind is not None and not _accepts_size(factor, size):
            kind = None
        by_kind[kind].append(position)
    groups = []
    for kind, members in by_kind.items():
        if kind is None or len(members) < _MIN_STACKED:
            groups += [[member] for member in members]
        else:
            groups.append(members)
    return sorted(groups)


def _accepts_size(factor: Constraint, size: int) -> bool:
    """A set that does not fit its slice stays by itself, and says so when it is used."""
    try:
        factor._check((size,))
    except InputError:
        return False
    return True


def _slice_by_slice(
    function: Callable[..., Tensor], sets: Sequence[Constraint], sizes: list[int], tensors: Sequence[Tensor]
) -> Tensor:
    """Call `function` with each set and its slices of the tensors, and join the results."""
    slices = [tensor.split(sizes, -1) for tensor in tensors]
    return torch.cat([function(factor, *parts) for factor, *parts in zip(sets, *slices)], -1)

"""The Cartesian product of sets."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from fogda_torch._checks import InputError, whole
from fogda_torch.constraints._base import Constraint, ConstraintLike, as_constraint
from fogda_torch.constraints._sets import Box


class Product(Constraint):
    """C₁ × C₂ × …: each set acts on its own slice of the last dimension.

    Args:
        sets: constraints or projections; `None` leaves a slice free.
        sizes: the length of each slice.

    Example:
        >>> Product([Box(0, 1), None], sizes=[2, 1])(torch.tensor([2.0, -2.0, 9.0]))
        tensor([1., 0., 9.])
    """

    def __init__(self, sets: Sequence[ConstraintLike | None], sizes: Sequence[int]) -> None:
        if not isinstance(sets, Sequence) or not sets or len(sets) != len(sizes):
            example = "Product([Simplex(), Box(0, 1)], sizes=[3, 2])"
            raise InputError(f"Product needs a list of sets and one size for each, as in {example}")
        self._sets = [Box() if factor is None else as_constraint(factor) for factor in sets]
        self._sizes = [whole("each of Product's sizes", size) for size in sizes]
        self.separable = all(factor.separable for factor in self._sets)

    def project(self, x: Tensor) -> Tensor:
        return torch.cat([factor.project(part) for factor, part in self._slices(x)], -1)

    def tangent(self, x: Tensor, v: Tensor) -> Tensor:
        slices = zip(self._slices(x), v.split(self._sizes, -1))
        return torch.cat([factor.tangent(part, direction) for (factor, part), direction in slices], -1)

    def _shortfall(self, x: Tensor, step: Tensor) -> Tensor:
        slices = zip(self._slices(x), step.split(self._sizes, -1))
        return torch.cat([factor._shortfall(part, move) for (factor, part), move in slices], -1)

    def _pool(self, moment: Tensor) -> Tensor:
        return torch.cat([factor._pool(part).expand_as(part) for factor, part in self._slices(moment)], -1)

    def _slices(self, x: Tensor) -> Iterator[tuple[Constraint, Tensor]]:
        self._check(x.shape)
        return zip(self._sets, x.split(self._sizes, -1))

    def _check(self, shape: Sequence[int]) -> None:
        if len(shape) == 0 or shape[-1] != sum(self._sizes):
            raise InputError(
                f"Product's sizes add up to a last dimension of {sum(self._sizes)}, "
                f"but the tensor has shape {tuple(shape)}"
            )
        for factor, size in zip(self._sets, self._sizes):
            factor._check((*shape[:-1], size))

"""Many sets of one kind as a single set, so that a `Product` projects on them all at once."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from fogda_torch.constraints._base import Constant, Constraint, RowSet, lasting_copy
from fogda_torch.constraints._sets import Affine, Box, HalfSpace, L1Ball, L2Ball, NonNegative, Simplex

_SHORT_ROW = 8  # rows up to this length are stacked together


def kind_of(factor: Constraint, size: int) -> tuple[object, ...] | None:
    """Sets with the same key can be stacked. `None` is for one that cannot, such as a user's own subclass."""
    if type(factor) is Box or type(factor) is NonNegative:
        return (Box,) if len(factor._shape) <= 1 else None
    # Rows are padded to the longest in their stack, so a stack holds lengths within a factor of 2.
    length_class = (max(size, _SHORT_ROW) - 1).bit_length()
    if type(factor) is Simplex and not isinstance(factor._total, Constant):
        return Simplex, length_class
    if (type(factor) is L1Ball or type(factor) is L2Ball) and not isinstance(factor._radius, Constant):
        return type(factor), length_class
    if type(factor) is HalfSpace:
        return HalfSpace, length_class
    if type(factor) is Affine:
        return Affine, length_class, len(factor._basis.value).bit_length()
    return None


def stacked(sets: Sequence[Any], sizes: Sequence[int]) -> Constraint:
    """The product of sets of one kind, for their slices laid end to end."""
    first = sets[0]
    if isinstance(first, Box):
        low = torch.cat([box._low.value.expand(size) for box, size in zip(sets, sizes)])
        high = torch.cat([box._high.value.expand(size) for box, size in zip(sets, sizes)])
        return Box(low, high)
    if isinstance(first, Simplex):
        return _Rows(Simplex([simplex._total for simplex in sets]), sizes, filler=-math.inf)
    if isinstance(first, L1Ball | L2Ball):
        return _Rows(type(first)([ball._radius for ball in sets]), sizes, filler=0.0)
    if isinstance(first, HalfSpace):
        return _Rows(_HalfSpaces(sets, max(sizes)), sizes, filler=0.0)
    return _Rows(_AffineSets(sets, max(sizes)), sizes, filler=0.0)


class Selection:
    """Picks entries along the last dimension. Its indices are copied once to each device."""

    def __init__(self, indices: Tensor) -> None:
        self._indices = indices
        self._copies: dict[torch.device, Tensor] = {}

    def __call__(self, x: Tensor) -> Tensor:
        if x.device not in self._copies:
            self._copies[x.device] = lasting_copy(self._indices, x.device, torch.long)
        return x.index_select(-1, self._copies[x.device])


class _Rows(Constraint):
    """Makes each slice a row of a matrix, for a set that acts on rows.

    Short rows are padded with `filler`, a value that has no effect on the projection of the other entries.
    """

    def __init__(self, rows: RowSet, sizes: Sequence[int], filler: float) -> None:
        self._rows = rows
        self._filler = filler
        lengths = torch.tensor(sizes, device="cpu")[:, None]
        self._lengths = Constant("sizes", lengths)
        is_entry = torch.arange(max(sizes), device="cpu") < lengths
        self._matrix_shape = tuple(is_entry.shape)
        self._is_padded = min(sizes) < max(sizes)
        # The filler is appended to the slices, so its index is their total length.
        is_entry = is_entry.flatten()
        sources = torch.where(is_entry, is_entry.cumsum(0) - 1, sum(sizes))
        self._spread = Selection(sources)
        self._collect = Selection(is_entry.nonzero().flatten())

    def project(self, x: Tensor) -> Tensor:
        return self._as_slices(self._rows.project(self._as_matrix(x, self._filler)))

    def tangent(self, x: Tensor, v: Tensor) -> Tensor:
        matrices = [self._as_matrix(tensor, self._filler) for tensor in (x, v)]
        return self._as_slices(self._rows.tangent(*matrices))

    def _interior_step(self, x: Tensor, step: Tensor, centre: Tensor) -> Tensor:
        matrices = [self._as_matrix(tensor, 0.0) for tensor in (x, step, centre)]
        return self._as_slices(self._rows._interior_step(*matrices))

    def _pool(self, moment: Tensor) -> Tensor:
        wide = moment.to(torch.promote_types(moment.dtype, torch.float32))
        matrix = self._as_matrix(wide, 0.0)
        means = matrix.sum(-1, keepdim=True) / self._lengths.like(wide)
        return self._as_slices(means.expand_as(matrix)).to(moment.dtype)

    def _as_matrix(self, x: Tensor, filler: float) -> Tensor:
        if self._is_padded:
            x = self._spread(pad(x, (0, 1), value=filler))
        return x.unflatten(-1, self._matrix_shape)

    def _as_slices(self, matrix: Tensor) -> Tensor:
        flat = matrix.flatten(-2)
        return self._collect(flat) if self._is_padded else flat


class _HalfSpaces(RowSet):
    """A `HalfSpace` for each row."""

    def __init__(self, sets: Sequence[HalfSpace], width: int) -> None:
        self._normals = Constant("a", torch.stack([_padded(space._normal.value, width) for space in sets]))
        self._offsets = Constant("b", [[space._offset] for space in sets])

    def _project(self, x: Tensor) -> Tensor:
        normals = self._normals.like(x)
        excess = (x * normals).sum(-1, keepdim=True) - self._offsets.like(x)
        return x - excess.clamp(min=0) * normals

    def _tangent(self, x: Tensor, v: Tensor, slack: float) -> Tensor:
        normals = self._normals.like(x)
        excess = (x * normals).sum(-1, keepdim=True) - self._offsets.like(x)
        active = excess >= -slack * x.norm(dim=-1, keepdim=True).clamp(min=1)
        return v - active * (v * normals).sum(-1, keepdim=True).clamp(min=0) * normals


class _AffineSets(RowSet):
    """An `Affine` set for each row. Those with fewer equations are padded with 0 = 0."""

    def __init__(self, sets: Sequence[Affine], width: int) -> None:
        rank = max(len(affine._basis.value) for affine in sets)
        self._bases = Constant("A", torch.stack([_padded(affine._basis.value, rank, width) for affine in sets]))
        self._coordinates = Constant("b", torch.stack([_padded(affine._coordinates.value, rank) for affine in sets]))

    def _project(self, x: Tensor) -> Tensor:
        return x - self._from_coordinates(self._to_coordinates(x) - self._coordinates.like(x))

    def _tangent(self, x: Tensor, v: Tensor, slack: float) -> Tensor:
        return v - self._from_coordinates(self._to_coordinates(v))

    def _to_coordinates(self, x: Tensor) -> Tensor:
        # The indices run over the rows, each row's equations, and the width.
        return torch.einsum("rew,...rw->...re", self._bases.like(x), x)

    def _from_coordinates(self, coordinates: Tensor) -> Tensor:
        return torch.einsum("rew,...re->...rw", self._bases.like(coordinates), coordinates)


def _padded(values: Tensor, *shape: int) -> Tensor:
    """`values` in the corner of a tensor of zeros."""
    result = values.new_zeros(shape)
    result[tuple(slice(length) for length in values.shape)] = values
    return result

"""Closed convex sets with exact, batched projections.

For a set `C`, `C.project(x)` or `C(x)` is the nearest point of the set to x, and `C.tangent(x, v)` projects v on the
tangent cone at x. Optimizers and solvers take a set as their `constraint`.
"""

import torch

from fogda_torch.constraints._base import Constant, Constraint, Projection
from fogda_torch.constraints._product import Product
from fogda_torch.constraints._sets import Affine, Box, HalfSpace, L1Ball, L2Ball, NonNegative, Simplex

__all__ = [
    "Affine",
    "Box",
    "Constraint",
    "HalfSpace",
    "L1Ball",
    "L2Ball",
    "NonNegative",
    "Product",
    "Projection",
    "Simplex",
]

# ZeroRedundancyOptimizer saves its groups as they are, with the set in them. These classes hold only data.
torch.serialization.add_safe_globals([Affine, Box, Constant, HalfSpace, L1Ball, L2Ball, NonNegative, Product, Simplex])

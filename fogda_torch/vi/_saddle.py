"""`saddle`: min over x, max over y, of a function of tensors or of nested containers of them."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

import torch
from torch import Tensor

from fogda_torch._checks import InputError
from fogda_torch.constraints import Product
from fogda_torch.vi._problem import Problem
from fogda_torch.vi._solve import Result, solved
from fogda_torch.vi._trees import Shaped, leaves_of, matched, rebuilt


@dataclass(frozen=True)
class SaddleResult(Result):
    """A `Result` with the two players in the form of their starts, and f there. `z` is both, flattened."""

    x: Any = field(kw_only=True)
    y: Any = field(kw_only=True)
    value: float = field(kw_only=True)


def saddle(
    f: Callable[[Any, Any], Tensor],
    x0: Any,
    y0: Any,
    x_constraint: Any = None,
    y_constraint: Any = None,
    **options: Any,
) -> SaddleResult:
    """Find min over x of max over y of f(x, y), for f convex in x and concave in y. Autograd gives the gradients.

    Args:
        f: gives a scalar tensor.
        x0, y0: tensors, or dicts, lists and tuples of them, nested to any depth. Each tensor gets its own scale.
        x_constraint, y_constraint: a set for every tensor of the player, or sets in the player's form. There,
            `None` or a missing key leaves a part free.
        **options: those of `solve`, such as `tol` and `max_iter`.

    Example:
        >>> from fogda_torch.constraints import NonNegative
        >>> result = saddle(lambda x, y: x**2 + y * (1 - x), 0.0, 0.0, y_constraint=NonNegative())
        >>> round(result.x.item(), 4), round(result.y.item(), 4)
        (1.0, 2.0)
    """
    if not callable(f):
        raise InputError(f"f must be a function of x and y, got {type(f).__name__}")
    xs, ys = leaves_of(x0, "x0"), leaves_of(y0, "y0")
    starts, sizes = [*xs, *ys], [leaf.numel() for leaf in (*xs, *ys)]
    if len({leaf.device for leaf in starts}) > 1:
        raise InputError("the tensors of x0 and y0 are on several devices; put them on one")
    sets = [*matched(x_constraint, x0, "x_constraint"), *matched(y_constraint, y0, "y_constraint")]
    product = Product([None if C is None else Shaped(C, leaf.shape) for C, leaf in zip(sets, starts)], sizes)

    def split(z: Tensor) -> list[Tensor]:
        return [part.view(leaf.shape).to(leaf.dtype, copy=True) for part, leaf in zip(z.split(sizes), starts)]

    def players(leaves: list[Tensor]) -> tuple[Any, Any]:
        return rebuilt(x0, iter(leaves[: len(xs)])), rebuilt(y0, iter(leaves[len(xs) :]))

    @torch.inference_mode(False)
    @torch.enable_grad()
    def evaluated(z: Tensor) -> tuple[Tensor, tuple[Tensor | None, ...]]:
        leaves = [leaf.requires_grad_() for leaf in split(z)]
        value = f(*players(leaves))
        if not isinstance(value, Tensor) or value.numel() != 1 or not value.is_floating_point():
            got = (
                f"{value.dtype} of shape {tuple(value.shape)}"
                if isinstance(value, Tensor)
                else f"a {type(value).__name__}"
            )
            raise InputError(
                f"f must return a real scalar tensor, and returned {got}; sum it, and use torch throughout"
            )
        none = (None,) * len(leaves)
        return value.detach(), torch.autograd.grad(value, leaves, allow_unused=True) if value.requires_grad else none

    def operator(z: Tensor) -> Tensor:
        parts = [torch.zeros_like(leaf) if g is None else g.to_dense() for g, leaf in zip(evaluated(z)[1], starts)]
        return torch.cat([(part if i < len(xs) else -part).flatten().to(z.dtype) for i, part in enumerate(parts)])

    # With mixed dtypes z has the narrowest, so that the residual is that of the very tensors that come back.
    z0 = torch.cat([leaf.detach().flatten() for leaf in starts]).to(
        max((t.dtype for t in starts), key=lambda d: torch.finfo(d).eps)
    )
    gradients = evaluated(product.project(z0))[1]
    for name, found in (("x", gradients[: len(xs)]), ("y", gradients[len(xs) :])):
        if all(gradient is None for gradient in found):
            raise InputError(f"f does not depend on {name}; compute it from its arguments with torch, without detach")
    problem = Problem(operator, z0, product if any(C is not None for C in sets) else None)
    problem.blocks = product
    result = solved(problem, **options)
    x, y = players(split(result.z))
    common = {entry.name: getattr(result, entry.name) for entry in fields(result)}
    return SaddleResult(**common, x=x, y=y, value=evaluated(result.z)[0].item())

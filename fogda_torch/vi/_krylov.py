"""Linear algebra for a matrix that is known only by its products with vectors."""

from collections.abc import Iterator

import torch
from torch import Tensor

from fogda_torch.vi._methods import Map
from fogda_torch.vi._problem import is_finite, moved_like, norm

_BASIS_VALUES = 2**22  # in GMRES's basis, unless that leaves fewer than the fewest vectors
_MIN_VECTORS = 30
_MAX_VECTORS = 1000
_MAX_CYCLES = 500


def arnoldi(product: Map, start: Tensor, steps: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Build an orthonormal basis of start, A·start, A²·start, … It ends early once that space is used up.

    After step k it yields the k vectors, flattened, and the (k + 1) × k matrix of A in the basis, on the CPU.
    """
    basis = start.new_empty(steps, start.numel())
    hessenberg = torch.zeros(steps + 1, steps, dtype=torch.float64, device="cpu")
    vector = start.flatten() / norm(start)
    for k in range(1, steps + 1):
        basis[k - 1] = vector
        image = product(vector.view_as(start)).flatten()
        if not is_finite(image):
            return
        whole = norm(image)
        # The second pass removes what rounding has left of the earlier vectors.
        for _ in range(2):
            parts = basis[:k] @ image
            image = image - parts @ basis[:k]
            hessenberg[:k, k - 1] += parts.cpu().double()
        rest = norm(image)
        hessenberg[k, k - 1] = rest
        yield basis[:k], hessenberg[: k + 1, :k]
        if rest <= 100 * torch.finfo(start.dtype).eps * whole:
            return
        vector = image / rest


def gmres(product: Map, b: Tensor, x: Tensor, target: float) -> tuple[Tensor, float]:
    """Solve A·x = b by restarted GMRES (Saad and Schultz, 1986), from the guess x. Returns x and ‖b − A·x‖.

    Short cycles are cheaper, so they grow only while they gain little. It ends at a residual of `target`, or when the
    longest cycle gains nothing, as it does if there is no solution.
    """
    most_steps = min(b.numel(), _MAX_VECTORS, max(_MIN_VECTORS, _BASIS_VALUES // b.numel()))
    steps = min(_MIN_VECTORS, most_steps)
    residual = b - product(x)
    for _ in range(_MAX_CYCLES):
        before = norm(residual)
        if not before > target:
            break
        next_x = x + _correction(product, residual, steps, target)
        next_residual = b - product(next_x)
        if norm(next_residual) < 0.99 * before:
            x = next_x
            residual = next_residual
        elif steps == most_steps:
            break
        if norm(residual) > before / 2:
            steps = min(2 * steps, most_steps)
    return x, norm(residual)


def _correction(product: Map, residual: Tensor, steps: int, target: float) -> Tensor:
    """The vector of the residual's Krylov space whose product with A is nearest to it."""
    size = norm(residual)
    # With normal[0] = 1 and normal ⟂ the matrix's columns, the least residual is size / ‖normal‖.
    normal = torch.ones(steps + 1, dtype=torch.float64, device="cpu")
    last = None
    for basis, hessenberg in arnoldi(product, residual, steps):
        last = basis, hessenberg
        k = len(basis)
        normal[k] = -(normal[:k] @ hessenberg[:k, -1]) / hessenberg[k, -1]
        if size <= target / 2 * normal[: k + 1].norm():
            break
    if last is None:
        return torch.zeros_like(residual)
    basis, hessenberg = last
    wanted = hessenberg.new_zeros(len(hessenberg), 1)
    wanted[0] = size
    weights = torch.linalg.lstsq(hessenberg, wanted, driver="gelsd").solution[:, 0]
    return (moved_like(weights, basis) @ basis).view_as(residual)

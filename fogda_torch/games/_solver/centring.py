"""A game with the shifts taken out that a projection on the simplex ignores."""

import torch
from torch import Tensor

_NEW_SHARE = 1e-4  # of a Lanczos vector that must lie outside the basis; less than this is rounding


class CentredGame:
    """A game written as A = C + r·1ᵀ + 1·cᵀ, where the rows and columns of C sum to zero.

    On the simplices, Ay and Cy + r differ by a constant, which a projection removes. So steps may be sized
    by ‖C‖, which for entries of one sign is smaller than ‖A‖ by a factor that grows like √n.
    """

    def __init__(self, A: Tensor, dtype: torch.dtype) -> None:
        r = A.mean(1)
        c = A.mean(0) - r.mean()
        self.C = (A - r[:, None]).sub_(c).to(dtype)
        self.r = r.to(dtype)
        self.c = c.to(dtype)

    def row_costs(self, y: Tensor) -> Tensor:
        """Ay, up to a constant."""
        return torch.addmv(self.r, self.C, y)

    def column_gains(self, x: Tensor) -> Tensor:
        """Aᵀx, up to a constant."""
        return torch.addmv(self.c, self.C.T, x)

    def block_norm(self, rows: Tensor, columns: Tensor, steps: int) -> float:
        """Estimate from below the norm of C's centred block on the rows and columns that are marked True.

        It builds an orthonormal basis by Lanczos's iteration, and takes the block's exact norm on that.
        """
        start = torch.randn(len(columns), generator=torch.Generator().manual_seed(0), device="cpu")
        v = _centred_on(columns, start.to(self.C))
        basis = self.C.new_zeros(steps, len(columns))
        images = self.C.new_zeros(steps, len(rows))
        for step in range(steps):
            length = v.norm()
            # The second pass removes what rounding has left of the earlier vectors.
            for _ in range(2):
                v = v - basis.T @ (basis @ v)
            basis[step] = torch.where(v.norm() > _NEW_SHARE * length, v / v.norm(), 0)
            images[step] = _centred_on(rows, self.C @ basis[step])
            v = _centred_on(columns, images[step] @ self.C)
        squares = torch.linalg.eigvalsh((images @ images.T).double())
        return squares[-1].clamp(min=0).sqrt().item()


def _centred_on(mask: Tensor, v: Tensor) -> Tensor:
    """The marked entries of v less their mean, and 0 elsewhere."""
    mean = (v * mask).sum() / mask.sum()
    return (v - mean) * mask

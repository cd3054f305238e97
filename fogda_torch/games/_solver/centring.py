"""A game with the shifts taken out that the simplex ignores."""

import torch
from torch import Tensor


class Centred:
    """A = C + r·1ᵀ + 1·cᵀ, where the rows and columns of C sum to zero.

    On the simplices, Ay and Cy + r differ by a constant, which a projection removes. So steps may be sized
    by ‖C‖, which for entries of one sign is smaller than ‖A‖ by a factor that grows like √n.
    """

    def __init__(self, A: Tensor, dtype: torch.dtype) -> None:
        r = A.mean(1)
        c = A.mean(0) - r.mean()
        self.C = (A - r[:, None]).sub_(c).to(dtype)
        self.r, self.c = r.to(dtype), c.to(dtype)

    def row_costs(self, y: Tensor) -> Tensor:
        return torch.addmv(self.r, self.C, y)

    def column_gains(self, x: Tensor) -> Tensor:
        return torch.addmv(self.c, self.C.T, x)

    def norm(self, rows: Tensor, columns: Tensor, steps: int) -> float:
        """The norm of C's centred block on the rows and columns marked True, by `steps` Lanczos steps."""

        def within(v: Tensor, mask: Tensor) -> Tensor:
            return (v - (v * mask).sum() / mask.sum()) * mask

        v = within(
            torch.randn(len(columns), generator=torch.Generator().manual_seed(0), device="cpu").to(self.C), columns
        )
        basis, images = self.C.new_zeros(steps, len(columns)), self.C.new_zeros(steps, len(rows))
        for step in range(steps):
            size = v.norm()
            for _ in range(2):
                v = v - basis.T @ (basis @ v)
            # Once the space is used up, what remains is rounding.
            basis[step] = torch.where(v.norm() > 1e-4 * size, v / v.norm(), 0)
            images[step] = within(self.C @ basis[step], rows)
            v = within(images[step] @ self.C, columns)
        return torch.linalg.eigvalsh((images @ images.T).double())[-1].clamp(min=0).sqrt().item()

"""Two remedies for the noise in fOGDA's optimistic term. They are ours, not the paper's, and no part of the package."""

from collections.abc import Iterable

import torch
from torch import Tensor

from fogda_torch.optim._update import coefficients


class Damped(torch.optim.Optimizer):
    """fOGDA over Adam, and exactly that with both shares at 1.

    Args:
        extrapolation: the share of the way from z to w at which the parameters lie, and the gradient is taken.
        difference: the share of u_t − u_{t−1} that acts.
    """

    def __init__(
        self,
        params: Iterable[Tensor],
        lr: float,
        betas: tuple[float, float],
        alpha: float,
        n: int,
        extrapolation: float,
        difference: float,
    ) -> None:
        super().__init__(params := list(params), {"lr": lr})
        self._u, self._offset, self._previous = ([torch.zeros_like(param) for param in params] for _ in range(3))
        self._adam = torch.optim.Adam(self._u, lr, betas, fused=True)
        self._calls, self._settings = 0, (alpha, n, extrapolation, difference)

    @torch.no_grad()
    def step(self, closure: object = None) -> None:
        (group,), (alpha, n, extrapolation, difference) = self.param_groups, self._settings
        a, self._calls = coefficients(self._calls, alpha, n), self._calls + 1
        self._adam.param_groups[0]["lr"] = -group["lr"]
        for u, param in zip(self._u, group["params"]):
            u.zero_().grad = param.grad.contiguous()
        self._adam.step()
        for param, u, offset, previous in zip(group["params"], self._u, self._offset, self._previous):
            move = difference * a.pull * (previous - u) - offset  # of z
            param += move + extrapolation * offset
            param -= extrapolation * offset.copy_(-move).lerp_(u, a.theta_next)
            previous.copy_(u)

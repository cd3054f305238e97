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
        params = list(params)
        super().__init__(params, {"lr": lr})
        self._alpha = alpha
        self._n = n
        self._extrapolation = extrapolation
        self._difference = difference
        self._calls = 0
        self._u = [torch.zeros_like(param) for param in params]  # Adam's step
        self._previous_u = [torch.zeros_like(param) for param in params]
        self._offsets = [torch.zeros_like(param) for param in params]  # z − w
        self._adam = torch.optim.Adam(self._u, lr, betas, fused=True)

    @torch.no_grad()
    def step(self, closure: object = None) -> None:
        (group,) = self.param_groups
        now = coefficients(self._calls, self._alpha, self._n)
        self._calls += 1

        # From 0 and with the learning rate's sign turned, Adam ends at the step that it would subtract.
        self._adam.param_groups[0]["lr"] = -group["lr"]
        for u, param in zip(self._u, group["params"]):
            u.zero_()
            u.grad = param.grad.contiguous()
        self._adam.step()

        for param, u, previous_u, offset in zip(group["params"], self._u, self._previous_u, self._offsets):
            move_of_z = self._difference * (now.c * now.started) * (previous_u - u) - offset
            param += move_of_z + self._extrapolation * offset
            offset.copy_(torch.lerp(-move_of_z, u, now.theta_next))
            param -= self._extrapolation * offset
            previous_u.copy_(u)

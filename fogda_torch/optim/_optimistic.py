"""Optimistic Adam."""

import math

from torch import Tensor
from torch.optim.optimizer import ParamsT

from fogda_torch.constraints.internal import ConstraintLike
from fogda_torch.optim._fogda import FOGDAVI, PAPERS_N
from fogda_torch.optim._state import Group


class OptimisticAdam(FOGDAVI):
    """Twice Adam's step, less the previous one: `FOGDAVI` with α = ∞.

    With u the step that Adam would subtract, and without a constraint:

        w_{t+1} = w_t − 2·u_t + u_{t−1},  with u_{−1} = u_0

    Args:
        params: parameters or groups.
        lr, betas: Adam's; by default 1e-4 and (0.0, 0.9).
        eps, weight_decay, amsgrad, maximize, decoupled_weight_decay, foreach, fused, capturable: Adam's.
        constraint, compile, differentiable: as for `FOGDAVI`.

    Raises:
        ValueError: if a setting is out of range, or would be ignored.

    Examples:
        >>> x = torch.zeros(1, requires_grad=True)
        >>> optimizer = OptimisticAdam([x], lr=0.1)
        >>> for gradient in (1.0, -1.0):
        ...     x.grad = torch.tensor([gradient])
        ...     optimizer.step()
        >>> round(x.item(), 6)
        0.2

    References:
        Daskalakis, Ilyas, Syrgkanis and Zeng, Training GANs with Optimism, ICLR 2018.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor | None = None,
        betas: tuple[float, float] | None = None,
        eps: float | None = None,
        weight_decay: float | None = None,
        amsgrad: bool | None = None,
        *,
        constraint: ConstraintLike | None = None,
        compile: bool = False,
        maximize: bool | None = None,
        decoupled_weight_decay: bool | None = None,
        foreach: bool | None = None,
        fused: bool | None = None,
        capturable: bool | None = None,
        differentiable: bool | None = None,
    ) -> None:
        super().__init__(
            params,
            lr,
            betas,
            eps,
            weight_decay,
            amsgrad,
            alpha=math.inf,
            constraint=constraint,
            compile=compile,
            maximize=maximize,
            decoupled_weight_decay=decoupled_weight_decay,
            foreach=foreach,
            fused=fused,
            capturable=capturable,
            differentiable=differentiable,
        )
        # Tools build an optimizer again from its `defaults`, and this one does not take these two.
        del self.defaults["alpha"]
        del self.defaults["n"]

    def _group_defaults(self) -> Group:
        return {"alpha": math.inf, "n": PAPERS_N, **self.defaults}

"""Optimistic Adam."""

from __future__ import annotations  # so that `help` shows the types by their short names

import math

from torch import Tensor
from torch.optim.optimizer import ParamsT

from fogda_torch.constraints.internal import ConstraintLike
from fogda_torch.optim._fogda import FOGDAVI, PAPERS_N
from fogda_torch.optim._state import Group


class OptimisticAdam(FOGDAVI):
    """Optimistic Adam, which takes twice Adam's step minus the previous one.

    With u the step that Adam would subtract, and without a constraint:

        w_{t+1} = w_t − 2·u_t + u_{t−1},  with u_{−1} = u_0

    It is `FOGDAVI` with α = ∞, and has all of its methods.

    Args:
        params: parameters or groups.
        lr: Adam's learning rate, a number or a tensor; by default 1e-4.
        betas: the decay rates of Adam's two moments; by default (0.0, 0.9).
        eps: the term that Adam adds to its divisor; by default 1e-8.
        weight_decay: Adam's weight decay; by default 0.
        amsgrad: divide by the largest second moment so far, as AMSGrad does.
        constraint: a set from `fogda_torch.constraints`, or a function that projects on one. It acts on each tensor.
        compile: run Adam and the update as one pass built by `torch.compile`.
        maximize: ascend the gradient, as the player who maximises does.
        decoupled_weight_decay: decay the weights as AdamW does, and not through the gradient.
        foreach: use Adam's kernels for lists of tensors.
        fused: use Adam's fused kernel. Unless this or `foreach` is given, it is used wherever it can be.
        capturable: count the steps on the parameters' device, so that a CUDA graph can capture a step.
        differentiable: it must be false, since a step works in place, outside autograd.

    Raises:
        ValueError: if a setting is out of range, or would be ignored.

    Examples:
        >>> from fogda_torch import OptimisticAdam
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
        betas: tuple[float | Tensor, float | Tensor] | None = None,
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

"""The losses. Each maps D's scores (N,) of real and of fake samples to (D's loss, G's loss)."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import softplus

Loss = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


def hinge(real: Tensor, fake: Tensor) -> tuple[Tensor, Tensor]:
    return (1 - real).relu().mean() + (1 + fake).relu().mean(), -fake.mean()


def nonsaturating(real: Tensor, fake: Tensor) -> tuple[Tensor, Tensor]:
    return softplus(-real).mean() + softplus(fake).mean(), softplus(-fake).mean()


def wgan_gp(real: Tensor, fake: Tensor) -> tuple[Tensor, Tensor]:
    """Gulrajani et al., 2017."""
    return fake.mean() - real.mean(), -fake.mean()


def relativistic(real: Tensor, fake: Tensor) -> tuple[Tensor, Tensor]:
    """R3GAN (Huang et al., 2024)."""
    return softplus(fake - real).mean(), softplus(real - fake).mean()


LOSSES: dict[str, Loss] = {loss.__name__: loss for loss in (hinge, nonsaturating, wgan_gp, relativistic)}
# The weights of the penalties that a loss comes with.
PENALTIES: dict[Loss, dict[str, float]] = {wgan_gp: {"gp": 10.0}, relativistic: {"r1": 1.0, "r2": 1.0}}
# Their generator's loss ignores the real scores, which spares a pass through D.
UNPAIRED = (hinge, nonsaturating, wgan_gp)


def gradients(scores: Tensor, samples: list[Tensor]) -> list[Tensor]:
    """∇D at each sample, flattened to (N, −1), in at least float32, and differentiable."""
    with torch.autocast(scores.device.type, enabled=False):
        found = torch.autograd.grad(scores.sum(), samples, create_graph=True)
    return [widened(gradient).reshape(len(gradient), -1) for gradient in found]


def widened(tensor: Tensor) -> Tensor:
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))

"""The optimizers' formulas, written plainly and with none of their code.

Each method takes the starting point, and returns where the parameters should be after `STEPS` steps.
"""

from collections.abc import Callable

import torch
from torch import Tensor

STEPS = 8
LR = 0.01
BETAS = (0.5, 0.9)
LOOKAHEAD_K = 2
_EPS = 1e-8


def made_up_gradient(w: Tensor) -> Tensor:
    """The gradient of a made-up loss. It stays away from 0, where Adam would magnify a rounding."""
    return 2 + (5 * w).sin()


def _adam() -> Callable[[Tensor], Tensor]:
    """A function from each gradient in turn to the step that Adam would subtract."""
    beta1, beta2 = BETAS
    gradients: list[Tensor] = []

    def corrected_mean(values: list[Tensor], beta: float) -> Tensor:
        weights = [beta**age for age in reversed(range(len(values)))]
        terms = [weight * value for weight, value in zip(weights, values)]
        return torch.stack(terms).sum(0) / sum(weights)

    def step(gradient: Tensor) -> Tensor:
        gradients.append(gradient)
        squares = [value**2 for value in gradients]
        return LR * corrected_mean(gradients, beta1) / (corrected_mean(squares, beta2).sqrt() + _EPS)

    return step


def fogda(w: Tensor, alpha: float) -> Tensor:
    """Algorithm 1 without a constraint, from z₀ = z₁ = w₀. With α = ∞ it is optimistic Adam."""
    adam = _adam()
    z = w
    earlier_z = w
    earlier_u = adam(made_up_gradient(w))
    for k in range(1, STEPS + 1):
        theta = 1 / (1 + k / alpha)
        w = z + (1 - theta) * (z - earlier_z) - theta * earlier_u
        u = adam(made_up_gradient(w))
        earlier_z = z
        z = w - (2 - theta) * (u - earlier_u)
        earlier_u = u
    return w


def extragradient(w: Tensor) -> Tensor:
    """Extragradient with Adam's steps. Each iteration takes two of the optimizer's steps."""
    adam = _adam()
    for _ in range(STEPS // 2):
        trial = w - adam(made_up_gradient(w))
        w = w - adam(made_up_gradient(trial))
    return w


def lookahead(w: Tensor) -> Tensor:
    """Adam, pulled half way back after every `LOOKAHEAD_K` steps."""
    adam = _adam()
    for _ in range(STEPS // LOOKAHEAD_K):
        slow = w
        for _ in range(LOOKAHEAD_K):
            w = w - adam(made_up_gradient(w))
        w = slow + (w - slow) / 2
    return w

"""Checks autograd's derivatives of P and F by finite differences. A `detach` or a bisection silently breaks them."""

from torch import Tensor

from fogda_torch._common.checks import InputError
from fogda_torch.vi._adjoint import Linearisation
from fogda_torch.vi._problem import is_finite, noise_like, norm


def check_autograd(here: Linearisation) -> None:
    """Refuse a P or an F whose slope autograd gets wrong.

    One step length that agrees is enough, since a short step may be lost in F's own rounding error.
    """
    metric = here.metric
    problem = metric.problem
    a = here.a.detach()
    typical_entry = (metric.length(a) / a.numel() ** 0.5) or 1.0
    direction = typical_entry * metric.root * noise_like(a)
    culprit = None
    for power in (1 / 3, 1 / 2, 1 / 6):
        there = Linearisation(metric, a + problem.eps**power * direction)
        if not is_finite(there.G):
            continue
        if not _explains(here, there, (here.z, there.z), scale=1 / metric.root):
            culprit = culprit or "the projection"
        elif not _explains(here, there, (here.Fz, there.Fz), scale=metric.root):
            culprit = problem.terms.operator
        else:
            return
    if culprit is not None:
        raise InputError(
            f"differentiable=True needs autograd to differentiate {culprit}, but its derivative disagrees with finite "
            "differences. Look for detach, no_grad, NumPy, a search such as bisection, or autograd.grad without "
            "create_graph=True"
        )


def _explains(here: Linearisation, there: Linearisation, outputs: tuple[Tensor, Tensor], scale: Tensor) -> bool:
    """Whether an output's change, weighted at random, lies between those that the slopes at the two ends predict."""
    eps = here.metric.problem.eps
    before, after = outputs
    move = (there.a - here.a).detach()
    weights = scale * noise_like(move, seed=2)
    first = (here.vjp(before, weights) * move).sum().item()
    second = (there.vjp(after, weights) * move).sum().item()
    change = (after - before).detach()
    found = (weights * change).sum().item()
    rounding = 8 * eps * (norm(scale * after.detach()) + here.metric.length(here.a.detach()))
    allowed = abs(first - second) + 3 * eps**0.25 * norm(scale * change) + rounding
    return not abs(found - (first + second) / 2) > allowed

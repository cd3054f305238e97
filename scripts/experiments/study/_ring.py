"""A ring of eight Gaussians. Every seed has its own pair of networks, and all train at once in stacked tensors.

The optimizers treat each entry by itself, so the seeds do not meet.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.optim import Optimizer

from fogda_torch import ExtraAdam
from fogda_torch.gan._schedules import factor

BATCH, LATENT, WIDTH = 64, 4, 32
_RADIUS, _SPREAD, _DRAWN = 2.0, 0.2, 20_000
_ANGLES = torch.arange(8) * math.pi / 4
_CENTRES = _RADIUS * torch.stack([_ANGLES.cos(), _ANGLES.sin()], 1)
_EDGES = torch.linspace(-3, 3, 31)

Make = Callable[[list[Tensor]], Optimizer]


def overlap(samples: Tensor) -> float:
    """The mass that the samples (N, 2) and the truth share on a grid: 1 − their total variation distance."""
    below = torch.special.ndtr((_EDGES - _CENTRES[..., None]) / _SPREAD).diff()
    truth = (below[:, 0, :, None] * below[:, 1, None, :]).mean(0)
    found = torch.histogramdd(samples.nan_to_num(9, 9, 9), [_EDGES, _EDGES]).hist / len(samples)
    return torch.minimum(found, truth).sum().item()


def train(
    makers: tuple[Make, Make],
    lookahead: Make | None,
    seeds: Sequence[int],
    iterations: int,
    schedule: str,
    decay_start: float,
    ema_decay: float,
) -> dict[str, list[float]]:
    """Each seed's overlap, for the `ema` and the `last` weights. The loss is the non-saturating one."""
    randoms = [torch.Generator().manual_seed(seed) for seed in seeds]

    def drawn(draw: Callable[[torch.Generator], Tensor]) -> Tensor:
        return torch.stack([draw(random) for random in randoms])

    def network(*widths: int) -> list[Tensor]:
        shapes = [(rows, b, a**-0.5) for a, b in pairwise(widths) for rows in (a, 1)]
        return [drawn(lambda r, s=s: (2 * torch.rand(s[:2], generator=r) - 1) * s[2]).requires_grad_() for s in shapes]

    G, D = network(LATENT, WIDTH, WIDTH, 2), network(2, WIDTH, WIDTH, 1)
    optimizers = [make(params) for make, params in zip(makers, (G, D))]
    slow, rates = lookahead and lookahead([*G, *D]), [optimizer.param_groups[0]["lr"] for optimizer in optimizers]
    mean = [param.detach().clone() for param in G]
    for iteration in range(iterations):
        if iteration % 100 == 0:
            noise = drawn(lambda r: torch.randn(100, BATCH, 2 + 2 * LATENT, generator=r))
            modes = drawn(lambda r: torch.randint(8, (100, BATCH), generator=r))
        jitter, *latents = noise[:, iteration % 100].split([2, LATENT, LATENT], -1)
        real = _CENTRES[modes[:, iteration % 100]] + _SPREAD * jitter
        for optimizer, rate in zip(optimizers, rates):
            optimizer.param_groups[0]["lr"] = rate * factor(schedule, iteration, iterations, decay_start)
        _iterate(G, D, *optimizers, real, *latents)
        if slow:
            slow.step()
        torch._foreach_lerp_(mean, [param.detach() for param in G], 1 - ema_decay)
    with torch.no_grad():
        z = drawn(lambda r: torch.randn(_DRAWN, LATENT, generator=r))
        return {kind: [overlap(samples) for samples in _mlp(w, z)] for kind, w in (("ema", mean), ("last", G))}


def _iterate(
    G: list[Tensor], D: list[Tensor], for_g: Optimizer, for_d: Optimizer, real: Tensor, z_d: Tensor, z_g: Tensor
) -> None:
    """In the order of `GAN`: in turn, or for extragradient together and twice."""
    together = isinstance(for_g, ExtraAdam)
    for _ in range(1 + together):
        with torch.no_grad():
            fake = _mlp(G, z_d)
        on_real, on_fake = _mlp(D, torch.cat([real, fake], 1)).chunk(2, 1)
        _set_gradients(D, F.softplus(-on_real) + F.softplus(on_fake))
        if not together:
            for_d.step()
        _set_gradients(G, F.softplus(-_mlp(D, _mlp(G, z_g))))
        if together:
            for_d.step()
        for_g.step()


def _set_gradients(params: list[Tensor], losses: Tensor) -> None:
    for param, gradient in zip(params, torch.autograd.grad(losses.sum() / BATCH, params)):
        param.grad = gradient


def _mlp(params: list[Tensor], x: Tensor) -> Tensor:
    for layer in range(0, len(params), 2):
        x = torch.baddbmm(params[layer + 1], x.relu_() if layer else x, params[layer])
    return x

"""A ring of eight Gaussians. Every seed has its own pair of networks, and all train at once in stacked tensors.

The optimizers treat each entry by itself, so the seeds do not meet.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.optim import Optimizer

from fogda_torch import FOGDAVI, ExtraAdam, LookaheadMinmax, OptimisticAdam
from fogda_torch.gan._schedules import factor
from scripts.experiments.study._recipes import Recipe
from scripts.experiments.study._remedies import Damped

KINDS = ("ema", "last")
GRADIENTS = 4000  # of each player in one run
_BATCH = 64
_LATENT = 4
_WIDTH = 32
_BATCHES_AT_ONCE = 100
_SCORED_SAMPLES = 20_000

_MODES = 8
_RADIUS = 2.0
SPREAD = 0.2
_ANGLES = torch.arange(_MODES) * math.pi / 4
CENTRES = _RADIUS * torch.stack([_ANGLES.cos(), _ANGLES.sin()], 1)
_EDGES = torch.linspace(-3, 3, 31)  # of the grid's cells
_OFF_THE_GRID = 9

Scores = dict[str, dict[int, float]]  # by kind of weights, and then by seed
Network = list[Tensor]  # each layer's weights and then its biases, with the seeds as the first dimension
Randoms = list[torch.Generator]  # one for each seed


class Batch(NamedTuple):
    real: Tensor
    latents_for_d: Tensor
    latents_for_g: Tensor


def overlap(samples: Tensor) -> float:
    """The mass that the samples (N, 2) and the truth share on a grid: 1 − their total variation distance."""
    by_mode_and_axis = torch.special.ndtr((_EDGES - CENTRES[..., None]) / SPREAD).diff()
    along_x, along_y = by_mode_and_axis.unbind(1)
    truth = (along_x[:, :, None] * along_y[:, None, :]).mean(0)
    finite = samples.nan_to_num(_OFF_THE_GRID, _OFF_THE_GRID, _OFF_THE_GRID)
    found = torch.histogramdd(finite, [_EDGES, _EDGES]).hist / len(samples)
    return torch.minimum(found, truth).sum().item()


def train(recipe: Recipe, seeds: Sequence[int], gradients: int = GRADIENTS) -> Scores:
    """Each seed's overlap, for the `ema` and the `last` weights. The loss is the non-saturating one."""
    torch.set_num_threads(1)
    iterations = gradients // 2 if recipe.optimizer == "extra_adam" else gradients
    schedule = "linear" if recipe.falling else "constant"
    ema_decay = max(0, 1 - recipe.ema_spans / iterations)

    randoms = [torch.Generator().manual_seed(seed) for seed in seeds]
    G = _network(randoms, [_LATENT, _WIDTH, _WIDTH, 2])
    D = _network(randoms, [2, _WIDTH, _WIDTH, 1])
    ema = [param.detach().clone() for param in G]
    for_g = _optimizer(recipe, G, recipe.lr, iterations)
    for_d = _optimizer(recipe, D, recipe.lr * recipe.d_ratio, iterations)
    slow = LookaheadMinmax([*G, *D], recipe.lookahead_k, recipe.lookahead_alpha)

    for iteration, batch in zip(range(iterations), _batches(randoms)):
        share = factor(schedule, iteration, iterations, 0.5)
        for_g.param_groups[0]["lr"] = recipe.lr * share
        for_d.param_groups[0]["lr"] = recipe.lr * recipe.d_ratio * share
        if recipe.optimizer == "extra_adam":
            _step_together_twice(G, D, for_g, for_d, batch)
        else:
            _step_in_turn(G, D, for_g, for_d, batch)
        if recipe.optimizer == "lagda":
            slow.step()
        for mean, param in zip(ema, G):
            mean.lerp_(param.detach(), 1 - ema_decay)

    latents = torch.stack([torch.randn(_SCORED_SAMPLES, _LATENT, generator=random) for random in randoms])
    with torch.no_grad():
        samples = {"ema": _forward(ema, latents), "last": _forward(G, latents)}
    return {kind: dict(zip(seeds, map(overlap, samples[kind]))) for kind in KINDS}


def _optimizer(recipe: Recipe, params: Network, lr: float, iterations: int) -> Optimizer:
    if recipe.optimizer == "extra_adam":
        return ExtraAdam(params, lr, recipe.betas)
    if recipe.optimizer == "optimistic_adam":
        return OptimisticAdam(params, lr, recipe.betas)
    if recipe.optimizer != "fogda":
        return torch.optim.Adam(params, lr, recipe.betas, fused=True)

    n = max(1, iterations // recipe.last_k)
    if recipe.extrapolation == 1 and recipe.difference == 1:
        return FOGDAVI(params, lr, recipe.betas, alpha=recipe.alpha, n=n)
    return Damped(params, lr, recipe.betas, recipe.alpha, n, recipe.extrapolation, recipe.difference)


def _network(randoms: Randoms, widths: list[int]) -> Network:
    """Initialised as `nn.Linear` is."""
    params = []
    for inputs, outputs in pairwise(widths):
        for rows in (inputs, 1):
            uniform = torch.stack([torch.rand(rows, outputs, generator=random) for random in randoms])
            params.append(((2 * uniform - 1) * inputs**-0.5).requires_grad_())
    return params


def _batches(randoms: Randoms) -> Iterator[Batch]:
    """Many are drawn at once, since each seed needs a call of its own."""
    shape = (_BATCHES_AT_ONCE, _BATCH)
    while True:
        noise = torch.stack([torch.randn(*shape, 2 + 2 * _LATENT, generator=random) for random in randoms])
        modes = torch.stack([torch.randint(_MODES, shape, generator=random) for random in randoms])
        for place in range(_BATCHES_AT_ONCE):
            jitter, for_d, for_g = noise[:, place].split([2, _LATENT, _LATENT], -1)
            yield Batch(CENTRES[modes[:, place]] + SPREAD * jitter, for_d, for_g)


def _step_in_turn(G: Network, D: Network, for_g: Optimizer, for_d: Optimizer, batch: Batch) -> None:
    _set_gradients(D, _discriminator_losses(G, D, batch))
    for_d.step()
    _set_gradients(G, _generator_losses(G, D, batch))
    for_g.step()


def _step_together_twice(G: Network, D: Network, for_g: Optimizer, for_d: Optimizer, batch: Batch) -> None:
    """Extragradient's two halves, as `GAN` takes them."""
    for _ in range(2):
        _set_gradients(D, _discriminator_losses(G, D, batch))
        _set_gradients(G, _generator_losses(G, D, batch))
        for_d.step()
        for_g.step()


def _discriminator_losses(G: Network, D: Network, batch: Batch) -> Tensor:
    with torch.no_grad():
        fake = _forward(G, batch.latents_for_d)
    on_real, on_fake = _forward(D, torch.cat([batch.real, fake], 1)).chunk(2, 1)
    return F.softplus(-on_real) + F.softplus(on_fake)


def _generator_losses(G: Network, D: Network, batch: Batch) -> Tensor:
    return F.softplus(-_forward(D, _forward(G, batch.latents_for_g)))


def _set_gradients(params: Network, losses: Tensor) -> None:
    """Of each seed's mean loss."""
    for param, gradient in zip(params, torch.autograd.grad(losses.sum() / _BATCH, params)):
        param.grad = gradient


def _forward(params: Network, x: Tensor) -> Tensor:
    for layer, (weights, biases) in enumerate(zip(params[::2], params[1::2])):
        if layer > 0:
            x = x.relu_()
        x = torch.baddbmm(biases, x, weights)
    return x

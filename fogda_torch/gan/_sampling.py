"""A generator for use outside training, and what it is fed."""

import copy
import math
from collections.abc import Mapping

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase

from fogda_torch._random import CPU, derived, reseeded, seeded
from fogda_torch.gan._objective import called

# Batches, and latents in each, from which the statistics of batch normalisation are taken.
_CALIBRATION = (8, 128)


def latents(count: int, latent_dim: int, seed: int, purpose: str) -> Tensor:
    """Drawn on the CPU, so that a seed gives the same samples on every device."""
    return torch.randn(count, latent_dim, generator=seeded(seed, purpose), device=CPU, dtype=torch.float32)


def labels_from(pool: Tensor | None, count: int, seed: int, purpose: str) -> Tensor | None:
    if pool is None:
        return None
    return pool.cpu()[torch.randint(len(pool), (count,), generator=seeded(seed, f"{purpose} labels"), device=CPU)]


def draw(generator: nn.Module, latents: Tensor, labels: Tensor | None) -> Tensor:
    """`generator(latents, labels)`, with both moved to where it is."""
    like = next(generator.parameters())
    return called(generator, latents.to(like), None if labels is None else labels.to(like.device))


def copied(network: nn.Module) -> nn.Module:
    # The old `spectral_norm` and `weight_norm` keep a computed weight, which deepcopy refuses.
    computed = [v for module in network.modules() for v in vars(module).values() if getattr(v, "grad_fn", None)]
    return copy.deepcopy(network, {id(tensor): tensor.detach().clone() for tensor in computed})


@torch.no_grad()
def prepare(
    generator: nn.Module, weights: Mapping[str, Tensor], latent_dim: int, pool: Tensor | None, seed: int
) -> None:
    """Give `generator` these weights and the statistics that belong to them, and put it in eval mode."""
    for name, param in generator.requires_grad_(False).named_parameters():
        param.copy_(weights[name].to(param.dtype))
        param.grad = None
    # Batch norm and spectral norm learn again. Dropout stays off, as it will be; so does what the user froze.
    learning = [
        module
        for module in generator.modules()
        if next(module.buffers(recurse=False), None) is not None and (module.training or not generator.training)
    ]
    generator.eval()
    momenta = {module: module.momentum for module in learning if isinstance(module, _NormBase)}
    for module in learning:
        module.training = True
    for norm in momenta:
        norm.reset_running_stats()
        # Instance norm has no cumulative average, and reads `None` as a momentum of 0.
        norm.momentum = None if "Instance" not in type(norm).__name__ else 0.5

    count, size = math.prod(_CALIBRATION), _CALIBRATION[1]
    z, labels = latents(count, latent_dim, seed, "calibration"), labels_from(pool, count, seed, "calibration")
    with reseeded(derived(seed, "calibration noise"), next(generator.parameters()).device):
        for start in range(0, count if learning else 0, size):
            draw(generator, z[start : start + size], None if labels is None else labels[start : start + size])
    for norm, momentum in momenta.items():
        norm.momentum = momentum
    generator.eval()
    vars(generator).setdefault("latent_dim", latent_dim)

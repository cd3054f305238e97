"""The check of a few iterations of the paper's networks, narrowed, against the CPU in float64."""

import numpy as np
import torch
from torch import Tensor

from fogda_torch._common.devices import full_float32
from fogda_torch._common.seeding import CPU, reseeded
from fogda_torch.check._results import Finding, within
from fogda_torch.check._trials import as_one_vector, global_state_restored, on_device, random_images
from fogda_torch.data.internal import Batches, channels_first
from fogda_torch.gan import GAN, Discriminator, Generator
from fogda_torch.optim import FOGDAVI
from fogda_torch.runs.internal import Settings, build_trainer

_ITERATIONS = 2
_D_STEPS = 2
_BATCH_SIZE = 8
_WIDTH = 8
_LIMIT = 1e-2  # on each player's error, relative to the norm of its update


def compare_with_float64(defaults: Settings, device: torch.device) -> Finding:
    """Train in both ways. In float64 the CPU runs other kernels, so this also checks the CPU's float32."""
    with full_float32(device):
        found = _moves(defaults, device, torch.float32)
    expected = _moves(defaults, CPU, torch.float64)

    errors = []
    for move, exact_move in zip(found, expected):
        error = (move - exact_move).norm() / exact_move.norm()
        errors.append(error.item())
    largest = float(np.max(errors))  # Python's own max may ignore a NaN
    return within(largest, _LIMIT, f"the ResNets' updates in {_ITERATIONS} iterations differ from the CPU's in float64")


def _moves(defaults: Settings, device: torch.device, dtype: torch.dtype) -> list[Tensor]:
    """How far each player's weights move in the iterations."""
    gan = _narrow_gan().to(dtype)
    steps = _ITERATIONS * _D_STEPS
    images = channels_first(random_images(steps * _BATCH_SIZE, size=32))
    batches = [batch.to(dtype) for (batch,) in Batches(images, None, _BATCH_SIZE, seed=0, numbers=range(steps))]
    settings = on_device(defaults, device).changed({"iterations": _ITERATIONS})

    start = _weights_of_each_player(gan)
    with global_state_restored():
        build_trainer(settings, in_sweep=False).fit(gan, iter(batches))
    end = _weights_of_each_player(gan)
    return [after - before for after, before in zip(end, start)]


def _narrow_gan() -> GAN:
    """The same GAN at every call. Its steps are SGD's, since Adam would magnify rounding errors."""
    with reseeded(0), CPU:
        return GAN(
            Generator(_WIDTH),
            Discriminator(_WIDTH),
            optimizer=lambda params: FOGDAVI(torch.optim.SGD(params, lr=1e-2), n=1),
            d_steps=_D_STEPS,
            seed=0,
        )


def _weights_of_each_player(gan: GAN) -> list[Tensor]:
    return [as_one_vector(gan.generator.parameters()), as_one_vector(gan.discriminator.parameters())]

"""The gradients of the user's networks in mixed precision or compiled, against those in plain float32."""

import numpy as np
import torch
from torch import Tensor

from fogda_torch._common.devices import full_float32
from fogda_torch._common.seeding import reseeded
from fogda_torch.check._timing import new_gan, random_batches
from fogda_torch.check._trials import as_one_vector
from fogda_torch.runs.internal import Settings

# On each player's relative error. It is loose, since rounding to bfloat16 flips some ReLUs, which changes the
# gradients of the built-in networks by up to a tenth. A gradient that is zero or unrelated is off by 1 or more.
LIMIT = 0.5
_AUTOCAST_DTYPES = {"bf16-mixed": torch.bfloat16, "16-mixed": torch.float16}
_FLOAT16_LOSS_SCALES = (2.0**16, 2.0**12, 2.0**8, 2.0**4, 1.0)


def float32_gradients(settings: Settings, device: torch.device) -> list[Tensor]:
    """Each player's gradient on a first batch, in float32 without TF32, and not compiled."""
    with full_float32(device):
        return _gradients(settings.changed({"compile": False}), device, dtype=None, loss_scale=1.0)


def gradient_error(settings: Settings, device: torch.device, expected: list[Tensor]) -> float:
    """The larger of the two players' relative errors, with the precision and the `compile` of these settings."""
    dtype = _AUTOCAST_DTYPES.get(settings.trainer["precision"])
    # As GradScaler does, lower the loss scale until nothing overflows.
    for loss_scale in _FLOAT16_LOSS_SCALES if dtype == torch.float16 else (1.0,):
        found = _gradients(settings, device, dtype, loss_scale)
        if all(gradient.isfinite().all() for gradient in found):
            break

    errors = []
    for gradient, exact in zip(found, expected):
        # A layer that starts at zero can make a whole gradient zero.
        size = exact.norm().clamp(min=torch.finfo(torch.float32).tiny)
        errors.append(((gradient - exact).norm() / size).item())
    return float(np.max(errors))  # Python's own max may ignore a NaN


def _gradients(settings: Settings, device: torch.device, dtype: torch.dtype | None, loss_scale: float) -> list[Tensor]:
    """The gradients at the initial weights. No step is taken, since Adam would magnify rounding errors."""
    # Augmentation may use different random numbers in another precision.
    gan = new_gan(settings.changed({"augment": []})).to(device)
    batch = [tensor.to(device) for tensor in next(iter(random_batches(settings, device)))]
    trainable = {param for param in gan.parameters() if param.requires_grad}

    gradients = []
    for player, loss_of in ((gan.discriminator, gan.discriminator_loss), (gan.generator, gan.generator_loss)):
        # The opponent is frozen as in training, so that torch.compile builds the same graphs as in a run.
        params = [param for param in player.parameters() if param in trainable]
        gan.requires_grad_(False)
        for param in params:
            param.requires_grad_(True)
        with reseeded(0, device), torch.autocast(device.type, dtype, enabled=dtype is not None):
            loss = loss_of(batch)
        scaled = torch.autograd.grad(loss * loss_scale, params, materialize_grads=True)
        gradients.append(as_one_vector(scaled) / loss_scale)
    return gradients

"""How a GAN's generator is called outside training: on which latents and labels, and on how many at once."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from fogda_torch._common.checks import InputError, whole
from fogda_torch._common.seeding import CPU, seeded_generator
from fogda_torch.gan._copies import is_built_in

LatentDim = int | tuple[int, ...]
Range = tuple[float, float]

USUAL_RANGE = (-1.0, 1.0)
PAPERS_BATCH_SIZE = 128
# So many latents are used to recompute a snapshot's batch-norm statistics.
_CALIBRATION_LATENTS = 1024
_MAX_CALIBRATION_BATCHES = 128


def as_latent_dim(name: str, value: Any) -> LatentDim:
    """A length, or the shape of one latent, such as (100, 1, 1)."""
    if not isinstance(value, list | tuple):
        return whole(name, value)
    if not value:
        raise InputError(f"{name} must be a length, or the shape of one latent; got {value!r}")
    return tuple(whole(f"each of {name}", size) for size in value)


def latent_shape(latent_dim: int | Sequence[int]) -> tuple[int, ...]:
    return (latent_dim,) if isinstance(latent_dim, int) else tuple(latent_dim)


def latents(count: int, latent_dim: LatentDim, seed: int, purpose: str) -> Tensor:
    """Standard normal latents. They are sampled on the CPU, so that a seed gives the same samples on every device."""
    shape = (count, *latent_shape(latent_dim))
    return torch.randn(shape, generator=seeded_generator(seed, purpose), device=CPU, dtype=torch.float32)


def call_with_labels(network: Callable[..., Any], x: Tensor, labels: Tensor | None) -> Any:
    """Call a network, with the labels if there are any."""
    return network(x) if labels is None else network(x, labels)


def rescaled(samples: Tensor, source: Range, target: Range) -> Tensor:
    """Map samples linearly from one range to another."""
    if source == target:
        return samples
    source_low, source_high = source
    target_low, target_high = target
    share = (samples - source_low) / (source_high - source_low)
    return target_low + share * (target_high - target_low)


@dataclass(frozen=True)
class Sampler:
    """What is known of a generator's inputs and outputs.

    Attributes:
        latent_dim: the length of a latent, or its shape.
        labels: those to sample from, if it takes any.
        seed: the seed of the sampled latents and labels.
        batch_size: a size that it is known to take. A user's generator gets no other.
        sample_range: the values of black and of white in its images.
    """

    latent_dim: LatentDim
    labels: Tensor | None
    seed: int
    batch_size: int = PAPERS_BATCH_SIZE
    sample_range: Range = USUAL_RANGE

    @property
    def latent_size(self) -> int:
        return math.prod(latent_shape(self.latent_dim))

    def inputs(self, count: int, purpose: str) -> tuple[Tensor, Tensor | None]:
        """Latents and labels on the CPU, the same for each seed and purpose."""
        drawn = latents(count, self.latent_dim, self.seed, purpose)
        if self.labels is None:
            return drawn, None
        random = seeded_generator(self.seed, f"{purpose} labels")
        chosen = torch.randint(len(self.labels), (count,), generator=random, device=CPU)
        return drawn, self.labels.cpu()[chosen]

    def calibration_inputs(self) -> list[tuple[Tensor, ...]]:
        """Batches of about as many latents in all as the paper's run takes."""
        size = self.batch_size
        batches = min(math.ceil(_CALIBRATION_LATENTS / size), _MAX_CALIBRATION_BATCHES)
        drawn, labels = self.inputs(batches * size, "calibration")
        if labels is None:
            return [(batch,) for batch in drawn.split(size)]
        return list(zip(drawn.split(size), labels.split(size)))

    def sample(self, generator: nn.Module, latents: Tensor, labels: Tensor | None) -> Tensor:
        """`generator(latents, labels)` for any number of latents, with both moved to its device."""
        like = next(generator.parameters())
        samples = []
        for start in range(0, len(latents), self.batch_size):
            count = min(self.batch_size, len(latents) - start)
            # A short batch is filled up with repeats, whose samples are dropped.
            size = count if is_built_in(generator) else self.batch_size
            rows = start + torch.arange(size, device=CPU) % count
            batch_labels = None if labels is None else labels[rows].to(like.device)
            batch = call_with_labels(generator, latents[rows].to(like), batch_labels)
            samples.append(batch[:count])
        return torch.cat(samples)

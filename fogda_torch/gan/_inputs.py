"""From a loader's batch to what the networks are given: samples, labels and latents."""

import inspect
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from fogda_torch._checks import InputError
from fogda_torch._random import seeded

_LABEL_NAMES = ("labels", "label", "y", "c", "classes", "class_labels", "cond", "condition")
_POOL = 4096


def takes_labels(network: nn.Module) -> bool | None:
    """Whether the network needs labels. `None` means that it may do with or without them."""
    network = getattr(network, "_orig_mod", network)
    arguments = inspect.signature(network.forward).parameters.values()
    positional = [a for a in arguments if a.kind in (a.POSITIONAL_ONLY, a.POSITIONAL_OR_KEYWORD)]
    if len(positional) < 2:
        return False
    if positional[1].default is inspect.Parameter.empty:
        return True
    if hasattr(network, "num_classes"):
        return bool(network.num_classes)
    return None if positional[1].name in _LABEL_NAMES else False


def unpacked(batch: Any, conditional: bool | None) -> tuple[Tensor, Tensor | None]:
    parts = list(batch) if isinstance(batch, Sequence) else [batch]
    if not parts or not isinstance(parts[0], Tensor) or not parts[0].is_floating_point():
        found = getattr(parts[0], "dtype", type(parts[0]).__name__) if parts else "an empty list"
        raise InputError(
            f"a batch must be a floating-point tensor, or a list of such samples and perhaps labels; got {found}. "
            "Scale uint8 images to the generator's range, as in x / 127.5 - 1."
        )
    if conditional and (len(parts) < 2 or not isinstance(parts[1], Tensor)):
        raise InputError("the networks take labels, so a batch must be a list of two tensors: samples and labels")
    return parts[0], parts[1] if conditional is not False and len(parts) > 1 else None


class Latents:
    """One rank's share of the latents. Those of the global batch do not depend on the number of ranks."""

    def __init__(self, latent_dim: int, steps: int) -> None:
        self._latent_dim, self._steps = latent_dim, steps
        self._key: tuple[Any, ...] = ()

    def of(self, seed: int, iteration: int, real: Tensor, rank: int, ranks: int) -> Tensor:
        """(steps, len(real), latent_dim): one batch for each step of the iteration."""
        if self._key != (key := (seed, iteration, len(real), real.device, rank, ranks)):
            shape, random = (
                (self._steps, ranks * len(real), self._latent_dim),
                seeded(seed, "latents", iteration, real.device),
            )
            drawn = torch.randn(shape, generator=random, device=real.device, dtype=torch.float32)
            self._key, self._drawn = key, drawn.chunk(ranks, 1)[rank]
        return self._drawn


class LabelPool:
    """Labels in the data's proportions, for drawing outside training: the given ones, or the latest seen."""

    def __init__(self, given: Tensor | None) -> None:
        self._fixed, self.labels = given is not None, given
        if given is not None and len(given) > _POOL:
            # Even steps through the sorted labels keep the proportions.
            ordered = given.sort().values if given.ndim == 1 else given
            self.labels = ordered[torch.arange(_POOL, device=given.device) * len(given) // _POOL]

    def add(self, labels: Tensor | None) -> None:
        if labels is not None and not self._fixed:
            earlier = [] if self.labels is None else [self.labels.to(labels.device)]
            self.labels = torch.cat([*earlier, labels])[-_POOL:]

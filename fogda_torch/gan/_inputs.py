"""From a loader's batch to what a GAN's networks are given: samples, labels and latents."""

import inspect
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from fogda_torch._common.checks import FogdaWarning, InputError
from fogda_torch._common.seeding import CPU, seeded_generator
from fogda_torch._common.tensors import to_device
from fogda_torch.gan._copies import uncompiled

_LABEL_NAMES = ("labels", "label", "y", "c", "classes", "class_labels", "cond", "condition")
_SAMPLE_NAMES = ("image", "images", "img", "pixel_values", "sample", "samples", "x")
_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


def takes_labels(network: nn.Module) -> bool | None:
    """Whether the network needs labels. `None` means that it may do with or without them."""
    network = uncompiled(network)
    arguments = inspect.signature(network.forward).parameters.values()
    positional = [argument for argument in arguments if argument.kind in _POSITIONAL]
    if len(positional) < 2:
        return False
    second = positional[1]
    if second.default is inspect.Parameter.empty:
        return True
    if hasattr(network, "num_classes"):
        return bool(network.num_classes)
    return None if second.name in _LABEL_NAMES else False


def unpacked(batch: Any, conditional: bool | None, keys: Sequence[str] | None = None) -> tuple[Tensor, Tensor | None]:
    """The samples of a batch, and its labels if the networks take them. `keys` names both in a dict."""
    if isinstance(batch, Mapping):
        keys = keys or _inferred_keys(batch, conditional)
        parts = [_entry(batch, key) for key in keys]
    elif isinstance(batch, list | tuple):
        parts = list(batch)
    else:
        parts = [batch]

    if not parts or not isinstance(parts[0], Tensor):
        found = f"a {type(parts[0]).__name__}" if parts else "an empty list"
        raise InputError(
            f"a batch must be a tensor of samples, or a list or dict of samples and perhaps labels; the samples "
            f"are {found}. For any other batch, write the two losses in a subclass of Adversarial."
        )
    samples = parts[0]
    if not samples.is_floating_point():
        raise InputError(
            f"the samples must be floating-point, and are {samples.dtype}. Scale uint8 images to the generator's "
            "range, as in x / 127.5 - 1."
        )
    if conditional is False or (conditional is None and len(parts) == 1):
        return samples, None
    if len(parts) < 2 or not isinstance(parts[1], Tensor):
        raise InputError(
            "the networks take labels, so a batch must hold two tensors: samples and labels. If they should "
            "not get any, pass conditional=False."
        )
    return samples, parts[1]


def _entry(batch: Mapping[str, Any], key: str) -> Any:
    if key not in batch:
        raise InputError(f"batch_keys names {key!r}, and the batch has only {', '.join(map(repr, batch))}")
    return batch[key]


def _inferred_keys(batch: Mapping[str, Any], conditional: bool | None) -> list[str]:
    """The keys of the samples and perhaps the labels, where there can be no doubt."""
    tensors = [key for key, value in batch.items() if isinstance(value, Tensor)]
    labels = [key for key in tensors if key in _LABEL_NAMES]
    others = [key for key in tensors if key not in _LABEL_NAMES]
    floats = [key for key in others if batch[key].is_floating_point()]
    usually_named = [key for key in floats if key in _SAMPLE_NAMES]
    samples = usually_named or floats or others
    advice = f"the batch has {', '.join(map(repr, batch))}; name them with batch_keys=(samples, labels)"
    if len(samples) != 1:
        raise InputError(f"it is not clear which tensor holds the samples: {advice}")
    if conditional is False:
        return samples
    if len(labels) == 1:
        return samples + labels
    if conditional:
        raise InputError(f"the networks take labels, and it is not clear which tensor holds them: {advice}")
    if len(tensors) > 1:
        warnings.warn(
            f"the networks may take labels, and get none: {advice}, or pass conditional=False",
            FogdaWarning,
            stacklevel=1,
        )
    return samples


class Latents:
    """The latents of an iteration. Those of a step's whole batch do not depend on how it is cut into parts.

    They are sampled on the CPU, so that they are the same on every device.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape = shape
        self._key: tuple[Any, ...] = ()
        self._drawn = torch.empty(0, device=CPU)

    def of(self, seed: int, iteration: int, steps: int, real: Tensor, part: int, parts: int) -> Tensor:
        """The latents of one part of each step's batch, as (steps, len(real), *shape).

        Args:
            seed: the module's seed.
            iteration: the iteration that they are for.
            steps: the steps in an iteration, those of both players.
            real: this part's real samples, which give the number and the device.
            part: which part this is, counted from 0.
            parts: into how many parts accumulation and the ranks cut a step's batch.
        """
        key = (seed, iteration, steps, len(real), real.device, parts)
        if key != self._key:
            shape = (steps, parts * len(real), *self._shape)
            drawn = torch.randn(
                shape, generator=seeded_generator(seed, "latents", iteration), device=CPU, dtype=torch.float32
            )
            self._drawn = to_device(drawn, real.device)
            self._key = key
        return self._drawn.chunk(parts, 1)[part]

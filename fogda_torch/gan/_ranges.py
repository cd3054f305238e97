"""Checks of what a GAN assumes about the ranges of scores and of samples."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from fogda_torch._common.checks import FogdaWarning, InputError, number
from fogda_torch.gan._sampling import USUAL_RANGE, Range

_ACTIVATION_RANGES = {"sigmoid": (0.0, 1.0), "tanh": (-1.0, 1.0)}
# Autograd's names for the operations that keep values within their range.
_KEEPS_RANGE = re.compile(
    "View|Reshape|Squeeze|Unsqueeze|AsStrided|Alias|Expand|Permute|Transpose|Select|Slice|Split|Cat|Clone|ToCopy|"
    "Mean|Pool|Upsample"
)
# Resizing and noise take samples a little outside their range: this fraction of its width.
_OVERSHOOT = 0.25
# Raw scores leave [0, 1] within this many steps, even if they start inside.
_WATCHED_STEPS = 500


def as_range(name: str, value: Any) -> Range:
    if not isinstance(value, Sequence) or len(value) != 2:
        raise InputError(f"{name} must be the lowest and the highest value, such as (0, 1); got {value!r}")
    low = number(f"the start of {name}", value[0])
    high = number(f"the end of {name}", value[1], above=low)
    return low, high


def value_range(samples: Tensor) -> Range:
    """The lowest and the highest value. This is a host sync."""
    return samples.min().item(), samples.max().item()


def check_samples(found: Range, stated: Range | None, what: str, reader: str) -> None:
    """Warn if samples do not look as `reader` takes them. `stated` is `sample_range`, if the user has set it."""
    assumed = stated or USUAL_RANGE
    lowest, _ = found
    looks_like_zero_to_one = stated is None and lowest >= 0
    if _exceeds(found, assumed) or looks_like_zero_to_one:
        warnings.warn(
            f"{what} lie in {_written(found)}, but {reader} assumes that black and white are {_written(assumed)}; set "
            "sample_range to the range of the generator and its data, such as [0,1] or [-1,1]",
            FogdaWarning,
            stacklevel=1,
        )


def check_reach(fake: Tensor, real: Range) -> None:
    """Warn if the generator's last activation cannot reach the real samples' values."""
    activation = last_activation(fake)
    if activation is not None and _exceeds(real, _ACTIVATION_RANGES[activation]):
        reach = _written(_ACTIVATION_RANGES[activation])
        warnings.warn(
            f"the generator ends in a {activation}, so its samples lie in {reach}, but the real ones lie in "
            f"{_written(real)}; bring the data to the generator's range, and set sample_range={reach}",
            FogdaWarning,
            stacklevel=1,
        )


def check_raw(scores: list[Tensor]) -> None:
    """Warn if scores that should be raw come out of a sigmoid."""
    if any(last_activation(scale) == "sigmoid" for scale in scores):
        _warn_of_probabilities("the discriminator ends in a sigmoid")


def last_activation(output: Tensor) -> str | None:
    """`sigmoid` or `tanh`, if autograd shows that one made this tensor. A compiled network shows nothing."""
    node: Any = output.grad_fn
    while node is not None and _KEEPS_RANGE.search(node.name()):
        node, _ = node.next_functions[0]  # the operation that made its first input
    if node is None:
        return None
    for name in _ACTIVATION_RANGES:
        if node.name().lower().startswith(f"{name}backward"):
            return name
    return None


class ScoreWatch:
    """Compares a discriminator's first scores with the kind that its loss takes. It costs one host sync."""

    def __init__(self, takes: str) -> None:
        self._takes = takes
        self._steps = 0
        self._left_unit_range: Tensor | None = None

    def see(self, scores: list[Tensor]) -> None:
        """Take in one step's scores, a tensor for each scale."""
        self._steps += 1
        if self._takes == "probabilities" and self._steps == 1 and _leave_unit_range(scores):
            raise InputError(
                "loss=binary_cross_entropy takes probabilities, and the discriminator's scores are outside [0, 1]; "
                "end it in a sigmoid, or use loss=nonsaturating, which is the same on raw scores"
            )
        if self._takes != "raw scores" or self._steps > _WATCHED_STEPS:
            return
        if self._steps == 1:
            check_raw(scores)
        left = _leave_unit_range(scores)
        if self._left_unit_range is not None:
            left = left | self._left_unit_range.to(left.device)
        self._left_unit_range = left
        if self._steps == _WATCHED_STEPS and not self._left_unit_range:
            _warn_of_probabilities(f"the discriminator's scores have stayed in [0, 1] for {_WATCHED_STEPS} steps")


def _leave_unit_range(scores: list[Tensor]) -> Tensor:
    """Whether any score is outside [0, 1]. The answer stays on the device."""
    values = torch.cat([scale.detach().flatten() for scale in scores])
    return ((values < 0) | (values > 1)).any()


def _warn_of_probabilities(evidence: str) -> None:
    warnings.warn(
        f"{evidence}, but the loss takes raw scores and not probabilities; remove the sigmoid, or use "
        "loss=binary_cross_entropy",
        FogdaWarning,
        stacklevel=1,
    )


def _exceeds(found: Range, allowed: Range) -> bool:
    """Whether the samples lie well outside the allowed range."""
    lowest, highest = found
    start, end = allowed
    slack = _OVERSHOOT * (end - start)
    return lowest < start - slack or highest > end + slack


def _written(limits: Range) -> str:
    low, high = limits
    return f"[{low:.3g},{high:.3g}]"

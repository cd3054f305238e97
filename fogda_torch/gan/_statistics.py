"""Recomputing running statistics, such as those of batch norm, for a snapshot's weights."""

import inspect
import warnings
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from fogda_torch._common.checks import FogdaWarning
from fogda_torch.gan._torch_private import POWER_ITERATES

# A call of the generator on one batch.
Call = Callable[[], object]


def float_buffers(generator: nn.Module, modules: list[nn.Module]) -> list[str]:
    """The names of these modules' own buffers that may be statistics."""
    saved = generator.state_dict().keys()
    names = [name for name, buffer in generator.named_buffers() if buffer.is_floating_point() and name in saved]
    return [name for name, owner in zip(names, owners(generator, names)) if owner in modules]


def owners(generator: nn.Module, buffers: list[str]) -> list[nn.Module]:
    """For each of these buffers, the module that holds it."""
    return [generator.get_submodule(name.rpartition(".")[0]) for name in buffers]


def recompute(
    generator: nn.Module, buffers: list[str], calls: Iterable[Call], are_current: bool
) -> tuple[list[str], list[str]]:
    """Make the calls, so that they update the buffers.

    Args:
        generator: the snapshot, with the owners of the buffers in training mode.
        buffers: the names of those that may be statistics.
        calls: the calls of the generator, one for each batch.
        are_current: whether the statistics of training belong to these weights already.

    Returns:
        The buffers that are now fresh, and those that are still, in part, from training.
    """
    if not buffers:
        return [], []
    before = {name: generator.get_buffer(name).clone() for name in buffers}
    with _FreshStatistics() as mode:
        for call in calls:
            call()

    fresh = []
    stale = []
    for name in buffers:
        buffer = generator.get_buffer(name)
        # The vectors of spectral norm settle within a few passes.
        if mode.has_recomputed(buffer) or name.endswith(POWER_ITERATES):
            fresh.append(name)
            continue
        has_changed = not torch.equal(buffer, before[name])
        was_not_reached = name.endswith("running_mean")
        if has_changed or was_not_reached:
            stale.append(name)
        if are_current:
            buffer.copy_(before[name])
    return fresh, stale


def warn_of_stale(kind: str, name: str, had_inputs: bool) -> None:
    if had_inputs:
        message = (
            f"could not recompute the running statistics in {name} for the {kind} weights, so they are still, in "
            "part, those of the last weights. They are recomputed for every layer that the inputs reach and that "
            "calls torch's batch_norm or instance_norm."
        )
    else:
        message = (
            f"the {kind} snapshot keeps the running statistics of the last weights in buffers such as {name}; to "
            "recompute them for its own weights, pass snapshot(inputs=...) or define snapshot_inputs()"
        )
    warnings.warn(message, FogdaWarning, stacklevel=1)


class _FreshStatistics(TorchFunctionMode):
    """Inside the block, a running mean and variance become the plain mean over the calls, whatever they held.

    It acts on the two functions and not on torch's layers, so a hand-written layer that calls them is covered.
    """

    def __init__(self) -> None:
        super().__init__()
        self._calls: Counter[int] = Counter()  # by the address of a buffer

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if function not in (F.batch_norm, F.instance_norm):
            return function(*args, **kwargs)
        call = inspect.signature(function).bind(*args, **kwargs)
        call.apply_defaults()
        given = call.arguments
        is_updating = given["training"] if function is F.batch_norm else given["use_input_stats"]
        if given["running_mean"] is not None and is_updating:
            mean_address = given["running_mean"].data_ptr()
            variance_address = given["running_var"].data_ptr()
            if mean_address not in self._calls:
                # A momentum of 1 would not clear the NaN that a float16 overflow may have left.
                given["running_mean"].zero_()
                given["running_var"].zero_()
            self._calls.update([mean_address, variance_address])
            given["momentum"] = 1 / self._calls[mean_address]
        return function(**given)

    def has_recomputed(self, buffer: Tensor) -> bool:
        return buffer.data_ptr() in self._calls

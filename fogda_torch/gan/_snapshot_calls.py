"""From the `inputs` of a snapshot, in any of their forms, to calls of the generator."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial

from torch import Tensor, nn

from fogda_torch._common.checks import InputError

# One call's arguments: a tensor, a list or tuple of positional ones, or a dict of named ones.
Arguments = Tensor | Sequence[object] | Mapping[str, object]
# Batches for a generator. For a ModuleDict, batches by the name of the part that takes them.
Inputs = Tensor | Iterable[Arguments] | Mapping[str, Tensor | Iterable[Arguments]]
Call = Callable[[], object]


def calls_on(network: nn.Module, inputs: Inputs) -> Iterator[Call]:
    """The network's call on each batch, with the batch where the network is."""
    if isinstance(inputs, Mapping):
        parts = dict(network.named_modules())
        for name, batches in inputs.items():
            if name not in parts:
                raise InputError(f"inputs names {name!r}, which is no part of the generator; pass a list of batches")
            yield from calls_on(parts[name], batches)
        return
    if isinstance(network, nn.ModuleDict | nn.ModuleList) and type(network).forward is nn.Module.forward:
        raise InputError("the generator has several parts, so inputs must be a dict from a part's name to its batches")

    like = next(network.parameters())
    if isinstance(inputs, Tensor):
        inputs = [inputs]
    for batch in inputs:
        if isinstance(batch, Mapping):
            named = {name: _moved(value, like) for name, value in batch.items()}
            yield partial(network, **named)
        elif isinstance(batch, list | tuple):
            positional = [_moved(value, like) for value in batch]
            yield partial(network, *positional)
        else:
            yield partial(network, _moved(batch, like))


def _moved(value: object, like: Tensor) -> object:
    """A tensor goes to the device of `like`, and a floating-point one also to its dtype."""
    if not isinstance(value, Tensor):
        return value
    value = value.to(like.device)
    return value.to(like.dtype) if value.is_floating_point() else value

"""Snapshots: frozen copies of the generator in eval mode, with other weights and running statistics that match them.

It imports no Lightning, so that a stored run can be sampled without it.
"""

import copy
import itertools
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from fogda_torch._common.checks import FogdaWarning, InputError
from fogda_torch._common.devices import full_float32
from fogda_torch._common.seeding import derived_seed, random_state, reseeded
from fogda_torch.gan import _statistics, _torch_private
from fogda_torch.gan._copies import is_built_in, uncompiled_name
from fogda_torch.gan._statistics import Call
from fogda_torch.optim import FOGDAVI

# One call's arguments: a tensor, a list or tuple of positional ones, or a dict of named ones.
Arguments = Tensor | Sequence[object] | Mapping[str, object]
# Batches for a generator. For a ModuleDict, batches by the name of the part that takes them.
Inputs = Tensor | Iterable[Arguments] | Mapping[str, Tensor | Iterable[Arguments]]

# The attribute in which a snapshot remembers what was training, so that it can be trained again.
_TRAINED_AS = "_fogda_trained_as"


@torch.no_grad()
def make_snapshot(
    generator: nn.Module,
    kind: str,
    weights: Mapping[str, Tensor],
    inputs: Inputs | None,
    seed: int,
    original: nn.Module | None = None,
    constants: Collection[str] = (),
) -> None:
    """Make a snapshot of `generator`, whose layers are in the modes in which they trained.

    Args:
        generator: the network to change. It must not be the one that trains.
        kind: the name of the `weights`.
        weights: the values of its parameters, by name.
        inputs: those from which the statistics are taken. With `None` they stay those of training.
        seed: the seed of the random numbers that it uses meanwhile.
        original: the live generator, if this is a copy of one.
        constants: the buffers that are known not to be statistics.
    """
    _remember_what_trains(generator)
    _freeze_at(generator, weights)

    # What the user had in eval mode during training is frozen, and stays as it is.
    training = [module for module in generator.modules() if module.training]
    statistics = [name for name in _statistics.float_buffers(generator, training) if name not in constants]
    # `None` means that the user has not said.
    keep_dropout = getattr(generator, "keep_dropout", False if is_built_in(generator) else None)

    # Look for noise, and recompute the statistics for these weights.
    if inputs is None:
        has_noise = any(map(_has_dropout, training))
        stale = statistics
    else:
        calls = _calls_on(generator, inputs)
        first = next(calls, None)
        if first is None:
            raise InputError("inputs holds no batch; if it is an exhausted iterator, pass a list")
        with _calibrating(generator, seed):
            has_noise = keep_dropout is None and _has_noise_only_in_training(generator, training, first, original)
        _set_modes(generator, training if keep_dropout else _statistics.owners(generator, statistics))
        with _calibrating(generator, seed):
            all_calls = itertools.chain([first], calls)
            fresh, stale = _statistics.recompute(generator, statistics, all_calls, are_current=kind == "last")
        statistics = fresh + stale

    # Go to eval mode. Noise that is kept needs training mode, but no layer may go on updating its statistics.
    if keep_dropout:
        updating = _statistics.owners(generator, statistics)
        _set_modes(generator, [module for module in training if module not in updating])
    else:
        generator.eval()

    if has_noise and keep_dropout is None:
        _warn_of_lost_noise()
    if stale and kind != "last":
        _statistics.warn_of_stale(kind, stale[0], had_inputs=inputs is not None)


def last_iterate(optimizer: FOGDAVI, generator: nn.Module) -> dict[str, Tensor]:
    """A copy of fOGDA's point z, by parameter name.

    `optimizer.last_iterate()` writes z into the parameters, which would break a graph that is waiting for its backward
    pass. So it is called on a copy of the optimizer, which has its own parameters and only reads the original's state.
    """
    settings = [value for group in optimizer.param_groups for key, value in group.items() if key != "params"]
    states = [value for state in optimizer.state.values() for value in state.values()]
    copies: dict[int, Any] = {id(value): value for value in settings + states}
    with copy.deepcopy(optimizer, copies).last_iterate():
        return {name: copies.get(id(param), param).detach().clone() for name, param in generator.named_parameters()}


def is_snapshot(value: object) -> bool:
    return isinstance(value, nn.Module) and _TRAINED_AS in vars(value)


def unfreeze(player: nn.Module) -> None:
    """Unfreeze a player that is frozen only because it is a snapshot, so that it trains as its original did."""
    if any(param.requires_grad for param in player.parameters()):
        return
    for snapshot in filter(is_snapshot, list(player.modules())):
        trained_as = vars(snapshot).pop(_TRAINED_AS)
        for name, param in snapshot.named_parameters():
            param.requires_grad_(name in trained_as["parameters"])
        for name, module in snapshot.named_modules():
            module.training = name in trained_as["modules"]


def _remember_what_trains(generator: nn.Module) -> None:
    vars(generator)[_TRAINED_AS] = {
        "parameters": [name for name, param in generator.named_parameters() if param.requires_grad],
        "modules": [name for name, module in generator.named_modules() if module.training],
    }


def _freeze_at(generator: nn.Module, weights: Mapping[str, Tensor]) -> None:
    given = {uncompiled_name(name): value for name, value in weights.items()}
    generator.requires_grad_(False)
    for name, param in generator.named_parameters():
        param.copy_(given[uncompiled_name(name)].to(param.dtype))
        param.grad = None


def _calls_on(network: nn.Module, inputs: Inputs) -> Iterator[Call]:
    """The network's call on each batch, with the batch moved to the network's device."""
    if isinstance(inputs, Mapping):
        parts = dict(network.named_modules())
        for name, batches in inputs.items():
            if name not in parts:
                raise InputError(f"inputs names {name!r}, which is not a part of the generator; pass a list of batches")
            yield from _calls_on(parts[name], batches)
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


def _set_modes(generator: nn.Module, training: list[nn.Module]) -> None:
    """Put these modules in training mode, and all others in eval mode."""
    generator.eval()
    for module in training:
        module.training = True


def _has_dropout(module: nn.Module) -> bool:
    """Whether the module is a dropout layer, or its `forward` names that function. It is not called."""
    if "Dropout" in type(module).__name__:
        return bool(getattr(module, "p", True))
    code = getattr(module.forward, "__code__", None)
    if code is None:
        return False
    for name in code.co_names:
        # `self.dropout` may be a layer, which is judged by itself, or a probability of 0.
        attribute = getattr(module, name, True)
        if name.startswith("dropout") and not isinstance(attribute, nn.Module) and attribute:
            return True
    return False


def _calibrating(generator: nn.Module, seed: int) -> ExitStack:
    """A block with the same random numbers and precision wherever the snapshot is taken, and nothing compiled."""
    device = next(generator.parameters()).device
    stack = ExitStack()
    stack.enter_context(reseeded(derived_seed(seed, "calibration noise"), device))
    stack.enter_context(full_float32(device))
    if _torch_private.is_compiler_loaded() and not torch.compiler.is_compiling():
        stack.enter_context(torch.compiler.set_stance("force_eager"))
    return stack


def _has_noise_only_in_training(
    generator: nn.Module, training: list[nn.Module], call: Call, original: nn.Module | None
) -> bool:
    """Call the generator in both modes, and see whether it uses up the same random numbers."""
    device = next(generator.parameters()).device
    buffers = {name: buffer.clone() for name, buffer in generator.named_buffers()}
    states = []
    for modules in ([], training):
        _set_modes(generator, modules)
        with reseeded(0, device), _WatchForOriginal(original):
            call()
            states.append(random_state(device))
    for name, buffer in generator.named_buffers():
        buffer.copy_(buffers[name])
    in_eval_mode, in_training_mode = states
    return not torch.equal(in_eval_mode, in_training_mode)


def _warn_of_lost_noise() -> None:
    warnings.warn(
        "the generator has dropout or other noise that is on in training and off in a snapshot, which is what "
        "is scored and exported. If it gives the samples their variety, set keep_dropout = True on the "
        "generator; if not, set keep_dropout = False.",
        FogdaWarning,
        stacklevel=1,
    )


class _WatchForOriginal(TorchFunctionMode):
    """Warns if a copy computes with its original's parameters, as it does through a global variable."""

    def __init__(self, original: nn.Module | None) -> None:
        super().__init__()
        named = original.named_parameters() if original is not None else ()
        self._names = {id(param): name for name, param in named if param.requires_grad}

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        for value in (*args, *kwargs.values()):
            if id(value) in self._names:
                warnings.warn(
                    f"a snapshot computes with the live generator's {self._names[id(value)]}, and not with its own "
                    "copy; let the generator reach its layers through self",
                    FogdaWarning,
                    stacklevel=1,
                )
        return function(*args, **kwargs)

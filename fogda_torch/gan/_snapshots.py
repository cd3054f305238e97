"""From a copy of the generator to a snapshot: other weights, statistics that fit them, and eval mode."""

import inspect
import itertools
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from fogda_torch._common.checks import InputError
from fogda_torch._common.devices import full_float32
from fogda_torch._common.seeding import derived, random_state, reseeded
from fogda_torch.gan._copies import is_built_in, uncompiled_name

# One call's arguments: a tensor, a list or tuple of positional ones, or a dict of named ones.
Arguments = Tensor | list[Any] | tuple[Any, ...] | Mapping[str, Any]
# Batches for a generator. For a ModuleDict, batches by the name of the part that takes them.
Inputs = Tensor | Iterable[Arguments] | Mapping[str, Tensor | Iterable[Arguments]]

# The attribute in which a snapshot remembers what was training, so that it can be trained again.
_TRAINED_AS = "_fogda_trained_as"
# The vectors of torch's two spectral norms, which settle within a few passes.
_POWER_ITERATES = ("._u", "._v", "weight_u", "weight_v")


@torch.no_grad()
def prepare(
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
        kind: the name of the `weights`.
        inputs: those from which the statistics are taken. With `None` they stay those of training.
        original: the live generator, if this is a copy of one.
        constants: the buffers that are known not to be statistics.
    """
    vars(generator)[_TRAINED_AS] = {
        "parameters": [name for name, param in generator.named_parameters() if param.requires_grad],
        "modules": [name for name, module in generator.named_modules() if module.training],
    }
    given = {uncompiled_name(name): value for name, value in weights.items()}
    for name, param in generator.requires_grad_(False).named_parameters():
        param.copy_(given[uncompiled_name(name)].to(param.dtype))
        param.grad = None

    # What the user had in eval mode during training is frozen, and stays as it is.
    training = [module for module in generator.modules() if module.training]
    keep_dropout = getattr(generator, "keep_dropout", False if is_built_in(generator) else None)
    statistics = [name for name in _float_buffers(generator, training) if name not in constants]

    if inputs is None:
        has_noise = any(map(_has_dropout, training))
        stale = statistics
    else:
        calls = _calls(generator, inputs)
        first = next(calls, None)
        if first is None:
            raise InputError("inputs holds no batch; if it is an iterator that has been used up, pass a list")
        with _calibrating(generator, seed):
            has_noise = keep_dropout is None and _draws_noise_only_in_training(generator, training, first, original)
        _set_modes(generator, training if keep_dropout else _owners(generator, statistics))
        with _calibrating(generator, seed):
            fresh, stale = _learn_statistics(generator, statistics, itertools.chain([first], calls), kind == "last")
        statistics = fresh + stale

    learners = _owners(generator, statistics)
    _set_modes(generator, [module for module in training if keep_dropout and module not in learners])

    if has_noise and keep_dropout is None:
        warnings.warn(
            "the generator has dropout or other noise that is on in training and off in a snapshot, which is what "
            "is scored and exported. If it gives the samples their variety, set keep_dropout = True on the "
            "generator; if not, set keep_dropout = False.",
            stacklevel=1,
        )
    if stale and kind != "last":
        _warn_of_stale_statistics(kind, stale[0], had_inputs=inputs is not None)


def is_snapshot(value: object) -> bool:
    return isinstance(value, nn.Module) and _TRAINED_AS in vars(value)


def thaw(player: nn.Module) -> None:
    """Let a player that is frozen only because it is a snapshot train as its original did."""
    if any(param.requires_grad for param in player.parameters()):
        return
    for snapshot in filter(is_snapshot, list(player.modules())):
        trained_as = vars(snapshot).pop(_TRAINED_AS)
        for name, param in snapshot.named_parameters():
            param.requires_grad_(name in trained_as["parameters"])
        for name, module in snapshot.named_modules():
            module.training = name in trained_as["modules"]


def _set_modes(generator: nn.Module, training: list[nn.Module]) -> None:
    generator.eval()
    for module in training:
        module.training = True


def _float_buffers(generator: nn.Module, modules: list[nn.Module]) -> list[str]:
    """The names of these modules' own buffers that may be statistics."""
    saved = generator.state_dict().keys()
    names = [name for name, buffer in generator.named_buffers() if buffer.is_floating_point() and name in saved]
    return [name for name, owner in zip(names, _owners(generator, names)) if owner in modules]


def _owners(generator: nn.Module, buffers: list[str]) -> list[nn.Module]:
    return [generator.get_submodule(name.rpartition(".")[0]) for name in buffers]


def _has_dropout(module: nn.Module) -> bool:
    """As far as that shows without calling it: it is a dropout layer, or its `forward` names the function."""
    if "Dropout" in type(module).__name__:
        return bool(getattr(module, "p", True))
    code = getattr(module.forward, "__code__", None)
    for name in code.co_names if code else ():
        attribute = getattr(module, name, True)
        if name.startswith("dropout") and not isinstance(attribute, nn.Module) and attribute:
            return True
    return False


def _calls(network: nn.Module, inputs: Inputs) -> Iterator[Callable[[], object]]:
    """The network's call on each batch, with the batch where the network is."""
    if isinstance(inputs, Mapping):
        parts = dict(network.named_modules())
        for name, batches in inputs.items():
            if name not in parts:
                raise InputError(f"inputs names {name!r}, which is no part of the generator; pass a list of batches")
            yield from _calls(parts[name], batches)
        return
    if isinstance(network, nn.ModuleDict | nn.ModuleList) and type(network).forward is nn.Module.forward:
        raise InputError("the generator has several parts, so inputs must be a dict from a part's name to its batches")

    like = next(network.parameters())
    for batch in [inputs] if isinstance(inputs, Tensor) else inputs:
        if isinstance(batch, Mapping):
            yield partial(network, **{name: _moved(value, like) for name, value in batch.items()})
        elif isinstance(batch, list | tuple):
            yield partial(network, *(_moved(value, like) for value in batch))
        else:
            yield partial(network, _moved(batch, like))


def _moved(value: Any, like: Tensor) -> Any:
    if not isinstance(value, Tensor):
        return value
    value = value.to(like.device)
    return value.to(like.dtype) if value.is_floating_point() else value


def _calibrating(generator: nn.Module, seed: int) -> ExitStack:
    """The same random numbers and precision wherever the snapshot is taken, and nothing compiled."""
    device = next(generator.parameters()).device
    stack = ExitStack()
    stack.enter_context(reseeded(derived(seed, "calibration noise"), device))
    stack.enter_context(full_float32(device))
    if "torch._dynamo" in sys.modules and not torch.compiler.is_compiling():
        stack.enter_context(torch.compiler.set_stance("force_eager"))
    return stack


def _draws_noise_only_in_training(
    generator: nn.Module, training: list[nn.Module], call: Callable[[], object], original: nn.Module | None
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
    return not torch.equal(*states)


def _learn_statistics(
    generator: nn.Module, buffers: list[str], calls: Iterable[Callable[[], object]], are_current: bool
) -> tuple[list[str], list[str]]:
    """Make the calls. Returns the buffers that are now fresh, and those that are still, in part, from training.

    Args:
        are_current: whether the statistics of training belong to these weights already.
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
        if mode.has_learnt(buffer) or name.endswith(_POWER_ITERATES):
            fresh.append(name)
            continue
        has_changed = not torch.equal(buffer, before[name])
        was_not_reached = name.endswith("running_mean")
        if has_changed or was_not_reached:
            stale.append(name)
        if are_current:
            buffer.copy_(before[name])
    return fresh, stale


def _warn_of_stale_statistics(kind: str, name: str, had_inputs: bool) -> None:
    if had_inputs:
        message = (
            f"the buffer {name} could not be learnt anew, so in the {kind} snapshot its statistics are still, in "
            "part, those of the last weights. They are learnt anew for every layer that the inputs reach and that "
            "calls torch's batch_norm or instance_norm."
        )
    else:
        message = (
            f"the {kind} snapshot keeps the statistics of training in buffers such as {name}, and they fit the last "
            "weights; to have them computed for its own, pass snapshot(inputs=...) or define snapshot_inputs()"
        )
    warnings.warn(message, stacklevel=1)


class _FreshStatistics(TorchFunctionMode):
    """Inside the block, a running mean and variance become the plain mean over the calls, whatever they held.

    It acts on the two functions and not on torch's layers, so a hand-written layer that calls them is covered.
    """

    def __init__(self) -> None:
        super().__init__()
        self._calls: Counter[int] = Counter()  # by the address of a buffer

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function not in (F.batch_norm, F.instance_norm):
            return function(*args, **(kwargs or {}))
        call = inspect.signature(function).bind(*args, **(kwargs or {}))
        call.apply_defaults()
        given = call.arguments
        if given["running_mean"] is not None and given.get("training", given.get("use_input_stats")):
            self._calls.update([given["running_mean"].data_ptr(), given["running_var"].data_ptr()])
            given["momentum"] = 1 / self._calls[given["running_mean"].data_ptr()]
        return function(**given)

    def has_learnt(self, buffer: Tensor) -> bool:
        return buffer.data_ptr() in self._calls


class _WatchForOriginal(TorchFunctionMode):
    """Warns if a copy computes with its original's parameters, as it does through a global variable."""

    def __init__(self, original: nn.Module | None) -> None:
        super().__init__()
        named = original.named_parameters() if original is not None else ()
        self._names = {id(param): name for name, param in named if param.requires_grad}

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for value in (*args, *(kwargs or {}).values()):
            if id(value) in self._names:
                warnings.warn(
                    f"a snapshot computes with the live generator's {self._names[id(value)]}, and not with its own "
                    "copy; let the generator reach its layers through self",
                    stacklevel=1,
                )
        return function(*args, **(kwargs or {}))

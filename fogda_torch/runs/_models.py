"""The networks that `model.*` describes: built, tried out, and filled from an earlier run."""

import inspect
import os
import pkgutil
import sys
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from fogda_torch._checks import InputError
from fogda_torch._memory import blaming, require
from fogda_torch._random import CPU, reseeded
from fogda_torch.gan._dcgan import DCDiscriminator, DCGenerator
from fogda_torch.gan._networks import Discriminator, Generator
from fogda_torch.gan._objective import called, described, one_score_each
from fogda_torch.runs._settings import Settings, flattened

_RESNET = {"generator": Generator, "discriminator": Discriminator}
# Any other name, such as that of a user's file of widths, is the paper's pair.
MODELS: dict[str, Mapping[str, Callable[..., nn.Module]]] = {
    "dcgan": {"generator": DCGenerator, "discriminator": DCDiscriminator},
}
_WIDTHS = {"generator": "g_width", "discriminator": "d_width"}
# Bytes, with gradients and optimizer state, that every built-in network takes for each squared unit of width.
_BYTES = 1500


def build(settings: Settings, player: str, num_classes: int) -> nn.Module:
    """For a custom model this imports the user's class, so the caller must know that it is allowed to."""
    model = settings.model
    sizes = {"latent_dim": model.latent_dim, "image_size": settings.data.size, "num_classes": num_classes}
    if model.name == "custom":
        return _users_network(f"model.{player}", getattr(model, player), sizes)
    kind, width = MODELS.get(model.name, _RESNET)[player], getattr(model, _WIDTHS[player])
    require(_BYTES * width**2, f"a {player} of width {width:,}", f"model.{_WIDTHS[player]}")
    require(64 * width * model.latent_dim, f"a latent size of {model.latent_dim:,}", "model.latent_dim")
    with blaming(f"model.{_WIDTHS[player]}"), CPU:
        return kind(width=width, **_accepted(kind, sizes))


def new_pair(settings: Settings, num_classes: int) -> tuple[nn.Module, nn.Module]:
    with reseeded(settings.seed):
        generator, discriminator = (build(settings, player, num_classes) for player in _WIDTHS)
        if settings.model.name == "custom":
            _try_out(generator, discriminator, settings, num_classes)
    return generator, discriminator


def load_weights(network: nn.Module, weights: Mapping[str, Tensor], what: str, fix: str) -> None:
    """`load_state_dict`, with one line for the first thing that does not fit."""
    ours, theirs = ({k: tuple(getattr(v, "shape", ())) for k, v in s.items()} for s in (network.state_dict(), weights))
    for key in (key for key in {**ours, **theirs} if ours.get(key) != theirs.get(key)):
        there, here = (f"of shape {side[key]}" if key in side else "absent" for side in (theirs, ours))
        raise InputError(f"{what} does not fit: {key} is {there} there and {here} here; {fix}")
    network.load_state_dict(weights)


def _users_network(key: str, node: Mapping[str, Any], sizes: dict[str, int]) -> nn.Module:
    target, arguments = str(node["_target_"]), {name: value for name, value in node.items() if name != "_target_"}
    for name in (name for name in flattened(arguments) if name.endswith(("_target_", "_partial_"))):
        raise InputError(f"{key}.{name} is not supported: a network is given plain values; build its parts inside it")
    # An installed command, unlike `python script.py`, does not look in the working folder.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        kind = pkgutil.resolve_name(target)
    except Exception as error:  # the user's module may fail in any way
        raise InputError(
            f"{key}._target_={target} cannot be imported ({_told(error)}); write it as module.Class, with the "
            "module in the working folder or on PYTHONPATH"
        ) from None
    if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
        raise InputError(f"{key}._target_={target} must be a subclass of torch.nn.Module")
    arguments = _accepted(kind, sizes) | arguments
    try:
        with CPU:
            network = kind(**arguments)
    except Exception as error:
        given = ", ".join(f"{name}={value!r}" for name, value in arguments.items())
        raise InputError(f"{target}({given}) failed ({_told(error)}); check the keys under {key}") from None
    if next(network.parameters(), None) is None:
        raise InputError(f"{target} has no parameters, so there is nothing to train")
    return network


def _accepted(kind: Callable[..., nn.Module], sizes: dict[str, int]) -> dict[str, int]:
    names = inspect.signature(kind).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in names.values()) and kind.__init__ is not nn.Module.__init__
    return {name: value for name, value in sizes.items() if takes_any or name in names}


@torch.no_grad()
def _try_out(generator: nn.Module, discriminator: nn.Module, settings: Settings, num_classes: int) -> None:
    """In eval mode, so that no statistics change. It also gives lazy layers their shapes."""

    def output(player: str, network: nn.Module, x: Tensor) -> Any:
        modes = {module: module.training for module in network.modules()}
        try:
            return called(network.eval(), x, torch.tensor([0, num_classes - 1], device=CPU) if num_classes else None)
        except Exception as error:
            given = f"shape {tuple(x.shape)}" + (" and labels" if num_classes else ", without labels")
            raise InputError(f"the {player} fails on an input of {given} ({_told(error)})") from None
        finally:
            for module, training in modes.items():
                module.training = training

    shape = (2, 3, settings.data.size, settings.data.size)
    fake = output("generator", generator, torch.randn(2, settings.model.latent_dim, device=CPU))
    if not isinstance(fake, Tensor) or fake.shape != shape:
        raise InputError(
            f"the generator returns {described(fake)} for 2 latents; with data.size={shape[2]} it must return {shape}"
        )
    one_score_each(output("discriminator", discriminator, fake), 2)


def _told(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())}"

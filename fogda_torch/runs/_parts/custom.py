"""A user's own networks, as `model=custom` names them: imported, built and tried out."""

import inspect
import os
import pkgutil
import sys
import sysconfig
import traceback
from collections.abc import Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

import fogda_torch
from fogda_torch._common.checks import InputError
from fogda_torch._common.seeding import CPU
from fogda_torch.gan.internal import (
    LOSSES,
    ScoreWatch,
    called,
    check_reach,
    checked_scores,
    described,
    latent_shape,
    scales,
)
from fogda_torch.runs._settings.schema import Settings, flattened


def users_network(key: str, node: Mapping[str, Any], sizes: dict[str, Any]) -> nn.Module:
    """This imports the user's class, so the caller must know that it is allowed to."""
    target = str(node["_target_"])
    given = {name: value for name, value in node.items() if name != "_target_"}
    for name in flattened(given):
        if name.endswith(("_target_", "_partial_")):
            raise InputError(
                f"{key}.{name} is not supported: a network is given plain values; build its parts inside it"
            )

    kind = _imported(key, target)
    offers = _sizes_to_offer(kind, sizes)
    for offer in offers:
        arguments = deepcopy(offer | given)
        try:
            with CPU:
                network = kind(**arguments)
            break
        except Exception as error:  # the user's class may fail in any way
            if isinstance(error, TypeError) and offer is not offers[-1]:
                continue
            written = ", ".join(f"{name}={value!r}" for name, value in (offer | given).items())
            raise InputError(f"{target}({written}) failed ({_told(error)}); check the keys under {key}") from error
    if next(network.parameters(), None) is None:
        raise InputError(f"{target} has no parameters, so there is nothing to train")
    return network


def _imported(key: str, target: str) -> type[nn.Module]:
    # An installed command, unlike `python script.py`, does not look in the working folder.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        kind = pkgutil.resolve_name(target)
    except Exception as error:  # the user's module may fail in any way
        raise InputError(
            f"{key}._target_={target} cannot be imported ({_told(error)}); write it as module.Class, with the "
            "module in the working folder or on PYTHONPATH"
        ) from error
    if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
        raise InputError(f"{key}._target_={target} must be a subclass of torch.nn.Module")
    return kind


def _sizes_to_offer(kind: type[nn.Module], sizes: dict[str, Any]) -> list[dict[str, Any]]:
    """The sets of sizes to try in turn. A class may read its **kwargs itself, or hand them to its base."""
    own = inspect.signature(kind).parameters
    named_by_class = {name: value for name, value in sizes.items() if name in own}
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in own.values())
    if not takes_any or kind.__init__ is nn.Module.__init__:
        return [named_by_class]
    inherited = {
        name for base in kind.__mro__ for name in inspect.signature(vars(base).get("__init__", kind)).parameters
    }
    named_by_bases = {name: value for name, value in sizes.items() if name in inherited}
    return [sizes, named_by_bases, named_by_class]


def try_out(generator: nn.Module, discriminator: nn.Module, settings: Settings, classes: int, count: int) -> None:
    """Run both on `count` samples, in eval mode so that no statistics change. Lazy layers get their shapes."""
    # Two inputs are repeated, so that the random weights of lazy layers do not depend on the batch's size.
    rows = torch.arange(count, device=CPU) % 2
    latents = torch.randn(2, *latent_shape(settings.model.latent_dim), device=CPU)[rows]
    labels = rows * (classes - 1) if classes else None
    shape = (count, 3, settings.data.size, settings.data.size)

    fake = _output("generator", generator, latents, labels)
    if not isinstance(fake, Tensor) or fake.shape != shape:
        raise InputError(
            f"the generator returns {described(fake)} for {count} latents; with data.size={settings.data.size} it "
            f"must return {shape}"
        )
    check_reach(fake, settings.black_and_white)
    fake = fake.detach()  # which frees the generator's graph
    scores = checked_scores(_output("discriminator", discriminator, fake, labels), count)
    ScoreWatch(LOSSES[settings.loss.name].takes).see(scales(scores))


def _output(player: str, network: nn.Module, x: Tensor, labels: Tensor | None) -> Any:
    """With autograd's graph, which shows the last activation, but without the tensors that it would save."""
    modes = {module: module.training for module in network.modules()}
    try:
        with torch.autograd.graph.saved_tensors_hooks(lambda tensor: None, lambda nothing: nothing):
            return called(network.eval(), x, labels)
    except Exception as error:
        given = f"shape {tuple(x.shape)}" + (", without labels" if labels is None else " and labels")
        raise InputError(f"the {player} fails on an input of {given} ({_told(error)})") from error
    finally:
        for module, training in modes.items():
            module.training = training


def _told(error: Exception) -> str:
    """The error on one line, with the user's own line that it came through."""
    text = f"{type(error).__name__}: {' '.join(str(error).split())}"
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not _is_library(frame.filename)]
    # The user's classes may be installed too, but a frame outside the installed packages is the better guess.
    own = [frame for frame in frames if "site-packages" not in Path(frame.filename).parts] or frames
    return f"{text}, at {own[-1].filename}, line {own[-1].lineno}" if own else text


def _is_library(filename: str) -> bool:
    file = Path(filename)
    packages = (Path(torch.__file__).parent, Path(fogda_torch.__file__).parent)
    is_standard = file.is_relative_to(sysconfig.get_path("stdlib")) and "site-packages" not in file.parts
    return filename.startswith("<") or is_standard or any(map(file.is_relative_to, packages))

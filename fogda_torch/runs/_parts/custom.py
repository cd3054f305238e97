"""A user's own networks, as `model=custom` names them: imported and built."""

import inspect
import os
import pkgutil
import sys
from collections.abc import Mapping
from copy import deepcopy
from typing import Any

from torch import nn

from fogda_torch._common.checks import InputError
from fogda_torch._common.seeding import CPU
from fogda_torch.runs._parts.user_errors import summary_of
from fogda_torch.runs._settings.schema import flattened


def users_network(key: str, group: Mapping[str, Any], sizes: dict[str, Any]) -> nn.Module:
    """Import a user's class and build it. Importing runs its code, so the caller must know that this is allowed.

    Args:
        key: `model.generator` or `model.discriminator`.
        group: the settings under that key: the class's name as `_target_`, and arguments for it.
        sizes: further arguments, such as `latent_dim`, of which the class gets those that it takes.
    """
    target = str(group["_target_"])
    given = {name: value for name, value in group.items() if name != "_target_"}
    _check_plain_values(key, given)
    network_class = _imported_class(key, target)

    attempts = [offer | given for offer in _sizes_to_offer(network_class, sizes)]
    for arguments in attempts:
        own_copy = deepcopy(arguments)
        try:
            with CPU:
                network = network_class(**own_copy)
            break
        except Exception as error:  # the user's class may fail in any way
            is_last_attempt = arguments is attempts[-1]
            if isinstance(error, TypeError) and not is_last_attempt:
                continue  # it may have been offered a size that it does not take
            written = ", ".join(f"{name}={value!r}" for name, value in arguments.items())
            raise InputError(f"{target}({written}) failed ({summary_of(error)}); check the keys under {key}") from error

    if not list(network.parameters()):
        raise InputError(f"{target} has no parameters, so there is nothing to train")
    return network


def _check_plain_values(key: str, arguments: Mapping[str, Any]) -> None:
    """Refuse arguments that ask, in Hydra's manner, for further objects to be built."""
    for name in flattened(arguments):
        if name.endswith(("_target_", "_partial_")):
            raise InputError(
                f"{key}.{name} is not supported: a network is given plain values; build its parts inside it"
            )


def _imported_class(key: str, target: str) -> type[nn.Module]:
    # An installed command, unlike `python script.py`, does not look in the working folder.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        found = pkgutil.resolve_name(target)
    except Exception as error:  # the user's module may fail in any way
        raise InputError(
            f"{key}._target_={target} cannot be imported ({summary_of(error)}); write it as module.Class, with the "
            "module in the working folder or on PYTHONPATH"
        ) from error
    if not (isinstance(found, type) and issubclass(found, nn.Module)):
        raise InputError(f"{key}._target_={target} must be a subclass of torch.nn.Module")
    return found


def _sizes_to_offer(network_class: type[nn.Module], sizes: dict[str, Any]) -> list[dict[str, Any]]:
    """The sets of sizes to try in turn. A class may read its **kwargs itself, or hand them to its base."""
    parameters = inspect.signature(network_class).parameters
    named_by_class = {name: value for name, value in sizes.items() if name in parameters}
    has_kwargs = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    # `nn.Module.__init__` has **kwargs only to refuse them.
    if not has_kwargs or network_class.__init__ is nn.Module.__init__:
        return [named_by_class]

    inherited: set[str] = set()
    for base in network_class.__mro__:
        constructor = vars(base).get("__init__", network_class)
        inherited.update(inspect.signature(constructor).parameters)
    named_by_bases = {name: value for name, value in sizes.items() if name in inherited}
    return [sizes, named_by_bases, named_by_class]

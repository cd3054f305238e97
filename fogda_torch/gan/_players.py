"""The two players' parameters: which of them train, and their gradients."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from numbers import Real

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from fogda_torch._common.checks import InputError
from fogda_torch.gan._scores import described, widened

PLAYERS = ("generator", "discriminator")
OPPONENT = {"generator": "discriminator", "discriminator": "generator"}

# What a player's loss method returns: one scalar, or named ones to be summed.
Terms = Tensor | Mapping[str, Tensor | float]


def as_player(player: str, network: object) -> nn.Module:
    if not isinstance(network, nn.Module):
        raise InputError(
            f"the {player} must be a torch.nn.Module, or a ModuleDict of several; got {described(network)}"
        )
    return network


def trainable(network: nn.Module) -> list[Tensor]:
    return [param for param in network.parameters() if param.requires_grad]


def check_players(module: nn.Module) -> None:
    """Every trainable parameter of the module must belong to exactly one player."""
    if any(map(nn.parameter.is_lazy, module.get_submodule("generator").parameters())):
        raise InputError("the generator has lazy layers; call it on one batch first, which gives them their shapes")
    owned = {player: set(trainable(getattr(module, player))) for player in PLAYERS}
    for name, param in module.named_parameters():
        owners = sum(param in params for params in owned.values())
        if owners == 2:
            raise InputError(
                f"{name} is shared by both players, whose losses would pull it in opposite directions; give each "
                "its own copy, let one hold it and the other call it through a function, or freeze it"
            )
        if owners == 0 and param.requires_grad:
            warnings.warn(
                f"{name} belongs to neither player, so it is never trained; make it a part of one, as in a "
                "ModuleDict, or freeze it with requires_grad_(False)",
                stacklevel=1,
            )
            return


def check_optimizers(module: nn.Module, optimizers: list[Optimizer]) -> None:
    """A subclass may make its own. In the wrong order they would step without gradients, and nothing would move."""
    held = [{param for group in optimizer.param_groups for param in group["params"]} for optimizer in optimizers]
    are_in_order = len(held) >= 2 and all(
        params.intersection(getattr(module, player).parameters())
        and not params.intersection(trainable(getattr(module, OPPONENT[player])))
        for player, params in zip(PLAYERS, held)
    )
    if not are_in_order:
        raise InputError("configure_optimizers must return the generator's optimizer, and then the discriminator's")


@contextmanager
def frozen(network: nn.Module, but: list[Tensor]) -> Iterator[None]:
    spared = set(but)
    params = [param for param in trainable(network) if param not in spared]
    for param in params:
        param.requires_grad_(False)
    try:
        yield
    finally:
        for param in params:
            param.requires_grad_(True)


def summed(player: str, terms: Terms, device: torch.device) -> tuple[Tensor, dict[str, Tensor]]:
    """The player's loss, and its named terms if it has any."""
    if not isinstance(terms, Mapping):
        loss = _scalar(terms, f"{player}_loss")
        named = {}
    else:
        named = {name: _term(player, name, term, device) for name, term in terms.items()}
        loss = torch.stack(list(named.values())).sum() if named else torch.zeros((), device=device)
    if not loss.requires_grad:
        raise no_gradient(player)
    for name, term in named.items():
        if not term.requires_grad and isinstance(terms[name], Tensor):  # type: ignore[index]
            warnings.warn(
                f"the term {name} of {player}_loss gives the {player} no gradient; look for a detach() or no_grad "
                "on its way. Beside others, a term that is switched off can be the number 0.",
                stacklevel=1,
            )
    return loss, named


def no_gradient(player: str) -> InputError:
    return InputError(
        f"{player}_loss gives the {player} no gradient; it must depend on self.{player}, with no detach(), "
        "item() or no_grad on the way. To let a player rest for a while, multiply its loss by 0."
    )


def _term(player: str, name: str, term: object, device: torch.device) -> Tensor:
    if isinstance(term, Real):
        return torch.full((), float(term), device=device)
    return _scalar(term, f"the term {name} of {player}_loss").to(device)


def _scalar(value: object, what: str) -> Tensor:
    if not isinstance(value, Tensor):
        raise InputError(f"{what} must be a scalar tensor, or a dict of named ones; got {described(value)}")
    if value.numel() != 1:
        raise InputError(f"{what} must be a scalar, and has {described(value)}; take its mean()")
    return widened(value.reshape(()))


def clip_gradients(params: list[Tensor], largest_norm: float, scaler: torch.amp.GradScaler | None) -> None:
    """With float16's `scaler`, the gradients still carry its factor, and their true norm is the one to limit."""
    norm = nn.utils.get_total_norm([param.grad for param in params if param.grad is not None])
    if scaler is not None:
        norm = norm / scaler.scale(torch.ones_like(norm))
    nn.utils.clip_grads_with_norm_(params, largest_norm, norm)

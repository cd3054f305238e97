"""The two players: which of their parameters train, and their losses, gradients and rates."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from numbers import Real

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from fogda_torch._common.checks import FogdaWarning, InputError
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
        owners = [player for player in PLAYERS if param in owned[player]]
        if len(owners) > 1:
            raise InputError(
                f"{name} is shared by both players, whose losses would pull it in opposite directions; give each "
                "its own copy, let one hold it and the other call it through a function, or freeze it"
            )
        if not owners and param.requires_grad:
            warnings.warn(
                f"{name} belongs to neither player, so it is never trained; make it a part of one, as in a "
                "ModuleDict, or freeze it with requires_grad_(False)",
                FogdaWarning,
                stacklevel=1,
            )
            return


def check_optimizers(module: nn.Module, optimizers: list[Optimizer]) -> None:
    """Refuse optimizers that are not the generator's and then the discriminator's.

    A subclass may make its own. In the wrong order they would step without gradients, and nothing would move.
    """
    fitting = [_is_optimizer_of(module, player, optimizer) for player, optimizer in zip(PLAYERS, optimizers)]
    if len(fitting) < len(PLAYERS) or not all(fitting):
        raise InputError("configure_optimizers must return the generator's optimizer, and then the discriminator's")


def _is_optimizer_of(module: nn.Module, player: str, optimizer: Optimizer) -> bool:
    """Whether it holds a parameter of this player, and none that the opponent trains."""
    held: set[Tensor] = set()
    for group in optimizer.param_groups:
        held.update(group["params"])
    own = getattr(module, player).parameters()
    opponents = trainable(getattr(module, OPPONENT[player]))
    return not held.isdisjoint(own) and held.isdisjoint(opponents)


@contextmanager
def frozen(network: nn.Module, but: list[Tensor]) -> Iterator[None]:
    """Inside the block, the network's parameters get no gradient, except those in `but`."""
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
        if not term.requires_grad and isinstance(terms[name], Tensor):  # type: ignore[index, unused-ignore]
            warnings.warn(
                f"the term {name} of {player}_loss gives the {player} no gradient; look for a detach() or no_grad "
                "on its way. Beside others, a term that is switched off can be the number 0.",
                FogdaWarning,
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
    """Limit the gradients' true norm. With float16's `scaler` they still carry its factor."""
    grads = [param.grad for param in params if param.grad is not None]
    norm = nn.utils.get_total_norm(grads)
    if scaler is not None:
        norm = norm / scaler.scale(torch.ones_like(norm))
    nn.utils.clip_grads_with_norm_(params, largest_norm, norm)


def scale_rates(optimizer: Optimizer, factor: float) -> None:
    """Set each group's rate to `factor` times its initial one. A rate that is a tensor is changed in place."""
    for group in optimizer.param_groups:
        if isinstance(group["lr"], Tensor):
            initial = group.setdefault("initial_lr", group["lr"].clone())
            group["lr"].copy_(factor * initial)
        else:
            initial = group.setdefault("initial_lr", group["lr"])
            group["lr"] = factor * initial

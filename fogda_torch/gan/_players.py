"""The two players: their parameters, optimizers, losses and gradients, and the checks on what a subclass gives."""

import ast
import functools
import inspect
import textwrap
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from fogda_torch._common.checks import FogdaWarning, InputError
from fogda_torch.gan._scores import described, upcast
from fogda_torch.optim import ExtraAdam

PLAYERS = ("generator", "discriminator")

# What a player's loss method returns: one scalar, or named ones to be summed.
Terms = Tensor | Mapping[str, Tensor | float]


@dataclass(eq=False)
class Player:
    """One of the two networks, with what trains it.

    Attributes:
        name: `generator` or `discriminator`.
        network: the network.
        optimizer: its optimizer.
        clip: the largest norm of its gradient, or `None`.
        unoptimized: the module's parameters that are in neither player's optimizer.
    """

    name: str
    network: nn.Module
    optimizer: Optimizer
    clip: float | None
    unoptimized: Sequence[Tensor]

    @property
    def is_extragradient(self) -> bool:
        return isinstance(self.optimizer, ExtraAdam)

    def params(self) -> list[Tensor]:
        """The network's trainable parameters, and any others that a subclass has put into the optimizer."""
        params = dict.fromkeys([*self.network.parameters(), *params_in(self.optimizer)])
        return [param for param in params if param.requires_grad]

    def zero_grad(self) -> None:
        self.optimizer.zero_grad()
        # The gradients of parameters outside the optimizer would add up from step to step, and count in `clip`'s norm.
        for param in (*self.network.parameters(), *self.unoptimized):
            param.grad = None

    def clip_gradients(self, scaler: torch.amp.GradScaler | None) -> None:
        """Limit the true norm of the network's gradient. With a `scaler`, the gradients still carry the loss scale."""
        if self.clip is None:
            return
        params = trainable(self.network)
        norm = nn.utils.get_total_norm([param.grad for param in params if param.grad is not None])
        if scaler is not None:
            norm = norm / scaler.scale(torch.ones_like(norm))
        nn.utils.clip_grads_with_norm_(params, self.clip, norm)


def trainable(network: nn.Module) -> list[Tensor]:
    return [param for param in network.parameters() if param.requires_grad]


def params_in(*optimizers: Optimizer) -> list[Tensor]:
    return [param for optimizer in optimizers for group in optimizer.param_groups for param in group["params"]]


@contextmanager
def frozen(params: list[Tensor], but: list[Tensor]) -> Iterator[None]:
    """Inside the block these trainable parameters get no gradient, except those in `but`."""
    spared = set(but)
    params = [param for param in params if param not in spared]
    for param in params:
        param.requires_grad_(False)
    try:
        yield
    finally:
        for param in params:
            param.requires_grad_(True)


@contextmanager
def following_loss_scale(players: list[Player], scaler: torch.amp.GradScaler | None) -> Iterator[None]:
    """If the block changes the loss scale, change these players' scaled gradients by the same factor."""
    if scaler is None or not players:
        yield
        return
    grads = [param.grad for param in params_in(*(player.optimizer for player in players)) if param.grad is not None]
    # `scaler.get_scale()` would make the host wait for the device.
    one = torch.ones((), dtype=torch.float32, device=grads[0].device)
    before = scaler.scale(one)
    yield
    torch._foreach_mul_(grads, scaler.scale(one) / before)


def scale_lr(optimizer: Optimizer, factor: float) -> None:
    """Set each group's learning rate to `factor` times its `initial_lr`. One that is a tensor is changed in place."""
    for group in optimizer.param_groups:
        if isinstance(group["lr"], Tensor):
            initial = group.setdefault("initial_lr", group["lr"].clone())
            group["lr"].copy_(factor * initial)
        else:
            initial = group.setdefault("initial_lr", group["lr"])
            group["lr"] = factor * initial


# The module's arguments.


def as_player(player: str, network: object) -> nn.Module:
    if not isinstance(network, nn.Module):
        raise InputError(
            f"the {player} must be a torch.nn.Module, or a ModuleDict of several; got {described(network)}"
        )
    return network


def for_each_player(name: str, value: Any) -> list[Any]:
    """The generator's value and the discriminator's, from an argument that is one for both or a pair."""
    if isinstance(value, str) or not isinstance(value, Sequence):
        return [value, value]
    if len(value) != 2:
        raise InputError(f"{name} must be one for both players, or a pair with the generator's first; got {value!r}")
    return list(value)


def check_players(module: nn.Module) -> None:
    """Refuse a generator that has no shapes yet, and a parameter that both players would train."""
    if any(map(nn.parameter.is_lazy, module.get_submodule("generator").parameters())):
        raise InputError("the generator has lazy layers; call it on one batch first, which gives them their shapes")
    of_generator, of_discriminator = (set(trainable(getattr(module, player))) for player in PLAYERS)
    for name, param in module.named_parameters():
        if param in of_generator and param in of_discriminator:
            raise InputError(
                f"{name} is shared by both players, whose losses would pull it in opposite directions; give each "
                "its own copy, let one hold it and the other call it through a function, or freeze it"
            )


def check_optimizers(module: nn.Module, optimizers: list[Optimizer], lookahead: Optimizer | None, order: str) -> None:
    """Refuse optimizers that the loop would step wrongly, or not at all. A subclass may have made its own."""
    # In the wrong order they would step without gradients, and nothing would move.
    pairs = zip(PLAYERS, reversed(PLAYERS), optimizers)
    matches = [_is_optimizer_of(getattr(module, own), getattr(module, other), each) for own, other, each in pairs]
    if len(matches) < len(PLAYERS) or not all(matches):
        raise InputError("configure_optimizers must return the generator's optimizer, and then the discriminator's")
    if any(optimizer is not lookahead for optimizer in optimizers[2:]):
        raise InputError(
            f"configure_optimizers returned {len(optimizers)} optimizers, but the loop steps only one for each player; "
            "give a player's parts their own parameter groups in its optimizer, and pass lookahead as lookahead="
        )

    # Extragradient for both players is simultaneous by definition, which the default order gives way to.
    extragradients = sum(isinstance(optimizer, ExtraAdam) for optimizer in optimizers)
    if extragradients == 2 and order == "generator_first":
        raise InputError("with ExtraAdam both players step at once, so order='generator_first' cannot be used")
    if extragradients == 1 and order == "simultaneous":
        raise InputError("order='simultaneous' needs ExtraAdam for both players or for neither")


def _is_optimizer_of(network: nn.Module, opponent: nn.Module, optimizer: Optimizer) -> bool:
    """Whether it holds a parameter of this network, and none that the opponent trains."""
    held = set(params_in(optimizer))
    return not held.isdisjoint(network.parameters()) and held.isdisjoint(trainable(opponent))


def unoptimized_params(module: nn.Module, optimizers: list[Optimizer]) -> list[Tensor]:
    """The module's parameters that are in neither player's optimizer. It warns if one of them is not frozen."""
    held = set(params_in(*optimizers[:2]))
    left_out = {name: param for name, param in module.named_parameters() if param not in held}
    unfrozen = [name for name, param in left_out.items() if param.requires_grad]
    if unfrozen:
        warnings.warn(
            f"{unfrozen[0]} is in neither player's optimizer, so it is never trained; make it a part of a player, as "
            "in a ModuleDict, and of that player's optimizer, or freeze it with requires_grad_(False)",
            FogdaWarning,
            stacklevel=1,
        )
    return list(left_out.values())


# The two losses.


def losses_take_output(module: nn.Module) -> bool:
    """Whether the losses take the output of `shared_forward`.

    Their signatures decide, since a subclass whose losses need only the batch may use that name for a helper.
    """
    names = [f"{player}_loss" for player in PLAYERS]
    taking = [name for name in names if _requires_two_arguments(getattr(module, name))]
    if taking and not hasattr(module, "shared_forward"):
        raise InputError(
            f"{taking[0]} has a second argument, so {type(module).__name__} must define shared_forward(self, batch), "
            "whose output is passed there"
        )
    if taking and taking != names:
        raise InputError(f"only {taking[0]} takes the output of shared_forward; give both losses a second argument")
    return bool(taking)


def _requires_two_arguments(method: Callable[..., object]) -> bool:
    arguments = inspect.signature(method).parameters.values()
    positional = [each for each in arguments if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)]
    return sum(each.default is each.empty for each in positional) >= 2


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
                "in its computation. To switch one term off, make it the number 0.",
                FogdaWarning,
                stacklevel=1,
            )
    return loss, named


@functools.lru_cache(maxsize=8)
def check_has_return(player: str, loss: Callable[..., object]) -> None:
    """Refuse a loss that gives `None` because it has no `return`. Its player would silently never train."""
    try:
        source = ast.parse(textwrap.dedent(inspect.getsource(loss)))
    except (OSError, TypeError, SyntaxError):
        return  # as in a REPL, its source cannot be read
    is_function = isinstance(source.body[0], ast.FunctionDef)
    if is_function and not any(isinstance(node, ast.Return) for node in ast.walk(source)):
        raise InputError(f"{player}_loss has no return statement; return the loss, or `None` to skip a step")


def no_gradient(player: str) -> InputError:
    return InputError(
        f"{player}_loss gives the {player} no gradient; it must depend on self.{player}, with no detach(), "
        "item() or no_grad in between. To skip the player's step, return None."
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
    return upcast(value.reshape(()))

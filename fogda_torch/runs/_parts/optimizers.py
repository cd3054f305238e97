"""The optimizers that one player can use, by the name that `optimizer.player` gives."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch.optim import Optimizer

from fogda_torch._common.checks import one_of
from fogda_torch.optim import FOGDAVI, ExtraAdam, LookaheadMinmax, OptimisticAdam
from fogda_torch.runs._settings.schema import Settings

# Each is given `lr` and `betas` as well.
PLAYERS: dict[str, Callable[[Settings], Callable[..., Optimizer]]] = {
    "adam": lambda settings: torch.optim.Adam,
    "extra_adam": lambda settings: ExtraAdam,
    "optimistic_adam": lambda settings: OptimisticAdam,
    "fogda": lambda settings: partial(FOGDAVI, alpha=settings.alpha, n=settings.n),
}


def optimizer_arguments(settings: Settings) -> dict[str, Any]:
    """`GAN`'s `optimizer` and `lookahead`."""
    choice = settings.optimizer
    kind = PLAYERS[one_of("optimizer.player", choice.player, PLAYERS)](settings)
    players = [partial(kind, lr=lr, betas=tuple(choice.betas)) for lr in (settings.lr_g, settings.lr_d)]
    slow = partial(
        LookaheadMinmax, k=choice.lookahead_k, alpha=choice.lookahead_alpha, outer_k=choice.lookahead_outer_k
    )
    return {"optimizer": players, "lookahead": slow if choice.lookahead else None}

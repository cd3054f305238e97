"""The optimizers that one player can use, by the name that `optimizer.player` gives."""

from collections.abc import Callable
from functools import partial

import torch
from torch.optim import Optimizer

from fogda_torch._common.checks import one_of
from fogda_torch.optim import FOGDAVI, ExtraAdam, LookaheadMinmax, OptimisticAdam
from fogda_torch.runs._settings.schema import Settings

# Each entry takes the settings, and gives a class or function to be called with the parameters, `lr` and `betas`.
OPTIMIZERS: dict[str, Callable[[Settings], Callable[..., Optimizer]]] = {
    "adam": lambda settings: torch.optim.Adam,
    "extra_adam": lambda settings: ExtraAdam,
    "optimistic_adam": lambda settings: OptimisticAdam,
    "fogda": lambda settings: partial(FOGDAVI, alpha=settings.alpha, n=settings.n),
}


def player_optimizers(settings: Settings) -> list[Callable[..., Optimizer]]:
    """`GAN`'s argument `optimizer`: what makes the generator's optimizer, and what makes the discriminator's."""
    name = one_of("optimizer.player", settings.optimizer.player, OPTIMIZERS)
    make_optimizer = OPTIMIZERS[name](settings)
    betas = tuple(settings.optimizer.betas)
    return [
        partial(make_optimizer, lr=settings.lr_g, betas=betas),
        partial(make_optimizer, lr=settings.lr_d, betas=betas),
    ]


def lookahead(settings: Settings) -> Callable[..., Optimizer] | None:
    """`GAN`'s argument `lookahead`: what makes the lookahead over both players, if the run has one."""
    optimizer = settings.optimizer
    if not optimizer.lookahead:
        return None
    return partial(
        LookaheadMinmax, k=optimizer.lookahead_k, alpha=optimizer.lookahead_alpha, outer_k=optimizer.lookahead_outer_k
    )

"""fOGDA-VI (Sedlmayer, Nguyen and Boț, ICML 2023) for PyTorch."""

from typing import TYPE_CHECKING

from fogda_torch._common.lazy import exports

if TYPE_CHECKING:
    from fogda_torch._common.checks import FogdaWarning
    from fogda_torch.games import MatrixGame
    from fogda_torch.optim import FOGDAVI, ExtraAdam, LookaheadMinmax, OptimisticAdam
    from fogda_torch.vi import saddle, solve

__version__ = "0.8.0"

__all__ = ["FOGDAVI", "ExtraAdam", "FogdaWarning", "LookaheadMinmax", "MatrixGame", "OptimisticAdam", "saddle", "solve"]

__getattr__, __dir__ = exports(
    __name__,
    {
        **dict.fromkeys(("FOGDAVI", "ExtraAdam", "LookaheadMinmax", "OptimisticAdam"), ".optim"),
        **dict.fromkeys(("saddle", "solve"), ".vi"),
        "FogdaWarning": "._common.checks",
        "MatrixGame": ".games",
        **{name: f".{name}" for name in ("constraints", "games", "optim", "vi")},
    },
)

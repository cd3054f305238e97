"""Lightning, under the name that the program knows it by.

`lightning.pytorch` and `pytorch_lightning` are two copies of one code, and the Trainer of one refuses the classes of
the other. Ours derive from the one that was imported first, so every module of the package takes `pl` from here.
"""

import os
import sys
import warnings
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

from fogda_torch._common.checks import FogdaWarning, one_of

_MODULES = {"pytorch_lightning": "pytorch_lightning", "lightning": "lightning.pytorch"}
_VARIABLE = "FOGDA_LIGHTNING"


def _choice() -> str:
    """The package that the variable names, or else the one that is imported, or else the one that is installed."""
    if os.environ.get(_VARIABLE):
        return one_of(_VARIABLE, os.environ[_VARIABLE], _MODULES)
    for name, module in _MODULES.items():
        if sys.modules.get(module):
            return name
    if find_spec("lightning") and not find_spec("pytorch_lightning"):
        return "lightning"
    return "pytorch_lightning"


_CHOSEN = _choice()
if TYPE_CHECKING:
    import pytorch_lightning as pl
    import pytorch_lightning.plugins.environments as environments
else:
    pl = import_module(_MODULES[_CHOSEN])
    environments = import_module(f"{pl.__name__}.plugins.environments")

__all__ = ["environments", "pl", "warn_if_ambiguous"]


def warn_if_ambiguous() -> None:
    """Warn if the other package is imported too, since its Trainer would refuse our classes without saying why."""
    (other,) = _MODULES.keys() - {_CHOSEN}
    if sys.modules.get(_MODULES[other]) and not os.environ.get(_VARIABLE):
        warnings.warn(
            f"both Lightning packages are imported, and fogda_torch's classes are made for {_CHOSEN}; if your "
            f"Trainer is from {other}, put `import {other}` above the imports of fogda_torch, or set "
            f"{_VARIABLE}={other} ({_VARIABLE}={_CHOSEN} keeps the choice)",
            FogdaWarning,
            stacklevel=1,
        )

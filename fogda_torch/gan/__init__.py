"""Adversarial training. The networks and `losses` need torch alone; the rest needs the `gan` extra."""

from importlib.util import find_spec
from typing import TYPE_CHECKING

from fogda_torch._common.lazy import exports

if TYPE_CHECKING:
    from fogda_torch.gan import losses as losses
    from fogda_torch.gan._adversarial import Adversarial
    from fogda_torch.gan._averaging import Averaging
    from fogda_torch.gan._gan import GAN
    from fogda_torch.gan._networks import Discriminator, Generator

__all__ = ["Discriminator", "Generator"]
if find_spec("pytorch_lightning"):  # `import *` works without it too
    __all__ += ["GAN", "Adversarial", "Averaging"]

__getattr__, __dir__ = exports(
    __name__,
    {
        "Adversarial": "._adversarial",
        "Averaging": "._averaging",
        "Discriminator": "._networks",
        "GAN": "._gan",
        "Generator": "._networks",
        "losses": ".losses",
    },
)

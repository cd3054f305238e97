"""GANs. The networks need torch alone; `GAN` and `Averaging` need the `gan` extra."""

from importlib.util import find_spec
from typing import TYPE_CHECKING

from fogda_torch._lazy import exports

if TYPE_CHECKING:
    from fogda_torch.gan._averaging import Averaging
    from fogda_torch.gan._module import GAN
    from fogda_torch.gan._networks import Discriminator, Generator

__all__ = ["Discriminator", "Generator"]
if find_spec("pytorch_lightning"):  # `import *` works without it too
    __all__ += ["GAN", "Averaging"]

__getattr__, __dir__ = exports(
    __name__, {"Averaging": "._averaging", "GAN": "._module", "Discriminator": "._networks", "Generator": "._networks"}
)

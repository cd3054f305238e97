"""From a generator's output to uint8 images, grids and files."""

import io
import math

import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor

from fogda_torch._common.checks import Diverged
from fogda_torch.gan._sampling import USUAL_RANGE, Range

_GAP = 2


def to_uint8(images: Tensor, sample_range: Range = USUAL_RANGE) -> Tensor:
    """The one rounding that scores, grids and saved samples all use."""
    if not images.isfinite().all():
        raise Diverged("the generator drew images that are not finite")
    black, white = sample_range
    return ((images.float() - black) * (255 / (white - black))).round().clamp(0, 255).to(torch.uint8)


def grid(images: Tensor, columns: int | None = None) -> Tensor:
    """(N, 3, H, W) → (3, H′, W′), by default about square. It is torchvision's grid without that slow import."""
    if len(images) == 1:
        return images[0].cpu()
    columns = columns or math.ceil(math.sqrt(len(images)))
    cells = F.pad(images.cpu(), (_GAP, 0, _GAP, 0, 0, 0, 0, -len(images) % columns)).unflatten(0, (-1, columns))
    return F.pad(cells.permute(2, 0, 3, 1, 4).flatten(3).flatten(1, 2), (0, _GAP, 0, _GAP))


def encoded(image: Tensor, kind: str = "PNG") -> bytes:
    buffer = io.BytesIO()
    Image.fromarray(image.permute(1, 2, 0).numpy()).save(buffer, kind)
    return buffer.getvalue()

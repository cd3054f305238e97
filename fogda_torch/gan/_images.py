"""From a generator's output to uint8 images, grids and files."""

import io
import math

import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor

from fogda_torch._common.checks import Diverged
from fogda_torch.gan._sampling import USUAL_RANGE, Range

_GAP = 2  # black pixels between the images of a grid, and around it


def to_uint8(images: Tensor, sample_range: Range = USUAL_RANGE) -> Tensor:
    """Round a generator's images to 0 … 255. Scores, grids and saved samples all use this one rounding."""
    if not images.isfinite().all():
        raise Diverged("the generator produced images that are not finite")
    black, white = sample_range
    levels = (images.float() - black) * (255 / (white - black))
    return levels.round().clamp(0, 255).to(torch.uint8)


def grid(images: Tensor, columns: int | None = None) -> Tensor:
    """Lay images (N, 3, H, W) out as one image (3, H′, W′), by default about square.

    It is torchvision's grid, without that slow import.
    """
    if len(images) == 1:
        return images[0].cpu()
    columns = columns or math.ceil(math.sqrt(len(images)))

    # Each cell has a gap to its left and above it. Black cells fill up the last row.
    cells = F.pad(images.cpu(), (_GAP, 0, _GAP, 0))
    blanks = cells.new_zeros(-len(cells) % columns, *cells.shape[1:])
    cells = torch.cat([cells, blanks])

    rows = [torch.cat(row.unbind(), dim=2) for row in cells.split(columns)]
    image = torch.cat(rows, dim=1)
    return F.pad(image, (0, _GAP, 0, _GAP))


def image_bytes(image: Tensor, kind: str = "PNG") -> bytes:
    """The bytes of an image file for a uint8 image (3, H, W). `kind` is Pillow's name of the format."""
    buffer = io.BytesIO()
    Image.fromarray(image.permute(1, 2, 0).numpy()).save(buffer, kind)
    return buffer.getvalue()

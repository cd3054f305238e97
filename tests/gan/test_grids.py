"""Grids of images, against torchvision's."""

import pytest
import torch
from torchvision.utils import make_grid

from fogda_torch.gan._images import grid


@pytest.mark.parametrize(("count", "columns"), [(1, 1), (6, 3), (7, 3)])
def test_a_grid_is_torchvisions(count, columns):
    images = torch.randint(1, 256, (count, 3, 4, 5), dtype=torch.uint8)
    assert torch.equal(grid(images, columns), make_grid(images, nrow=columns))

"""Samples for the tests of scores."""

import torch


def noise(count, top=256):
    """uint8 images whose values are below `top`."""
    return torch.randint(top, (count, 3, 32, 32), dtype=torch.uint8)

"""Samples for the tests of scores, and the distance written plainly."""

import numpy as np
import scipy.linalg
import torch


def noise(count, top=256):
    """uint8 images whose values are below `top`."""
    return torch.randint(top, (count, 3, 32, 32), dtype=torch.uint8)


def frechet_distance(a, b):
    """Of two sets of features, by a form that is exact also for fewer samples than features.

    With X and Y the centred and scaled sets, tr √(XᵀX·YᵀY) is the sum of the singular values of X·Yᵀ.
    """
    x, y = ((rows - rows.mean(0)) / np.sqrt(len(rows) - 1) for rows in (a, b))
    cross_trace = scipy.linalg.svdvals(x @ y.T).sum()
    traces = a.var(0, ddof=1).sum() + b.var(0, ddof=1).sum()
    return ((a.mean(0) - b.mean(0)) ** 2).sum() + traces - 2 * cross_trace

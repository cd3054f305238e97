"""Samples for the tests of scores, and the distance written plainly."""

import numpy as np
import scipy.linalg
import torch


def noise(count, top=256):
    """uint8 images whose values are below `top`."""
    return torch.randint(top, (count, 3, 32, 32), dtype=torch.uint8)


def frechet_distance(a, b):
    """Of two sets of features, by a form with symmetric matrices alone: tr √(AB) = tr √(√A·B·√A)."""
    root = scipy.linalg.sqrtm(np.cov(a.T) + 1e-18 * np.eye(a.shape[1]))
    eigenvalues = np.linalg.eigvalsh((root @ np.cov(b.T) @ root).real)
    cross_trace = np.sqrt(eigenvalues.clip(0)).sum()
    traces = a.var(0, ddof=1).sum() + b.var(0, ddof=1).sum()
    return ((a.mean(0) - b.mean(0)) ** 2).sum() + traces - 2 * cross_trace

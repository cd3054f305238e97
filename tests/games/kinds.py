"""Games of many kinds, and their values from an LP solver."""

import numpy as np
from scipy.optimize import linprog


def _with_outlier(rng, m, n):
    A = rng.normal(size=(m, n))
    A[0, 0] = 1e6
    return A


def _antisymmetric(rng, m, n):
    A = rng.normal(size=(m, m))
    return A - A.T


KINDS = {
    "uniform": lambda rng, m, n: rng.random((m, n)),
    "normal": lambda rng, m, n: rng.normal(size=(m, n)),
    "small integers": lambda rng, m, n: rng.integers(-1, 2, (m, n)).astype(float),
    "sparse": lambda rng, m, n: rng.random((m, n)) * (rng.random((m, n)) < 0.2),
    "low rank": lambda rng, m, n: rng.normal(size=(m, 2)) @ rng.normal(size=(2, n)),
    "repeated actions": lambda rng, m, n: np.tile(rng.random((m, n)), (2, 2)),
    "antisymmetric": _antisymmetric,
    "heavy tails": lambda rng, m, n: rng.standard_cauchy((m, n)),
    "uneven rows": lambda rng, m, n: rng.normal(size=(m, n)) * np.logspace(-3, 3, m)[:, None],
    "outlier": _with_outlier,
    "offset": lambda rng, m, n: 1e4 + rng.random((m, n)),
    "smooth": lambda rng, m, n: np.abs(np.linspace(0, 1, m)[:, None] - np.linspace(0, 1, n)) ** 0.5,
    "diagonal": lambda rng, m, n: np.diag(np.logspace(0, 3, m)),
}


def as_lp(A):
    """linprog's arguments for: min v subject to Aᵀx ≤ v, with x on the simplex."""
    m, n = A.shape
    return {
        "c": np.r_[np.zeros(m), 1],
        "A_ub": np.c_[A.T, -np.ones(n)],
        "b_ub": np.zeros(n),
        "A_eq": [np.r_[np.ones(m), 0]],
        "b_eq": [1],
        "bounds": [(0, None)] * m + [(None, None)],
    }


def lp_value(A):
    """The value of the game in which the row player minimises."""
    result = linprog(**as_lp(A), method="highs")
    assert result.success
    return result.fun

"""The simplex method on a dense tableau. A tiny game takes less time here than a call of an LP solver does."""

import numpy as np
import torch

from fogda_torch.games._solver.bounds import Bounds

_ZERO = 1e-12


def pivot(bounds: Bounds, max_iter: int) -> None:
    """Offer the solution of: max Σu subject to (A + 2)ᵀu ≤ 1 and u ≥ 0. Scaled, u is x, and its dual is y.

    Nothing guards against cycling but the limit: a game that is not solved goes on to the next stage.
    """
    m, n = bounds.A.shape
    table = np.zeros((n + 1, m + n + 1))
    table[:n, :m], table[:n, m:-1], table[:n, -1], table[n, :m] = bounds.A.T.cpu().numpy() + 2, np.eye(n), 1, -1
    basis = np.arange(m, m + n)
    for _ in range(min(max_iter, 3 * (m + n))):
        if table[n, entering := table[n, :-1].argmin()] > -_ZERO:
            break
        column = table[:, entering].copy()
        leaving = np.divide(table[:n, -1], column[:n], out=np.full(n, np.inf), where=column[:n] > _ZERO).argmin()
        if not column[leaving] > _ZERO:
            return
        row = table[leaving] / column[leaving]
        table -= column[:, None] * row
        table[leaving], basis[leaving] = row, entering
    (values := np.zeros(m + n))[basis] = table[:n, -1]
    bounds.offer(*(torch.from_numpy(v).to(bounds.A.device) for v in (values[:m], table[n, m:-1])))

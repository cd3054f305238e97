"""The simplex method on a dense tableau. A tiny game takes less time here than a call of an LP solver does."""

import numpy as np
import torch

from fogda_torch.games._solver.bounds import Bounds

_ZERO = 1e-12  # a smaller entry is attributed to rounding
_PIVOTS_PER_ACTION = 3  # at most


def simplex_method(bounds: Bounds, max_iter: int) -> None:
    """Solve the game as a linear program in u, and offer the solution. Scaled, u is x, and its dual is y.

        maximise Σu subject to (A + 2)ᵀu ≤ 1 and u ≥ 0

    Adding 2 makes every payoff positive. Nothing guards against cycling but the limit on the pivots: a game that is
    not solved goes on to the next stage.
    """
    m, n = bounds.A.shape
    # The table has a row for each inequality, and then the objective. Its columns are u, the slacks and the right side.
    table = np.zeros((n + 1, m + n + 1))
    table[:n, :m] = bounds.A.T.cpu().numpy() + 2
    table[:n, m:-1] = np.eye(n)
    table[:n, -1] = 1
    table[n, :m] = -1
    # These two are views, so they follow the pivots.
    right_side = table[:n, -1]
    reduced_costs = table[n, :-1]
    basis = np.arange(m, m + n)  # the variable that each row solves for; at first its slack

    for _ in range(min(max_iter, _PIVOTS_PER_ACTION * (m + n))):
        entering = reduced_costs.argmin()
        if reduced_costs[entering] > -_ZERO:
            break

        # The row that leaves is the first whose variable falls to 0 as the entering one grows.
        rates = table[:n, entering]
        room = np.divide(right_side, rates, out=np.full(n, np.inf), where=rates > _ZERO)
        leaving = room.argmin()
        if not rates[leaving] > _ZERO:
            return

        pivot_row = table[leaving] / rates[leaving]
        table -= table[:, entering, None] * pivot_row
        table[leaving] = pivot_row
        basis[leaving] = entering

    variables = np.zeros(m + n)
    variables[basis] = right_side
    x = torch.from_numpy(variables[:m])
    y = torch.from_numpy(reduced_costs[m:])
    bounds.offer(x.to(bounds.A.device), y.to(bounds.A.device))

"""SciPy's HiGHS, for the games on which its simplex method beats our stages."""

import functools
from importlib.util import find_spec

import numpy as np
import torch

from fogda_torch.games._solver.bounds import Bounds

_TIGHTEST_TOLERANCE = 1e-10  # that HiGHS accepts
_LOOSEST_TOLERANCE = 1e-7  # its default
_MAX_ITERATIONS = 2**31 - 1  # it counts them in 32 bits


@functools.cache
def is_installed() -> bool:
    return find_spec("scipy") is not None


def dual_simplex(bounds: Bounds, max_iter: int, is_sparse: bool) -> bool:
    """Solve the game as a linear program in (x, v), and offer the solution. Returns whether HiGHS found one.

        minimise v subject to Aᵀx − v ≤ 0, Σx = 1 and x ≥ 0

    The multipliers of the inequalities are y.
    """
    from scipy import optimize, sparse

    m, n = bounds.A.shape
    inequalities = np.column_stack([bounds.A.T.cpu().numpy(), -np.ones(n)])
    lowest = np.append(np.zeros(m), -np.inf)
    highest = np.full(m + 1, np.inf)
    tolerance = min(max(bounds.target, _TIGHTEST_TOLERANCE), _LOOSEST_TOLERANCE)
    result = optimize.linprog(
        c=np.append(np.zeros(m), 1),
        A_ub=sparse.csr_array(inequalities) if is_sparse else inequalities,
        b_ub=np.zeros(n),
        A_eq=np.append(np.ones(m), 0)[None],
        b_eq=np.ones(1),
        bounds=np.column_stack([lowest, highest]),
        method="highs-ds",
        options={
            "maxiter": min(max_iter, _MAX_ITERATIONS),
            "presolve": is_sparse,
            "primal_feasibility_tolerance": tolerance,
            "dual_feasibility_tolerance": tolerance,
        },
    )
    if result.success:
        x = torch.from_numpy(result.x[:m])
        y = torch.from_numpy(-result.ineqlin.marginals)
        bounds.offer(x.to(bounds.A.device), y.to(bounds.A.device))
    return result.success

"""SciPy's HiGHS, for the games on which the simplex method beats our stages."""

import functools
from importlib.util import find_spec

import numpy as np
import torch

from fogda_torch.games._solver.bounds import Bounds

_TOLERANCES = ("primal_feasibility_tolerance", "dual_feasibility_tolerance")


@functools.cache
def is_installed() -> bool:
    return find_spec("scipy") is not None


def simplex(bounds: Bounds, max_iter: int, is_sparse: bool) -> bool:
    """Offer the solution of: min v subject to Aᵀx ≤ v, with x on the simplex. Returns whether there was one."""
    from scipy import optimize, sparse

    (m, n), rows = bounds.A.shape, np.c_[bounds.A.T.cpu().numpy(), -np.ones(bounds.A.shape[1])]
    result = optimize.linprog(
        np.r_[np.zeros(m), 1],
        sparse.csr_array(rows) if is_sparse else rows,
        np.zeros(n),
        np.r_[np.ones(m), 0][None],
        np.ones(1),
        np.c_[np.r_[np.zeros(m), -np.inf], np.full(m + 1, np.inf)],
        method="highs-ds",
        options={
            "maxiter": min(max_iter, 2**31 - 1),
            "presolve": is_sparse,
            **dict.fromkeys(_TOLERANCES, min(max(bounds.target, 1e-10), 1e-7)),
        },
    )
    if result.success:
        bounds.offer(*(torch.from_numpy(v).to(bounds.A.device) for v in (result.x[:-1], -result.ineqlin.marginals)))
    return result.success

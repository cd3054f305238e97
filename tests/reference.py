"""The paper's formulas written plainly in NumPy. Nothing here uses the package."""

import numpy as np


def onto_simplex(v):
    """Project on the simplex by removing the negative entries one round at a time (Michelot). The package sorts."""
    active = np.ones(len(v), bool)
    while True:
        x = np.where(active, v - (v[active].sum() - 1) / active.sum(), 0)
        if (x >= 0).all():
            return x
        active &= x > 0


def paper_game(seed=0, size=50):
    """A, F, P and a start for the game of section 4.1."""
    A = np.random.default_rng(seed).random((size, size))

    def F(z):
        return np.concatenate([A @ z[size:], -A.T @ z[:size]])

    def P(z):
        return np.concatenate([onto_simplex(z[:size]), onto_simplex(z[size:])])

    return A, F, P, np.full(2 * size, 1 / size)


def algorithm_1(F, P, w0, gamma, alpha, iterations, n=1):
    """The lists w and z, indexed as in the paper. k grows once in n iterations."""
    w = [w0]
    z = [P(w0), P(w0)]
    zeta = 0 * w0
    for t in range(1, iterations + 1):
        k = 1 + (t - 1) // n
        w.append(z[t] + k / (k + alpha) * (z[t] - z[t - 1]) - gamma * alpha / (k + alpha) * (F(w[t - 1]) + zeta))
        change = F(w[t]) - F(w[t - 1]) - zeta
        z.append(P(w[t] - gamma * (1 + k / (k + alpha)) * change))
        zeta = (k + alpha) / (gamma * (2 * k + alpha)) * (w[t] - z[t + 1]) - change
    return w, z


def other_method(name, F, P, z0, g, iterations):
    """z after `iterations` steps of a method of section 2.2 with the step size g, from all earlier iterates at z₀."""
    z = [z0, z0]
    w = z0
    for k in range(1, iterations + 1):
        now = z[-1]
        before = z[-2]
        if name == "eg":
            z.append(P(now - g * F(P(now - g * F(now)))))
        elif name == "popov":
            w = P(now - g * F(w))
            z.append(P(now - g * F(w)))
        elif name == "fbf":
            w = P(now - g * F(now))
            z.append(w - g * F(w) + g * F(now))
        elif name == "frb":
            z.append(P(now - 2 * g * F(now) + g * F(before)))
        elif name == "rg":
            z.append(P(now - g * F(2 * now - before)))
        elif name == "eag":  # the paper counts this one from 0, so its k + 1 is this k
            w = P(now - g * F(now) + (z0 - now) / k)
            z.append(P(now - g * F(w) + (z0 - now) / k))
        elif name == "arg":
            w = 2 * now - before + (z0 - now) / (k + 1) - (z0 - before) / k
            z.append(P(now - g * F(w) + (z0 - now) / (k + 1)))
        else:
            assert name == "pgda"
            z.append(P(now - g * F(now)))
    return z[-1]

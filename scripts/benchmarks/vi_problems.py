"""Standard variational inequalities, each with an answer that none of our solvers has had a part in."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np
import torch
from scipy import optimize
from scipy.special import expit
from torch import Tensor

from fogda_torch.constraints import Box, Constraint, NonNegative, Product, Simplex
from tests.games.kinds import lp_value
from tests.reference import onto_simplex


@dataclass
class Problem:
    F: Callable[[Tensor], Tensor]
    start: np.ndarray
    constraint: Constraint | None
    error: Callable[[np.ndarray], float]  # of a point, relative to the answer's size


def _near(
    *answers: np.ndarray, part: Callable[[np.ndarray], np.ndarray] = lambda z: z
) -> Callable[[np.ndarray], float]:
    return lambda z: min(np.abs(part(z) - answer).max() / max(np.abs(answer).max(), 1) for answer in answers)


def _affine(M: np.ndarray, q: np.ndarray) -> Callable[[Tensor], Tensor]:
    return partial(torch.addmv, torch.from_numpy(q), torch.from_numpy(M))


def cournot(firms: int) -> Problem:
    """Murphy, Sherali and Soyster's oligopoly, or a larger one of its form. F is NaN below 0."""
    rng = np.random.default_rng(0)
    cost, beta = np.array([10.0, 8, 6, 4, 2]), np.array([1.2, 1.1, 1, 0.9, 0.8])
    if firms != 5:
        cost, beta = rng.uniform(1, 10, firms), rng.uniform(0.8, 1.2, firms)

    def marginal(q: Tensor, total: Tensor, cost: Tensor, beta: Tensor) -> Tensor:
        price = (5000 / total) ** (1 / 1.1)
        return cost + (q / 5) ** (1 / beta) - price + q * price / (1.1 * total)

    def replies(total: float) -> np.ndarray:
        wishes = (partial(marginal, total=total, cost=c, beta=b) for c, b in zip(cost, beta))
        return np.array([0 if f(0) >= 0 else optimize.brentq(f, 0, 1e5, xtol=1e-13) for f in wishes])

    answer = replies(optimize.brentq(lambda total: replies(total).sum() - total, 10, 1e5, xtol=1e-13))
    tensors = torch.from_numpy(cost), torch.from_numpy(beta)
    return Problem(lambda q: marginal(q, q.sum(), *tensors), np.full(firms, 10.0), NonNegative(), _near(answer))


def kojima_shindo(josephy: bool = False) -> Problem:
    """Neither is monotone. They differ in three coefficients."""
    a, b, c = (3, 3, 1) if josephy else (10, 9, 9)

    def F(z: Tensor) -> Tensor:
        x1, x2, x3, x4 = z
        rows = [
            3 * x1**2 + 2 * x1 * x2 + 2 * x2**2 + x3 + 3 * x4 - 6,
            2 * x1**2 + x1 + x2**2 + a * x3 + 2 * x4 - 2,
            3 * x1**2 + x1 * x2 + 2 * x2**2 + 2 * x3 + b * x4 - c,
            x1**2 + 3 * x2**2 + 2 * x3 + 3 * x4 - 3,
        ]
        return torch.stack(rows)

    answers = [np.array([6**0.5 / 2, 0, 0, 0.5]), np.array([1.0, 0, 3, 0])][: 2 - josephy]
    return Problem(F, np.ones(4), NonNegative(), _near(*answers))


def harker_pang(size: int) -> Problem:
    """A linear complementarity problem with M = AAᵀ + B + D. The answer is from Murty's pivoting."""
    rng = np.random.default_rng(size)
    A, B = rng.uniform(-5, 5, (2, size, size))
    M = A @ A.T + np.triu(B, 1) - np.triu(B, 1).T + np.diag(rng.uniform(0, 0.3, size))
    q, free = rng.uniform(-500, 0, size), np.zeros(size, bool)
    while True:
        answer = np.zeros(size)
        answer[free] = np.linalg.solve(M[free][:, free], -q[free])
        if not len(wrong := np.flatnonzero(np.where(free, answer, M @ answer + q) < -1e-9)):
            return Problem(_affine(M, q), np.ones(size), NonNegative(), _near(answer))
        free[wrong[0]] ^= True


def braess() -> Problem:
    """Six drivers on three routes, which all take 92 minutes with two drivers each."""
    M, q = np.array([[11.0, 0, 10], [0, 11, 10], [10, 10, 21]]), np.array([50.0, 50, 10])
    return Problem(_affine(M, q), np.array([6.0, 0, 0]), Simplex(6), _near(np.full(3, 2.0)))


def traffic(side: int = 4) -> Problem:
    """Four flows over all shortest routes of a grid, with BPR costs. The links' flows minimise Beckmann's integral."""
    rng, links, routes, sizes = np.random.default_rng(0), {}, [], []
    for origin, (down, right) in (((0, 0), (0, 0)), ((0, 1), (0, 0)), ((1, 0), (0, 0)), ((0, 0), (1, 0))):
        rows, columns = side - 1 - origin[0] - down, side - 1 - origin[1] - right
        sizes.append(len(turns := list(combinations(range(rows + columns), rows))))
        for turn in turns:
            nodes = np.cumsum([origin, *((step in turn, step not in turn) for step in range(rows + columns))], 0)
            routes.append([links.setdefault((*a, *b), len(links)) for a, b in zip(nodes, nodes[1:])])  # noqa: RUF007
    uses = np.array([[link in route for route in routes] for link in range(len(links))], float)
    free, capacity, demands = rng.uniform(3, 10, len(links)), rng.uniform(20, 60, len(links)), [60, 40, 50, 30]
    start, groups = np.repeat(np.divide(demands, sizes), sizes), np.repeat(np.eye(4), sizes, 1)

    def beckmann(f: np.ndarray) -> tuple[float, np.ndarray]:
        load = uses @ f / capacity
        return free @ (capacity * (load + 0.03 * load**5)), (free * (1 + 0.15 * load**4)) @ uses

    rules = {"bounds": optimize.Bounds(0), "constraints": optimize.LinearConstraint(groups, demands, demands)}
    answer = optimize.minimize(
        beckmann, start, jac=True, method="SLSQP", options={"ftol": 1e-14, "maxiter": 999}, **rules
    ).x
    U, t, c = map(torch.from_numpy, (uses, free, capacity))
    constraint = Product([Simplex(demand) for demand in demands], sizes)
    return Problem(
        lambda f: (t * (1 + 0.15 * (U @ f / c) ** 4)) @ U, start, constraint, _near(uses @ answer, part=uses.dot)
    )


def mdp(states: int = 20, actions: int = 4, discount: float = 0.9) -> Problem:
    """The saddle point of values and occupancies. The answer is from value iteration."""
    rng = np.random.default_rng(states)
    moves, rewards = rng.dirichlet(np.full(states, 0.2), states * actions), rng.random(states * actions)
    answer = np.zeros(states)
    for _ in range(2000):
        answer = (rewards + discount * moves @ answer).reshape(states, actions).max(1)
    K = discount * moves - np.repeat(np.eye(states), actions, 0)
    M = np.block([[np.zeros((states, states)), K.T], [-K, np.zeros((len(K), len(K)))]])
    F = _affine(M, np.r_[np.full(states, (1 - discount) / states), -rewards])
    constraint = Product([None, NonNegative()], [states, len(K)])
    return Problem(F, np.zeros(len(M)), constraint, _near(answer, part=lambda z: z[:states]))


def skew(size: int, banded: bool = False) -> Problem:
    """Sz = b for a random S = −Sᵀ, or for differences of neighbours, as in Ouyang and Xu's worst case."""
    rng = np.random.default_rng(size)
    S = np.eye(size, k=1) if banded else rng.normal(size=(size, size)) / size**0.5
    b = rng.normal(size=size)
    return Problem(_affine(S - S.T, -b), np.zeros(size), None, _near(np.linalg.solve(S - S.T, b)))


def lasso(rows: int = 40, columns: int = 100, weight: float = 0.05) -> Problem:
    """½‖Ax − b‖² + max ⟨y, x⟩ over |y| ≤ weight. The answer is from coordinate descent."""
    rng = np.random.default_rng(rows)
    A = rng.normal(size=(rows, columns)) / rows**0.5
    b, x = A[:, :8] @ rng.normal(size=8) + 0.05 * rng.normal(size=rows), np.zeros(columns)
    for j in np.tile(np.arange(columns), 600):
        x[j] = 0
        x[j] = np.sign(pull := A[:, j] @ (b - A @ x)) * max(abs(pull) - weight, 0) / (A[:, j] @ A[:, j])
    one, none = np.eye(columns), np.zeros((columns, columns))
    F = _affine(np.block([[A.T @ A, one], [-one, none]]), np.r_[-A.T @ b, np.zeros(columns)])
    constraint = Product([None, Box(-weight, weight)], [columns, columns])
    return Problem(F, np.zeros(2 * columns), constraint, _near(x, part=lambda z: z[:columns]))


def robust_logistic(count: int, features: int, ridge: float = 0.01) -> Problem:
    """Σ pᵢ·lossᵢ(w) + ridge/2·‖w‖² − count/2·‖p − 1/count‖², over p in the simplex. The answer is from BFGS."""
    rng = np.random.default_rng(count)
    X = rng.normal(size=(count, features))
    X *= np.sign(X @ rng.normal(size=features) + rng.normal(size=count))[:, None]

    def worst(w: np.ndarray) -> tuple[float, np.ndarray]:
        p = onto_simplex((1 + (losses := np.logaddexp(0, -X @ w))) / count)
        value = p @ losses + ridge / 2 * w @ w - count / 2 * ((p - 1 / count) ** 2).sum()
        return value, ridge * w - (p * expit(-X @ w)) @ X

    answer, data = optimize.minimize(worst, np.zeros(features), jac=True, tol=1e-11).x, torch.from_numpy(X)

    def F(z: Tensor) -> Tensor:
        w, p = z.split([features, count])
        losses = torch.nn.functional.softplus(-data @ w)
        return torch.cat([ridge * w - (p * (-data @ w).sigmoid()) @ data, count * p - 1 - losses])

    start = np.r_[np.zeros(features), np.full(count, 1 / count)]
    return Problem(F, start, Product([None, Simplex()], [features, count]), _near(answer, part=lambda z: z[:features]))


def game(size: int) -> Problem:
    """The paper's matrix game. The answer is HiGHS's value."""
    A, none = np.random.default_rng(size).random((size, size)), np.zeros((size, size))
    F = _affine(np.block([[none, A], [-A.T, none]]), np.zeros(2 * size))
    error = _near(np.array(lp_value(A)), part=lambda z: np.array([(z[:size] @ A).max(), (A @ z[size:]).min()]))
    return Problem(F, np.full(2 * size, 1 / size), Product([Simplex(), Simplex()], [size, size]), error)


# The default's constants were chosen on the first half, on other sizes of these families, and on the larger problems.
TUNING: dict[str, Callable[[], Problem]] = {
    "Cournot, 5 firms": partial(cournot, 5),
    "Kojima-Shindo": kojima_shindo,
    "Harker-Pang, 100": partial(harker_pang, 100),
    "Braess": braess,
    "MDP, 20 states": mdp,
    "skew system, 100": partial(skew, 100),
    "robust logistic, 200": partial(robust_logistic, 200, 10),
    "matrix game, 50": partial(game, 50),
}
HELD_OUT: dict[str, Callable[[], Problem]] = {
    "Cournot, 100 firms": partial(cournot, 100),
    "Josephy": partial(kojima_shindo, josephy=True),
    "Harker-Pang, 30": partial(harker_pang, 30),
    "traffic, 50 routes": traffic,
    "MDP, 10 states": partial(mdp, 10, 3, 0.95),
    "banded skew system, 400": partial(skew, 400, banded=True),
    "lasso": lasso,
    "robust logistic, 60": partial(robust_logistic, 60, 20),
}

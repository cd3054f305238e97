"""Standard variational inequalities, each with an answer that none of our solvers has had a part in."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import chain, combinations, pairwise

import numpy as np
import torch
from scipy import optimize
from scipy.special import expit
from torch import Tensor

from fogda_torch.constraints import Box, Constraint, NonNegative, Product, Simplex
from tests.games.kinds import lp_value
from tests.reference import onto_simplex

Crossing = tuple[int, int]  # a row and a column of a grid
Link = tuple[Crossing, Crossing]


@dataclass
class Problem:
    """A problem for `solve`, with a way to judge the result."""

    F: Callable[[Tensor], Tensor]
    start: np.ndarray
    constraint: Constraint | None
    error: Callable[[np.ndarray], float]  # of a point, relative to the answer's size


def _distance_to(
    *answers: np.ndarray, part: Callable[[np.ndarray], np.ndarray] = lambda z: z
) -> Callable[[np.ndarray], float]:
    """A problem's `error`: how far the `part` of a point that is unique lies from the nearest of the answers."""

    def error(z: np.ndarray) -> float:
        distances = []
        for answer in answers:
            size = max(np.abs(answer).max(), 1)
            distances.append(np.abs(part(z) - answer).max() / size)
        return min(distances)

    return error


def _affine(M: np.ndarray, q: np.ndarray) -> Callable[[Tensor], Tensor]:
    """F(z) = Mz + q."""
    return partial(torch.addmv, torch.from_numpy(q), torch.from_numpy(M))


def cournot(firms: int) -> Problem:
    """Murphy, Sherali and Soyster's oligopoly, or a larger one of its form. F is NaN below 0.

    The answer is from a search for the total output at which the firms' best replies add up to that total.
    """
    if firms == 5:
        cost = np.array([10.0, 8, 6, 4, 2])
        beta = np.array([1.2, 1.1, 1, 0.9, 0.8])
    else:
        rng = np.random.default_rng(0)
        cost = rng.uniform(1, 10, firms)
        beta = rng.uniform(0.8, 1.2, firms)

    def marginal_loss(q: Tensor, total: Tensor, cost: Tensor, beta: Tensor) -> Tensor:
        price = (5000 / total) ** (1 / 1.1)
        return cost + (q / 5) ** (1 / beta) - price + q * price / (1.1 * total)

    def replies(total: float) -> np.ndarray:
        outputs = np.zeros(firms)
        for firm in range(firms):
            own = partial(marginal_loss, total=total, cost=cost[firm], beta=beta[firm])
            if own(0) < 0:
                outputs[firm] = optimize.brentq(own, 0, 1e5, xtol=1e-13)
        return outputs

    total = optimize.brentq(lambda total: replies(total).sum() - total, 10, 1e5, xtol=1e-13)
    costs = torch.from_numpy(cost)
    betas = torch.from_numpy(beta)

    def F(q: Tensor) -> Tensor:
        return marginal_loss(q, q.sum(), costs, betas)

    return Problem(F, np.full(firms, 10.0), NonNegative(), _distance_to(replies(total)))


def kojima_shindo(josephy: bool = False) -> Problem:
    """Kojima and Shindo's complementarity problem, or Josephy's, which differs in three coefficients.

    Neither is monotone. The answers are the published ones.
    """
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

    answers = [np.array([6**0.5 / 2, 0, 0, 0.5])]
    if not josephy:
        answers.append(np.array([1.0, 0, 3, 0]))
    return Problem(F, np.ones(4), NonNegative(), _distance_to(*answers))


def harker_pang(size: int) -> Problem:
    """A linear complementarity problem with M = AAᵀ + B + D. The answer is from Murty's pivoting."""
    rng = np.random.default_rng(size)
    A, B = rng.uniform(-5, 5, (2, size, size))
    M = A @ A.T + np.triu(B, 1) - np.triu(B, 1).T + np.diag(rng.uniform(0, 0.3, size))
    q = rng.uniform(-500, 0, size)
    return Problem(_affine(M, q), np.ones(size), NonNegative(), _distance_to(_murty(M, q)))


def _murty(M: np.ndarray, q: np.ndarray) -> np.ndarray:
    """The z ≥ 0 with Mz + q ≥ 0 and z·(Mz + q) = 0. Each round frees or fixes the first entry that breaks a sign."""
    is_free = np.zeros(len(q), bool)
    while True:
        z = np.zeros(len(q))
        z[is_free] = np.linalg.solve(M[is_free][:, is_free], -q[is_free])
        wrong = np.flatnonzero(np.where(is_free, z, M @ z + q) < -1e-9)
        if len(wrong) == 0:
            return z
        is_free[wrong[0]] = not is_free[wrong[0]]


def braess() -> Problem:
    """Six drivers on three routes, which all take 92 minutes with two drivers each."""
    M = np.array([[11.0, 0, 10], [0, 11, 10], [10, 10, 21]])
    q = np.array([50.0, 50, 10])
    return Problem(_affine(M, q), np.array([6.0, 0, 0]), Simplex(6), _distance_to(np.full(3, 2.0)))


def traffic(side: int = 4) -> Problem:
    """Four flows over all shortest routes of a grid, with BPR costs. The links' flows minimise Beckmann's integral."""
    last = side - 1
    trips = [((0, 0), (last, last)), ((0, 1), (last, last)), ((1, 0), (last, last)), ((0, 0), (last - 1, last))]
    demands = [60, 40, 50, 30]
    routes = []
    sizes = []
    for origin, destination in trips:
        own_routes = _shortest_routes(origin, destination)
        routes += own_routes
        sizes.append(len(own_routes))
    links = list(dict.fromkeys(chain(*routes)))
    uses = np.zeros((len(links), len(routes)))
    for number, route in enumerate(routes):
        uses[:, number] = [link in route for link in links]

    rng = np.random.default_rng(0)
    free_time = rng.uniform(3, 10, len(links))
    capacity = rng.uniform(20, 60, len(links))
    start = np.repeat(np.divide(demands, sizes), sizes)

    def beckmann(flows: np.ndarray) -> tuple[float, np.ndarray]:
        """The integral, and its gradient."""
        load = uses @ flows / capacity
        return free_time @ (capacity * (load + 0.03 * load**5)), (free_time * (1 + 0.15 * load**4)) @ uses

    by_trip = np.repeat(np.eye(len(trips)), sizes, 1)
    answer = optimize.minimize(
        beckmann,
        start,
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(0),
        constraints=optimize.LinearConstraint(by_trip, demands, demands),
        options={"ftol": 1e-14, "maxiter": 999},
    ).x

    to_links = torch.from_numpy(uses)
    free_times = torch.from_numpy(free_time)
    capacities = torch.from_numpy(capacity)

    def F(flows: Tensor) -> Tensor:
        load = to_links @ flows / capacities
        return (free_times * (1 + 0.15 * load**4)) @ to_links

    constraint = Product([Simplex(demand) for demand in demands], sizes)
    return Problem(F, start, constraint, _distance_to(uses @ answer, part=uses.dot))


def _shortest_routes(origin: Crossing, destination: Crossing) -> list[list[Link]]:
    """Every way that goes only down and to the right."""
    downs = destination[0] - origin[0]
    length = downs + destination[1] - origin[1]
    routes = []
    for steps_down in combinations(range(length), downs):
        crossings = [origin]
        for step in range(length):
            row, column = crossings[-1]
            crossings.append((row + 1, column) if step in steps_down else (row, column + 1))
        routes.append(list(pairwise(crossings)))
    return routes


def mdp(states: int = 20, actions: int = 4, discount: float = 0.9) -> Problem:
    """A Markov decision process, as the saddle point of values and occupancies. The answer is from value iteration."""
    rng = np.random.default_rng(states)
    pairs = states * actions
    moves = rng.dirichlet(np.full(states, 0.2), pairs)
    rewards = rng.random(pairs)
    values = np.zeros(states)
    for _ in range(2000):
        values = (rewards + discount * moves @ values).reshape(states, actions).max(1)

    K = discount * moves - np.repeat(np.eye(states), actions, 0)
    M = np.block([[np.zeros((states, states)), K.T], [-K, np.zeros((pairs, pairs))]])
    F = _affine(M, np.r_[np.full(states, (1 - discount) / states), -rewards])
    constraint = Product([None, NonNegative()], [states, pairs])
    return Problem(F, np.zeros(len(M)), constraint, _distance_to(values, part=lambda z: z[:states]))


def skew(size: int, banded: bool = False) -> Problem:
    """Sz = b for a random S = −Sᵀ, or for differences of neighbours, as in Ouyang and Xu's worst case."""
    rng = np.random.default_rng(size)
    half = np.eye(size, k=1) if banded else rng.normal(size=(size, size)) / size**0.5
    S = half - half.T
    b = rng.normal(size=size)
    return Problem(_affine(S, -b), np.zeros(size), None, _distance_to(np.linalg.solve(S, b)))


def lasso(rows: int = 40, columns: int = 100, weight: float = 0.05) -> Problem:
    """½‖Ax − b‖² + max ⟨y, x⟩ over |y| ≤ weight. The answer is from coordinate descent."""
    rng = np.random.default_rng(rows)
    A = rng.normal(size=(rows, columns)) / rows**0.5
    b = A[:, :8] @ rng.normal(size=8) + 0.05 * rng.normal(size=rows)  # eight columns matter, and there is noise
    x = np.zeros(columns)
    for _ in range(600):
        for j in range(columns):
            x[j] = 0
            pull = A[:, j] @ (b - A @ x)
            x[j] = np.sign(pull) * max(abs(pull) - weight, 0) / (A[:, j] @ A[:, j])

    identity = np.eye(columns)
    M = np.block([[A.T @ A, identity], [-identity, np.zeros((columns, columns))]])
    F = _affine(M, np.r_[-A.T @ b, np.zeros(columns)])
    constraint = Product([None, Box(-weight, weight)], [columns, columns])
    return Problem(F, np.zeros(2 * columns), constraint, _distance_to(x, part=lambda z: z[:columns]))


def robust_logistic(count: int, features: int, ridge: float = 0.01) -> Problem:
    """Σ pᵢ·lossᵢ(w) + ridge/2·‖w‖² − count/2·‖p − 1/count‖², over p in the simplex. The answer is from BFGS."""
    rng = np.random.default_rng(count)
    X = rng.normal(size=(count, features))
    labels = np.sign(X @ rng.normal(size=features) + rng.normal(size=count))
    X *= labels[:, None]

    def worst_case(w: np.ndarray) -> tuple[float, np.ndarray]:
        """The maximum over p, and its gradient."""
        losses = np.logaddexp(0, -X @ w)
        p = onto_simplex((1 + losses) / count)
        value = p @ losses + ridge / 2 * w @ w - count / 2 * ((p - 1 / count) ** 2).sum()
        return value, ridge * w - (p * expit(-X @ w)) @ X

    answer = optimize.minimize(worst_case, np.zeros(features), jac=True, tol=1e-11).x
    data = torch.from_numpy(X)

    def F(z: Tensor) -> Tensor:
        w, p = z.split([features, count])
        losses = torch.nn.functional.softplus(-data @ w)
        return torch.cat([ridge * w - (p * (-data @ w).sigmoid()) @ data, count * p - 1 - losses])

    start = np.r_[np.zeros(features), np.full(count, 1 / count)]
    constraint = Product([None, Simplex()], [features, count])
    return Problem(F, start, constraint, _distance_to(answer, part=lambda z: z[:features]))


def game(size: int) -> Problem:
    """The paper's matrix game. The answer is HiGHS's value."""
    A = np.random.default_rng(size).random((size, size))
    zeros = np.zeros((size, size))
    F = _affine(np.block([[zeros, A], [-A.T, zeros]]), np.zeros(2 * size))

    def bounds_on_the_value(z: np.ndarray) -> np.ndarray:
        x, y = np.split(z, 2)
        return np.array([(x @ A).max(), (A @ y).min()])

    constraint = Product([Simplex(), Simplex()], [size, size])
    error = _distance_to(np.array(lp_value(A)), part=bounds_on_the_value)
    return Problem(F, np.full(2 * size, 1 / size), constraint, error)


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

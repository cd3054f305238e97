"""Larger variational inequalities, written from their definitions, each with the tools that one would otherwise pick.

The first tool of each problem gives its answer, in which none of our solvers has a part. Clarabel is called through
CVXPY, which the `bench` extra installs.
"""

import itertools
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import optimize, sparse
from scipy.sparse.csgraph import yen
from scipy.sparse.linalg import spsolve
from torch import Tensor

from fogda_torch.constraints import Box, Constraint, L2Ball, NonNegative, Product, Simplex


@dataclass
class LargeProblem:
    """A problem for `solve`, and other ways to the same outcome.

    Attributes:
        tol: The natural residual to reach.
        outcome: The part of a solution that is unique, such as the flows on the links.
        tools: Functions that compute the outcome without us.
    """

    F: Callable[[Tensor], Tensor]
    start: np.ndarray
    constraint: Constraint
    tol: float
    outcome: Callable[[np.ndarray], np.ndarray]
    tools: dict[str, Callable[[], np.ndarray]]


def total_variation(side: int = 128, weight: float = 0.1) -> LargeProblem:
    """Rudin, Osher and Fatemi's denoising: the least ½‖u − noisy‖² + weight·Σ‖∇u‖, with edges that wrap around.

    As a saddle point it is ½‖u − noisy‖² + ⟨∇u, p⟩ with ‖p‖ ≤ weight at each pixel. z holds u and p as 3 channels.
    """
    rng = np.random.default_rng(0)
    tiles = np.kron(rng.random((8, 8)), np.ones((side // 8, side // 8)))
    noisy = tiles + 0.1 * rng.normal(size=tiles.shape)
    data = torch.from_numpy(noisy)

    def F(z: Tensor) -> Tensor:
        u, down, right = z.unbind(-1)
        divergence = down - down.roll(1, 0) + right - right.roll(1, 1)
        return torch.stack([u - data - divergence, u - u.roll(-1, 0), u - u.roll(-1, 1)], -1)

    def clarabel() -> np.ndarray:
        import cvxpy

        difference = sparse.eye(side, k=1) + sparse.eye(side, k=1 - side) - sparse.eye(side)
        u = cvxpy.Variable(side * side)
        down = sparse.kron(difference, sparse.eye(side)) @ u
        right = sparse.kron(sparse.eye(side), difference) @ u
        variation = cvxpy.sum(cvxpy.norm(cvxpy.vstack([down, right]), 2, axis=0))
        energy = cvxpy.sum_squares(u - noisy.ravel()) / 2 + weight * variation
        cvxpy.Problem(cvxpy.Minimize(energy)).solve("CLARABEL")
        return u.value.reshape(side, side)

    tol = 1e-3
    start = np.stack([noisy, np.zeros_like(noisy), np.zeros_like(noisy)], -1)
    constraint = Product([None, L2Ball(weight)], [1, 2])
    tools = {"Clarabel": clarabel, "PDHG in NumPy": lambda: _chambolle_pock(noisy, weight, tol)}
    return LargeProblem(F, start, constraint, tol, lambda z: z[..., 0], tools)


def _chambolle_pock(noisy: np.ndarray, weight: float, tol: float) -> np.ndarray:
    """The accelerated primal-dual method of Chambolle and Pock (2011), to the same natural residual."""

    def gradient(u: np.ndarray) -> np.ndarray:
        return np.stack([np.roll(u, -1, 0) - u, np.roll(u, -1, 1) - u])

    def divergence(p: np.ndarray) -> np.ndarray:
        return p[0] - np.roll(p[0], 1, 0) + p[1] - np.roll(p[1], 1, 1)

    def onto_balls(p: np.ndarray) -> np.ndarray:
        return p / np.maximum(1, np.sqrt(p[0] ** 2 + p[1] ** 2) / weight)

    u = noisy
    ahead = noisy
    p = np.zeros((2, *noisy.shape))
    # The two steps' product may be up to 1/‖∇‖², and ‖∇‖² ≤ 8.
    tau = 8**-0.5
    sigma = tau
    for iteration in itertools.count(1):
        p = onto_balls(p + sigma * gradient(ahead))
        before = u
        u = (u + tau * (divergence(p) + noisy)) / (1 + tau)
        theta = (1 + 0.5 * tau) ** -0.5
        tau *= theta
        sigma /= theta
        ahead = u + theta * (u - before)
        if iteration % 10 == 0:
            primal = np.linalg.norm(u - noisy - divergence(p))
            dual = np.linalg.norm(p - onto_balls(p + gradient(u)))
            if np.hypot(primal, dual) <= tol:
                break
    return u


def traffic(side: int = 5) -> LargeProblem:
    """Wardrop's equilibrium on a grid of two-way streets with BPR delays, with trips between every two crossings.

    A pair has up to 8 routes: its quickest in an empty network, and those that take at most 1.5 times as long.
    """
    rng = np.random.default_rng(0)
    crossings = list(itertools.product(range(side), repeat=2))
    pairs = list(itertools.permutations(range(len(crossings)), 2))
    links = [(a, b) for a, b in pairs if np.abs(np.subtract(crossings[a], crossings[b])).sum() == 1]
    free_time = rng.uniform(2, 6, len(links))
    capacity = rng.uniform(2, 5, len(links)) * side**3
    demand = rng.uniform(5, 35, len(pairs))
    uses, sizes = _routes(links, free_time, pairs)
    to_links = _as_torch(uses)
    to_routes = _as_torch(uses.T)
    free_times = torch.from_numpy(free_time)
    capacities = torch.from_numpy(capacity)

    def F(flows: Tensor) -> Tensor:
        load = to_links @ flows / capacities
        return to_routes @ (free_times * (1 + 0.15 * load**4))

    def clarabel() -> np.ndarray:
        """The flows on the links minimise Beckmann's integral of the delays."""
        import cvxpy

        flows = cvxpy.Variable(sum(sizes), nonneg=True)
        load = cvxpy.multiply(1 / capacity, uses @ flows)
        beckmann = (free_time * capacity) @ (load + 0.03 * cvxpy.power(load, 5))  # 0.03 = 0.15/5
        by_pair = sparse.block_diag([np.ones((1, size)) for size in sizes])
        cvxpy.Problem(cvxpy.Minimize(beckmann), [by_pair @ flows == demand]).solve("CLARABEL")
        return uses @ flows.value

    start = np.repeat(demand / sizes, sizes)
    constraint = Product([Simplex(trips) for trips in demand], sizes)
    return LargeProblem(F, start, constraint, 1e-6, uses.dot, {"Clarabel": clarabel})


def _routes(
    links: list[tuple[int, int]], times: np.ndarray, pairs: list[tuple[int, int]]
) -> tuple[sparse.csr_array, list[int]]:
    """The matrix that says which links each route uses, and the number of routes of each pair."""
    tails, heads = np.array(links, dtype=np.int32).T
    graph = sparse.csr_array((times, (tails, heads)))
    number_of = {link: number for number, link in enumerate(links)}
    columns = []
    sizes = []
    for origin, destination in pairs:
        lengths, trees = yen(graph, origin, destination, 8, return_predecessors=True)
        kept = trees[lengths <= 1.5 * lengths[0]]
        sizes.append(len(kept))
        for predecessors in kept:
            column = np.zeros(len(links))
            node = destination
            while node != origin:
                column[number_of[predecessors[node], node]] = 1
                node = predecessors[node]
            columns.append(column)
    return sparse.csr_array(np.array(columns).T), sizes


def network_game(side: int = 100) -> LargeProblem:
    """Players on a torus each choose an effort x in [0, 2], at the cost a·x²/2 + x⁴/4 + x·(Wx − reward).

    What a neighbour's effort costs a player is not what hers costs him: W is not symmetric, so there is no potential.
    Each a exceeds the sum of the symmetric part of W over the player's row, which makes the game monotone.
    """
    rng = np.random.default_rng(0)
    count = side * side
    players = np.arange(count).reshape(side, side)
    ours = np.tile(players.ravel(), 2)
    theirs = np.r_[np.roll(players, 1, 0).ravel(), np.roll(players, 1, 1).ravel()]
    shared = sparse.csr_array((rng.uniform(0, 0.2, 2 * count), (ours, theirs)), shape=(count, count))
    opposed = sparse.csr_array((rng.normal(0, 2, 2 * count), (ours, theirs)), shape=(count, count))
    a = (shared + shared.T).sum(1) + rng.uniform(0.01, 0.1, count)
    linear = sparse.diags_array(a) + shared + shared.T + opposed - opposed.T
    reward = rng.uniform(0, 2, count)
    matrix = _as_torch(linear)
    rewards = torch.from_numpy(reward)

    def natural_map(x: np.ndarray) -> np.ndarray:
        return x - np.clip(x - 0.1 * (linear @ x + x**3 - reward), 0, 2)

    def newton() -> np.ndarray:
        """The semismooth Newton method on the natural map, with halved steps where a full one fails."""
        x = np.ones(count)
        while np.linalg.norm(natural_map(x)) > 1e-10:
            target = x - natural_map(x)
            is_free = (target > 1e-14) & (target < 2 - 1e-14)
            slopes = 0.1 * (linear + sparse.diags_array(3 * x**2))
            jacobian = sparse.diags_array(1.0 * is_free) @ slopes + sparse.diags_array(1.0 * ~is_free)
            step = spsolve(jacobian.tocsc(), natural_map(x))
            for _ in range(5):
                if np.linalg.norm(natural_map(x - step)) < np.linalg.norm(natural_map(x)):
                    break
                step /= 2
            x = x - step
        return x

    def scipy_root() -> np.ndarray:
        options = {"fatol": 1e-7, "tol_norm": np.linalg.norm}
        return optimize.root(natural_map, np.ones(count), method="krylov", options=options).x

    tools = {"sparse Newton in SciPy": newton, "scipy.optimize.root": scipy_root}
    return LargeProblem(lambda x: matrix @ x + x**3 - rewards, np.ones(count), Box(0, 2), 1e-6, lambda x: x, tools)


def transport(plants: int = 20, towns: int = 30) -> LargeProblem:
    """The cheapest shipments from plants to towns, a linear program, as the saddle point of its Lagrangian."""
    rng = np.random.default_rng(0)
    price = np.linalg.norm(rng.random((plants, 1, 2)) - rng.random((towns, 2)), axis=-1)
    need = rng.uniform(10, 100, towns)
    stock = rng.dirichlet(np.full(plants, 5.0)) * 1.1 * need.sum()
    sizes = [plants * towns, plants, towns]
    prices = torch.from_numpy(price)
    stocks = torch.from_numpy(stock)
    needs = torch.from_numpy(need)

    def F(z: Tensor) -> Tensor:
        flat, rents, fees = z.split(sizes)
        shipments = flat.view(plants, towns)
        margins = prices + rents[:, None] - fees
        return torch.cat([margins.flatten(), stocks - shipments.sum(1), shipments.sum(0) - needs])

    def highs() -> np.ndarray:
        sent = sparse.kron(sparse.eye(plants), np.ones((1, towns)))
        received = sparse.kron(np.ones((1, plants)), sparse.eye(towns))
        return optimize.linprog(price.ravel(), sparse.vstack([sent, -received]), np.r_[stock, -need]).x

    constraint = Product([NonNegative()] * 3, sizes)
    return LargeProblem(F, np.zeros(sum(sizes)), constraint, 1e-6, lambda z: z[: sizes[0]], {"HiGHS": highs})


def _as_torch(matrix: sparse.sparray) -> Tensor:
    rows = sparse.csr_array(matrix)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(rows.indptr, rows.indices, rows.data, rows.shape, check_invariants=True)


LARGE: dict[str, Callable[[], LargeProblem]] = {
    "total variation, 128×128": total_variation,
    "traffic, 600 pairs": traffic,
    "Nash game, 10,000 players": network_game,
    "transport, 20×30": transport,
}

"""examples/tolls.py, against a search over the tolls in which SciPy finds each equilibrium."""

import itertools

import numpy as np
import pytest
from scipy.optimize import minimize

from examples import tolls

EMPTY = tolls.EMPTY_MINUTES.numpy()
CAPACITY = tolls.CAPACITY.numpy()


def road_flows(choices):
    """The flows on A→B and B→C fix those on A→C, B→D and C→D."""
    ab, bc = choices
    return np.array([ab, 6 - ab, bc, ab + 2 - bc, 6 - ab + bc])


def mean_delay(charges):
    """The equilibrium minimises Beckmann's integral of the delays, plus the tolls that are paid."""

    def potential(choices):
        flows = road_flows(choices)
        return EMPTY @ (flows + 0.03 * flows**5 / CAPACITY**4) + choices @ charges

    flows = road_flows(minimize(potential, [3, 1], method="SLSQP", bounds=[(0, 6), (0, 8)], tol=1e-13).x)
    assert flows.min() > -1e-9
    return flows @ (EMPTY * (1 + 0.15 * (flows / CAPACITY) ** 4)) / 8


def test_the_learned_tolls_lower_the_delay_and_are_those_that_a_search_finds():
    best = np.array([6.0, 6.0])
    for spacing in (3, 1, 0.3, 0.1, 0.03):
        grid = [best + spacing * np.array(move) for move in itertools.product(range(-2, 3), repeat=2)]
        best = min(grid, key=mean_delay)

    learned, delays = tolls.learn_tolls()
    assert delays[0] == pytest.approx(mean_delay(np.zeros(2)), abs=1e-4)
    assert delays[-1] < delays[0] - 5
    assert delays[-1] == pytest.approx(mean_delay(best), abs=1e-3)
    assert learned.numpy() == pytest.approx(best, abs=0.05)

"""The benchmark's larger problems, at sizes that take a moment."""

import numpy as np
import pytest
import torch

from fogda_torch import solve
from scripts.benchmarks.large_problems import network_game, total_variation, traffic, transport


@pytest.mark.parametrize(
    ("make", "tool", "within"),
    [
        (lambda: total_variation(16), "PDHG in NumPy", 5e-3),
        (lambda: network_game(25), "sparse Newton in SciPy", 1e-5),
        (lambda: transport(3, 4), "HiGHS", 1e-5),
    ],
    ids=["total variation", "Nash game", "transport"],
)
def test_the_default_finds_what_another_tool_does(make, tool, within):
    problem = make()
    result = solve(problem.F, problem.start, problem.constraint, tol=problem.tol, progress=False)
    answer = problem.tools[tool]()
    assert result.converged
    assert np.abs(problem.outcome(result.z.numpy()) - answer).max() < within * np.abs(answer).max()


def test_in_traffic_only_the_quickest_routes_are_used():
    problem = traffic(3)
    flows = solve(problem.F, problem.start, problem.constraint).z
    sizes = problem.constraint._sizes
    for own_flows, minutes in zip(flows.split(sizes), problem.F(flows).split(sizes)):
        assert own_flows @ (minutes - minutes.min()) < 1e-4


def test_the_nash_game_is_monotone_and_has_no_potential():
    jacobian = torch.autograd.functional.jacobian(network_game(4).F, torch.zeros(16, dtype=torch.float64))
    assert torch.linalg.eigvalsh(jacobian + jacobian.T).min() > 0
    assert (jacobian - jacobian.T).abs().max() > 1

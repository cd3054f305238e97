"""The three measures, against their formulas and SciPy's general solvers."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import lsq_linear, minimize

from fogda_torch import MatrixGame
from fogda_torch.constraints import Box
from fogda_torch.vi import natural_residual, restricted_gap, tangent_residual
from tests.reference import paper_game

A, F, P, Z0 = paper_game(size=6)
GAME = MatrixGame(A)
Z = P(np.random.default_rng(3).normal(size=12))


def test_natural_residual_is_its_formula():
    assert natural_residual(GAME.operator, Z, GAME.constraint) == pytest.approx(np.linalg.norm(Z - P(Z - F(Z))))


@pytest.mark.parametrize("constraint", [GAME.constraint, lambda z: GAME.constraint(z)], ids=["built-in", "own"])
def test_tangent_residual_is_the_distance_to_the_normal_cone(constraint):
    # The cone is spanned by each simplex's normal and, one way only, by −e_i where z_i = 0.
    cone = np.c_[np.kron(np.eye(2), np.ones((6, 1))), -np.eye(12)[:, Z == 0]]
    least_weights = np.zeros(cone.shape[1])
    least_weights[:2] = -np.inf
    nearest = lsq_linear(cone, -F(Z), (least_weights, np.inf), method="bvls")
    residual = tangent_residual(GAME.operator, Z, constraint)
    assert residual == pytest.approx(np.linalg.norm(nearest.fun), rel=1e-6)
    assert residual >= natural_residual(GAME.operator, Z, constraint)
    assert tangent_residual(GAME.operator, Z + 0.1, constraint) == math.inf


def test_without_a_set_both_residuals_are_the_norm():
    assert tangent_residual(torch.neg, [3.0, 4.0]) == 5
    assert natural_residual(torch.neg, [3.0, 4.0]) == 5


def test_restricted_gap_over_a_large_ball_is_the_duality_gap():
    expected = (Z[:6] @ A).max() - (A @ Z[6:]).min()
    assert restricted_gap(GAME.operator, Z, Z0, 10, GAME.constraint) == pytest.approx(expected)
    assert GAME.gap(Z[:6], Z[6:]) == pytest.approx(expected)


def test_restricted_gap_of_a_rotation_is_radius_times_norm():
    assert restricted_gap(lambda z: torch.stack([z[1], -z[0]]), [3.0, 4.0], [0.0, 0.0], 2) == pytest.approx(10)


@pytest.mark.parametrize("radius", [0.3, 0.9, 5])
def test_restricted_gap_of_an_affine_operator_matches_a_general_solver(radius):
    rng = np.random.default_rng(0)
    root = rng.normal(size=(5, 2))
    skew = rng.normal(size=(5, 5))
    shift = rng.normal(size=5)
    z = rng.random(5)
    M = root @ root.T + skew - skew.T
    ball = {"type": "ineq", "fun": lambda w: radius**2 - w @ w}
    best = minimize(
        lambda w: (M @ w + shift) @ (w - z), np.zeros(5), bounds=[(-0.2, 1)] * 5, constraints=ball, tol=1e-12
    )
    gap = restricted_gap(lambda w: torch.tensor(M) @ w + torch.tensor(shift), z, np.zeros(5), radius, Box(-0.2, 1))
    assert gap == pytest.approx(-best.fun, abs=1e-6)


def test_restricted_gap_of_radius_zero_is_the_value_at_a_center_that_is_feasible_up_to_rounding():
    center = Z0 * (1 + 1e-15)
    gap = restricted_gap(GAME.operator, Z, center, 0, GAME.constraint)
    assert gap == pytest.approx(F(center) @ (Z - center))


def test_an_infeasible_center_is_refused():
    with pytest.raises(ValueError, match="feasible"):
        restricted_gap(GAME.operator, Z, Z + 1, 1, GAME.constraint)

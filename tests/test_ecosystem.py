"""Libraries built on CVXPY reach us through their solver options."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

pypfopt = pytest.importorskip("pypfopt")

RETURNS = np.random.default_rng(0).normal(0.0006, 0.012, (400, 15))
MEAN, COVARIANCE = 252 * RETURNS.mean(axis=0), 252 * np.cov(RETURNS.T)
TIGHT = {"solver": "CLARABEL", "solver_options": {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11}}


def with_costs_and_sectors(frontier):
    frontier.add_objective(pypfopt.objective_functions.L2_reg, gamma=0.1)
    frontier.add_objective(pypfopt.objective_functions.transaction_cost, w_prev=np.full(15, 1 / 15), k=0.01)
    frontier.add_sector_constraints({asset: asset % 3 for asset in range(15)}, {0: 0.4}, {1: 0.2})
    return frontier.max_quadratic_utility()


def with_a_second_target(frontier):
    frontier.efficient_return(0.2)
    return frontier.efficient_return(0.3)


GOALS = {
    "min_volatility": lambda frontier: frontier.min_volatility(),
    "max_sharpe": lambda frontier: frontier.max_sharpe(),
    "max_quadratic_utility": lambda frontier: frontier.max_quadratic_utility(20),
    "efficient_risk": lambda frontier: frontier.efficient_risk(0.07),
    "efficient_return": with_a_second_target,
    "costs and sectors": with_costs_and_sectors,
}


def assert_same_weights(kind, risk, goal):
    ours, native = (kind(MEAN, risk, **each) for each in ({"solver_options": {"method": "geopg"}}, TIGHT))
    assert_allclose(list(goal(ours).values()), list(goal(native).values()), atol=1e-5)
    assert ours._opt.solver_stats.solver_name == "GEOPG"


@pytest.mark.parametrize("goal", GOALS)
def test_efficient_frontier(goal):
    assert_same_weights(pypfopt.EfficientFrontier, COVARIANCE, GOALS[goal])


def test_cvar():
    assert_same_weights(pypfopt.EfficientCVaR, RETURNS[:100], lambda frontier: frontier.min_cvar())

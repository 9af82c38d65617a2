"""Independent columns of a large matrix variable, solved a batch at a time."""

import cvxpy as cp
import numpy as np
import pytest

from geopg_cvx.model.maps import kronecker
from geopg_cvx.strategy.methods import batches

from .helpers import assert_close, clarabel, solve

RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((30, 8)), RNG.standard_normal((30, 13))


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(batches, "BATCH", 20)
    monkeypatch.setattr(kronecker, "MAX_KRONECKER", 0)


def is_batched(problem):
    return batches.BATCHES in problem.solver_stats.extra_stats.route


@pytest.mark.parametrize(
    ("objective", "falls_apart"),
    [
        ("cp.sum_squares(A @ X - B) + cp.sum_squares(X)", True),
        ("cp.sum_squares(X.T @ A.T - B.T) + 3 * cp.norm1(X)", True),
        ("cp.sum(cp.huber(A @ X + np.ones((30, 1)) @ cp.Variable((1, 13)) - B)) + cp.norm1(X)", True),
        ("cp.sum(cp.logistic(A @ X - B)) + cp.sum_squares(X - 1)", True),
        ("cp.sum_squares(A @ X + cp.Variable() - B)", False),
        ("cp.sum_squares(A @ X - B) + cp.sum(cp.norm(X, 2, axis=1))", False),
    ],
)
def test_batches_give_the_value_the_point_and_the_duals(objective, falls_apart):
    X = cp.Variable((8, 13))
    problem = cp.Problem(cp.Minimize(eval(objective, {**globals(), "np": np, "X": X})), [bound := X >= -0.1])
    value, point, dual = solve(problem), X.value, bound.dual_value
    assert is_batched(problem) == falls_apart
    assert value == pytest.approx(clarabel(problem), rel=1e-8)
    assert_close(point, X.value, 1e-4)
    assert_close(dual, bound.dual_value, 1e-4)


def test_the_gaps_of_the_batches_add_up():
    X, exact = cp.Variable((8, 13)), np.linalg.solve(A.T @ A + np.eye(8), A.T @ B)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ X - B) + cp.sum_squares(X)))
    error = solve(problem) - np.sum((A @ exact - B) ** 2) - np.sum(exact**2)
    assert is_batched(problem) and abs(error) <= problem.solver_stats.extra_stats.gap <= 1e-8 * problem.value


def test_a_constant_that_cancels_the_objective_sends_it_to_the_whole_test():
    X, least = cp.Variable((8, 13)), np.linalg.lstsq(A, B)[1].sum()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ X - B) - (least - 1)))
    assert solve(problem) == pytest.approx(1, rel=1e-8) and not is_batched(problem)


def test_an_unbounded_batch_leaves_the_status_to_the_whole():
    X = cp.Variable((8, 13))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A[:3] @ X - B[:3]) + X[0, -1]))
    assert problem.solve(method="geopg") == -np.inf

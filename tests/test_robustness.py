"""Medium models on which the shortcuts engage, and on which their quadratic model is a poor guide."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import geopg_cvx  # noqa: F401


def solved(problem):
    problem.solve(method="geopg", max_iter=20_000)
    assert problem.status == cp.OPTIMAL
    return problem.value


def assert_matches_clarabel(problem):
    assert solved(problem) == pytest.approx(problem.solve(solver="CLARABEL"), rel=1e-6)


def test_least_squares_too_ill_conditioned_for_single_precision():
    rng = np.random.default_rng(0)
    left, _, right = np.linalg.svd(rng.standard_normal((600, 500)), full_matrices=False)
    A, b = left * np.geomspace(1, 1e-7, 500) @ right, rng.standard_normal(600)
    value = solved(cp.Problem(cp.Minimize(cp.sum_squares(A @ cp.Variable(500) - b))))
    assert value == pytest.approx(np.sum((b - left @ (left.T @ b)) ** 2), rel=1e-6)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("degree", [6, 9, 12])
def test_a_flat_valley_is_followed_to_its_end_or_reported(degree):
    times = np.linspace(0, 1, 60)
    A, b = np.vander(times, degree), np.sin(9 * times) + 0.1 * np.random.default_rng(0).standard_normal(60)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ cp.Variable(degree) - b)))
    problem.solve(method="geopg")
    is_right = problem.value == pytest.approx(np.linalg.lstsq(A, b)[1][0], rel=1e-6)
    assert is_right or (degree > 9 and problem.status == cp.USER_LIMIT)


def test_a_working_set_whose_violators_all_pull_one_way():
    rng = np.random.default_rng(0)
    points = rng.standard_normal((300, 5))
    labels = np.sign(points[:, 0] + rng.standard_normal(300))
    kernel = np.exp(-((points[:, None] - points) ** 2).sum(axis=2) / 10) * labels * labels[:, None]
    a = cp.Variable(300)
    objective = cp.quad_form(a, kernel, assume_PSD=True) / 2 - cp.sum(a)
    assert_matches_clarabel(cp.Problem(cp.Minimize(objective), [a >= 0, a <= 10, labels @ a == 0]))


def test_a_huber_loss_that_starts_where_it_is_linear():
    rng = np.random.default_rng(0)
    A = sp.csr_array((rng.standard_normal((300, 300)) + 100) * (rng.random((300, 300)) < 0.02))
    x = cp.Variable(300, bounds=[-0.1, 0.05])
    loss = cp.sum(cp.huber(A @ x - rng.standard_normal(300), 0.05))
    assert_matches_clarabel(cp.Problem(cp.Minimize(loss)))


def test_a_warm_start_far_worse_than_a_cold_one():
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((100, 400)), cp.Variable(400)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.logistic(A @ x)) + 2 * cp.norm1(x)))
    cold = solved(problem)
    x.value = 1e4 * rng.standard_normal(400)
    assert solved(problem) == pytest.approx(cold, rel=1e-8)


def test_margins_that_only_a_max_norm_holds_back_have_a_minimiser():
    rng = np.random.default_rng(1)
    A = sp.csr_array(rng.standard_normal((200, 150)) * (rng.random((200, 150)) < 0.02))
    x = cp.Variable(150)
    assert_matches_clarabel(cp.Problem(cp.Minimize(cp.sum(cp.logistic(A @ x)) + 5 * cp.norm_inf(x))))


def test_a_zero_optimum_whose_only_scale_comes_from_the_constraints():
    w = cp.Variable(60, nonneg=True)
    A = np.random.default_rng(0).standard_normal((5, 60))
    assert solved(cp.Problem(cp.Minimize(cp.sum_squares(A @ w)), [cp.sum(w) == 1])) < 1e-20


def test_an_optimum_at_the_origin_behind_a_map():
    X = cp.Variable((3, 3))
    X.value = np.arange(9.0).reshape(3, 3)
    assert abs(solved(cp.Problem(cp.Minimize(1e7 * cp.norm(X, 1))))) < 1e-4


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("textbook", [False, True])
def test_a_small_residual_that_hides_a_valley_is_not_optimal(textbook):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((40, 5)), rng.standard_normal(40)
    A[:, 1] = A[:, 0] + 1e-8 * rng.standard_normal(40)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ cp.Variable(5) - b)))
    problem.solve(method="geopg", textbook=textbook, max_iter=500)
    assert problem.status == cp.USER_LIMIT or problem.value == pytest.approx(
        np.linalg.lstsq(A, b)[1][0], rel=1e-6
    )


def test_a_bare_norm_that_reaches_zero_has_zero_duals():
    x = cp.Variable(3)
    constraints = [cp.mean(x) == -1, cp.mean(x) >= -1.23, cp.sum_squares(x) <= 16]
    problem = cp.Problem(cp.Minimize(cp.std(cp.multiply([1, 1, -2], x))), constraints)
    assert solved(problem) < 1e-12
    assert [constraint.dual_value for constraint in constraints] == [0, 0, 0]


def test_a_walk_of_the_weight_that_moves_nothing_is_no_stall():
    """The budget's multiplier nearly cancels the penalty on one entry, so the walk starts far too high."""
    rng, x = np.random.default_rng(265), cp.Variable(240)
    A = 1.0 * (rng.random((60, 240)) < np.geomspace(0.6, 0.002, 240))
    b = A @ (rng.standard_normal(240) * (rng.random(240) < 0.15))
    objective = cp.sum_squares(A @ x - b) / 2 + 0.3 * cp.norm1(x)
    assert_matches_clarabel(cp.Problem(cp.Minimize(objective), [cp.sum(x) == 0]))

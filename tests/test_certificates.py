"""What a solve proves: infeasibility by its duals, and the objective's error by its gap."""

import cvxpy as cp
import numpy as np
import pytest

from geopg_cvx import linear_map

from .helpers import clarabel, logistic, regression, solve, solve_quietly, squares

A, B = regression(60, 15)
WIDE, SHORT = regression(20, 50)


@pytest.mark.parametrize("start", [0.0, 1.75e9])
@pytest.mark.parametrize("spare, status", [(-1, cp.INFEASIBLE), (0, cp.OPTIMAL), (1, cp.OPTIMAL)])
def test_a_schedule_fits_or_has_a_certificate(start, spare, status):
    t, durations = cp.Variable(5), np.array([7, 12, 9, 30])
    end = start + durations.sum() + spare
    rules = [cp.diff(t) >= durations, t >= start, t <= end]
    assert solve_quietly(cp.Problem(cp.Minimize(cp.sum_squares(t - start)), rules)) == status
    if status == cp.INFEASIBLE:
        in_order, early, late = (each.dual_value for each in rules)
        assert in_order == pytest.approx(np.ones(4))
        assert early == pytest.approx([1, 0, 0, 0, 0], abs=1e-9)
        assert late == pytest.approx([0, 0, 0, 0, 1], abs=1e-9)


@pytest.mark.parametrize("seed", range(10))
def test_the_duals_of_an_infeasible_system_satisfy_farkas_lemma(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(4)
    scales = 10.0 ** rng.integers(-6, 7, 12)
    G, weights = rng.standard_normal((12, 4)), rng.uniform(0.1, 1, 12)
    G[-1] = -weights[:-1] @ G[:-1] / weights[-1]
    limits = scales * (G @ rng.uniform(0, 1e5, 4) - 0.1)
    G *= scales[:, None]
    problem = cp.Problem(cp.Minimize(cp.norm1(x)), [G @ x <= limits])
    assert solve_quietly(problem) == cp.INFEASIBLE
    y = problem.constraints[0].dual_value
    assert y.min() >= 0 > y @ limits
    assert (np.abs(y @ G) <= 1e-10 * (y @ np.abs(G))).all()


@pytest.mark.parametrize("corner", [1e2, 1e4])
def test_a_feasible_set_far_away_is_not_called_empty(corner):
    t = cp.Variable()
    problem = cp.Problem(cp.Minimize(t), [cp.bmat([[t, corner], [corner, 1]]) >> 0])
    assert solve_quietly(problem) in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE, cp.USER_LIMIT)
    assert problem.status != cp.OPTIMAL or problem.value == pytest.approx(corner**2, rel=1e-6)


def test_a_faint_curvature_is_not_called_a_ray():
    x, near = cp.Variable(2), 1 - 2.0**-36
    problem = cp.Problem(cp.Minimize(cp.sum_squares(np.array([[1, 1], [1, near]]) @ x) + x[0] - x[1]))
    assert solve_quietly(problem) != cp.UNBOUNDED


def lasso(data, targets, x):
    return squares(data @ x, targets) + 0.02 * cp.norm1(x)


WITH_A_GAP = {
    "lasso": lambda x, w: (lasso(A, B, x), []),
    "wide lasso": lambda x, w: (lasso(WIDE, SHORT, w), []),
    "intercept": lambda x, w: (squares(WIDE @ w + cp.Variable(), SHORT) + 0.02 * cp.norm1(w), []),
    "nonnegative": lambda x, w: (squares(WIDE @ w, SHORT) + 0.02 * cp.sum(w), [w >= 0]),
    "logistic": lambda x, w: (logistic(WIDE @ w, SHORT) + 0.02 * cp.norm1(w), []),
    "logistic, intercept": lambda x, w: (logistic(WIDE @ w + cp.Variable(), SHORT) + 0.02 * cp.norm1(w), []),
    "ridge, intercept": lambda x, w: (
        logistic((WIDE + 3) @ w + cp.Variable(), SHORT) + cp.sum_squares(w),
        [],
    ),
    "groups": lambda x, w: (squares(WIDE @ w, SHORT) + 0.1 * (cp.norm(w[:20]) + cp.norm(w[20:])), []),
    "nuclear norm": lambda x, w: (squares(WIDE @ w, SHORT) + 0.2 * cp.normNuc(w.reshape((5, 10), "F")), []),
    "groups beside ℓ1": lambda x, w: (
        squares(WIDE @ w, SHORT) + 0.1 * (cp.norm(w[9:]) + cp.norm1(w[:9])),
        [],
    ),
    "total variation": lambda x, w: (cp.sum_squares(x - B[:15]) + cp.tv(x), []),
    "isotonic": lambda x, w: (cp.sum_squares(x - B[:15]), [cp.diff(x) >= 0]),
    "fused lasso": lambda x, w: (squares(A @ x, B) + 0.1 * cp.tv(x), []),
    "svm": lambda x, w: (cp.sum_squares(x) + cp.sum(cp.pos(1 - cp.multiply(np.sign(B), A @ x))), []),
    "qp": lambda x, w: (cp.quad_form(x, A.T @ A) - B @ A @ x, [A[:6] @ x <= -1]),
}


@pytest.mark.parametrize("tol", [1e-3, 1e-8])
@pytest.mark.parametrize("model", WITH_A_GAP)
def test_the_gap_covers_the_error_and_is_of_use(model, tol):
    objective, constraints = WITH_A_GAP[model](cp.Variable(15), cp.Variable(50))
    problem = cp.Problem(cp.Minimize(objective), constraints)
    value, gap = solve(problem, tol=tol), problem.solver_stats.extra_stats.gap
    assert abs(value - clarabel(problem)) <= gap + 1e-10 * abs(value)
    assert gap <= 100 * tol * abs(value)


def test_a_lasso_in_row_blocks_has_a_gap():
    data = A.astype(np.float32)
    problem = cp.Problem(cp.Minimize(lasso(linear_map(data), B, cp.Variable(15))))
    value, gap = solve(problem), problem.solver_stats.extra_stats.gap
    expected = clarabel(cp.Problem(cp.Minimize(lasso(data.astype(float), B, cp.Variable(15)))))
    assert abs(value - expected) - 1e-11 <= gap <= 1e-8


def test_a_model_with_no_bound_has_no_gap():
    w = cp.Variable(50)
    problem = cp.Problem(cp.Minimize(squares(WIDE @ w, SHORT) + 0.1 * cp.tv(w)))
    solve(problem)
    assert problem.solver_stats.extra_stats.gap is None


@pytest.mark.parametrize(
    "objective", [lambda t, _: 0, lambda t, _: t[0], lambda t, _: cp.max(t), lambda _, free: free]
)
def test_a_second_too_few_is_infeasible_whatever_the_objective(objective):
    t, start = cp.Variable(4), 1.75e9
    rules = [t >= start, t[:2] + t[2:] <= 2 * start + 10, t[:3] + t[1:] >= 2 * start + 11]
    assert solve_quietly(cp.Problem(cp.Minimize(objective(t, cp.Variable())), rules)) == cp.INFEASIBLE


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 3, 4])
def test_a_curved_set_under_very_uneven_curvature_is_not_called_empty(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(4)
    centre, cost = 2 * rng.standard_normal(4), rng.standard_normal(4)
    loss = cp.sum(cp.huber(cp.multiply([1, 1e-12, 1, 1e-12], x) - 0.46)) + cost @ x
    rules = [cp.sum(cp.exp(x - centre)) <= 5 + cp.sum(x - centre), cp.abs(x) <= 8, cp.norm(x) <= 2.0**43]
    problem = cp.Problem(cp.Minimize(1e7 * (loss + cp.normNuc(cp.vstack([x, cp.multiply(cost, x)])))), rules)
    assert solve_quietly(problem, max_iter=1000) != cp.INFEASIBLE


def test_a_constant_objective_has_zero_duals():
    u = cp.Variable(2)
    x = u / 16 - [2.0**10, 2.0**14]
    spread, nothing = cp.std(cp.diag(x, 1)), cp.sum(cp.multiply([0, 0], x))
    problem = cp.Problem(cp.Minimize(nothing + 3), [spread - (2 - spread) <= 0, x >= -3, x <= 3])
    solve(problem)
    assert not any(np.any(rule.dual_value) for rule in problem.constraints)


@pytest.mark.parametrize("seed", range(3))
def test_a_certificate_adds_up_to_zero_inside_wide_bounds(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(6)
    G, h = rng.standard_normal((30, 6)), rng.standard_normal(30) - 1
    rules = [G @ x <= h, x >= -5, x <= 5]
    problem = cp.Problem(cp.Minimize(cp.normNuc(cp.reshape(x, (2, 3), order="F"))), rules)
    assert solve_quietly(problem) == cp.INFEASIBLE
    rows, below, above = (rule.dual_value for rule in rules)
    assert G.T @ rows - below + above == pytest.approx(np.zeros(6), abs=1e-9)


@pytest.mark.parametrize("scale", [1.0, 1e7])
def test_a_point_far_along_a_ray_does_not_hide_a_contradiction(scale):
    free, fixed, z = cp.Variable(3, bounds=[None, 1.5]), cp.Variable(3), cp.Variable(4)
    objective = (
        0.1 * cp.sum_squares(z - [2.63, 3.19, 3.01, 5.93]) + cp.norm(z) + np.array([0.66, 1.47, 1.81]) @ free
    )
    at = np.array([-0.89, -0.03, 0.32])
    problem = cp.Problem(cp.Minimize(scale * objective), [fixed == at, cp.sum(fixed - at) >= 1])
    problem.solve(method="geopg")
    assert problem.status == cp.INFEASIBLE

"""A status is never wrong. The random problems are built around a certificate of their true status."""

import cvxpy as cp
import numpy as np
import pytest

from .helpers import (
    assert_matches_clarabel,
    clarabel,
    elastic_net,
    logistic,
    regression,
    solve,
    solve_quietly,
    squares,
)

A, B = regression(20, 50)
TRIALS = 40


@pytest.mark.parametrize(
    "model",
    [
        lambda x, c: (squares(A @ x, B) + 0.01 * cp.norm1(x), []),
        lambda x, c: (squares(A @ x + c, B) + 0.1 * cp.sum_squares(x), []),
        lambda x, c: (logistic(A @ x + c, B) + 0.01 * cp.norm1(x), []),
        lambda x, c: (squares(np.abs(A) @ x, B), [x >= 0]),
        lambda x, c: (squares(A @ x, B), []),
        lambda x, c: (cp.norm1(x), [A @ x == B]),
        lambda x, c: (A[0] @ x, [x >= 0, cp.sum(x) == 1]),
    ],
    ids=["lasso", "intercept", "logistic", "nnls", "underdetermined", "basis pursuit", "linear"],
)
def test_no_strong_convexity_is_needed(model):
    objective, constraints = model(cp.Variable(50), cp.Variable())
    assert_matches_clarabel(cp.Problem(cp.Minimize(objective), constraints))


def test_no_false_certificate_without_strong_convexity():
    problem, _ = elastic_net(A, B, ridge=0, l1=0.01)
    value, stats = solve(problem, tol=1e-2), problem.solver_stats.extra_stats
    assert stats.alpha == 0
    assert stats.gap is None or value - clarabel(problem) <= stats.gap + 1e-12


UNATTAINED = {
    "separable logistic": lambda x: (logistic(A @ x, B), []),
    "partly separable": lambda x: (cp.logistic(x[0]) + cp.logistic(-x[0]) + cp.logistic(x[1]), []),
    "exponential": lambda x: (cp.sum(cp.exp(x)), []),
    "exponential beside a square": lambda x: (cp.exp(x[0]) + cp.square(x[1] - 1) + 5, []),
    "inverse": lambda x: (cp.sum(cp.inv_pos(x)), []),
    "softmax": lambda x: (cp.log_sum_exp(x) - x[0], []),
    "behind a map": lambda x: (cp.exp(-x[0]), [x[:2] - x[2:4] <= 0, x[0] + x[4] == 1]),
    "separable with constraints": lambda x: (logistic(A @ x, B), [x[:3] + x[3:6] <= 1]),
    "logarithm": lambda x: (-cp.sum(cp.log(x)), []),
    "square root": lambda x: (-cp.sqrt(x[0]), []),
}


@pytest.mark.parametrize("textbook", [False, True])
@pytest.mark.parametrize("model", UNATTAINED)
def test_an_infimum_that_is_not_attained_is_not_optimal(model, textbook):
    objective, constraints = UNATTAINED[model](cp.Variable(50))
    problem = cp.Problem(cp.Minimize(objective), constraints)
    allowed = {cp.USER_LIMIT, cp.OPTIMAL_INACCURATE}
    if model in ("logarithm", "square root"):
        allowed = {cp.USER_LIMIT, cp.UNBOUNDED}
    assert solve_quietly(problem, textbook=textbook, max_iter=500) in allowed


@pytest.mark.parametrize("model", ["separable logistic", "partly separable", "exponential beside a square"])
def test_solving_again_does_not_attain_the_infimum(model):
    problem = cp.Problem(cp.Minimize(UNATTAINED[model](cp.Variable(50))[0]))
    assert cp.OPTIMAL not in [solve_quietly(problem, max_iter=500) for _ in range(5)]


@pytest.mark.parametrize(
    "constraints",
    [
        lambda x: [x >= 1, x <= 0],
        lambda x: [x[0] == 1, x[0] == 2],
        lambda x: [x >= 0, cp.sum(x) == -1],
        lambda x: [x <= 0.2, cp.sum(x) == 1],
        lambda x: [cp.norm(x) <= -1],
        lambda x: [cp.norm1(x) <= 1, x[0] >= 2],
        lambda x: [cp.norm(x) <= 1, cp.sum(x) >= 3],
        lambda x: [cp.norm(x) <= 1, cp.norm(x - 2) <= 1],
        lambda x: [cp.sum(x) == 1, cp.sum(x) == 2],
        lambda x: [0 * x[0] >= 1],
        lambda x: [cp.diag(x) >> 0, cp.sum(x) <= -1],
    ],
)
def test_plainly_infeasible(constraints):
    x = cp.Variable(4)
    assert solve_quietly(cp.Problem(cp.Minimize(cp.sum_squares(x)), constraints(x))) == cp.INFEASIBLE


@pytest.mark.parametrize(
    "model",
    [
        lambda x: (cp.sum(x), []),
        lambda x: (cp.sum(x), [x <= 0]),
        lambda x: (cp.norm1(x) - 1.001 * x[0], []),
        lambda x: (cp.norm(x) - cp.sum(x), []),
        lambda x: (cp.sum_squares(A @ x - B) + cp.sum(x), []),
        lambda x: (cp.sum_squares(x[1:] - 1) + 1e-6 * x[0], []),
        lambda x: (cp.sum(cp.huber(x)) + 3 * x[0], []),
        lambda x: (x[0], [cp.sum(x) == 1]),
    ],
)
def test_plainly_unbounded(model):
    objective, constraints = model(cp.Variable(50))
    assert solve_quietly(cp.Problem(cp.Minimize(objective), constraints)) == cp.UNBOUNDED


def test_a_falling_ray_does_not_make_an_infeasible_problem_unbounded():
    x, y = cp.Variable(3), cp.Variable()
    problem = cp.Problem(cp.Minimize(y), [x[:2] + x[1:] >= 1, x[0] + 2 * x[1] + x[2] <= 1])
    assert solve_quietly(problem) == cp.INFEASIBLE


def ray_in_raw_coordinates(rng, least_sum):
    """The objective falls along a ray. Rows that must vanish must also add up to `least_sum`."""
    u, v, mixing = cp.Variable(4), cp.Variable(3), np.eye(4)
    mixing[3, :2] = 2.0 ** rng.integers(8, 21, 2)
    x = mixing @ cp.multiply(2.0 ** rng.integers(-12, 8, 4), u)
    rows = 2 * cp.sum(x) - 16 * v - 2.0**16 * v[0] * np.eye(3)[2] - rng.standard_normal(3)
    u.value, v.value = rng.normal(0, 1e3, 4), rng.normal(0, 1e3, 3)
    falling = cp.sum_largest(cp.diff(x) @ np.abs(rng.standard_normal((3, 4))), 2)
    return cp.Problem(cp.Minimize(falling), [rows == 0, cp.sum(rows) >= least_sum])


@pytest.mark.slow
@pytest.mark.parametrize(("least_sum", "right"), [(1, cp.INFEASIBLE), (-1, cp.UNBOUNDED)])
def test_feasibility_is_not_judged_far_out_on_a_ray(least_sum, right):
    problems = [ray_in_raw_coordinates(np.random.default_rng(seed), least_sum) for seed in range(3)]
    statuses = {solve_quietly(each, max_iter=1000) for each in problems}
    assert statuses & {cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED} == {right}


def random_problem(kind, seed):
    rng = np.random.default_rng(seed)
    columns, rows = rng.integers(3, 12), rng.integers(3, 16)
    G, point = rng.standard_normal((rows, columns)), rng.standard_normal(columns)
    C, cost = rng.standard_normal((columns + 2, columns)), rng.standard_normal(columns)
    x, slack = cp.Variable(columns), rng.uniform(0.1, 1, rows)
    if kind == "unbounded":
        ray = rng.standard_normal(columns)
        ray /= np.linalg.norm(ray)
        G *= -np.sign(G @ ray)[:, None]
        C -= np.outer(C @ ray, ray)
        cost -= (cost @ ray + 10 ** rng.uniform(-2, 0)) * ray
        objective = cost @ x + [0, cp.sum_squares(C @ x - 1), cp.norm1(C @ x - 1)][seed % 3]
    else:
        # Positive weights cancel the rows, so the sign of the weighted slack decides feasibility.
        weights = rng.uniform(0.1, 1, rows)
        G[-1] = -weights[:-1] @ G[:-1] / weights[-1]
        slack *= -(10 ** rng.uniform(-4, 0)) if kind == "infeasible" else 10 ** rng.uniform(-8, -3)
        losses = cp.sum_squares(C @ x - 1), cp.norm1(x), logistic(C @ x, C[:, 0]) + cp.sum_squares(x)
        objective = losses[seed % 3]
    scale = 10 ** rng.uniform(-2, 2, rows)
    return cp.Problem(cp.Minimize(objective), [(scale[:, None] * G) @ x <= scale * (G @ point + slack)])


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind, right",
    [("infeasible", cp.INFEASIBLE), ("unbounded", cp.UNBOUNDED), ("barely feasible", cp.OPTIMAL)],
)
def test_random_problems_never_get_a_wrong_status(kind, right):
    statuses = {}
    for seed in range(TRIALS):
        problem = random_problem(kind, seed)
        statuses[seed] = solve_quietly(problem, max_iter=10_000)
        if statuses[seed] == right == cp.OPTIMAL:
            assert problem.value == pytest.approx(clarabel(random_problem(kind, seed)), rel=1e-6), seed
    missed = {seed: status for seed, status in statuses.items() if status != right}
    assert set(missed.values()) <= {cp.USER_LIMIT}, missed
    assert len(missed) <= TRIALS / 20, missed

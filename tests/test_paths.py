"""`solve_path`: the same answers as separate solves, whatever the Parameter does, for far less work."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import geopg_cvx
from geopg_cvx.plugin import path as sweep

from .helpers import assert_close, clarabel, elastic_net, logistic, regression, solve, squares

A, B = regression(60, 12)
COVARIANCE = A.T @ A / 60
OPERATOR = geopg_cvx.linear_map(aslinearoperator(A))
VALUES = np.geomspace(2, 0.01, 12)


def groups(x):
    return cp.sum(cp.norm(cp.reshape(x, (3, 4), order="F"), 2, axis=0))


def fit(x):
    return squares(A @ x, B)


def twice(term, weight):
    return term + weight * term


def beside_its_complement(term, weight):
    return weight * term + cp.pos(3 - weight) * term


def variable_above(bound):
    try:
        return cp.Variable(bounds=[bound, None])
    except ValueError:
        pytest.skip("This CVXPY has no Parameters in bounds.")


# Each gives the objective and the constraints, from a variable of 12 entries and the Parameter.
WEIGHTS = {
    "lasso": lambda x, w: (fit(x) + w * cp.norm1(x), []),
    "elastic net": lambda x, w: (fit(x) + w * (0.8 * cp.norm1(x) + 0.1 * cp.sum_squares(x)), []),
    "ridge": lambda x, w: (fit(x) + w * cp.sum_squares(x - 1), []),
    "ridge beside a fixed ℓ1": lambda x, w: (fit(x) + w * cp.sum_squares(x) + 0.1 * cp.norm1(x), []),
    "on the loss": lambda x, w: (w * fit(x) + 0.1 * cp.norm1(x) + 3, []),
    "all divided": lambda x, w: ((cp.sum_squares(A @ x - B) + cp.norm1(x) * w * 9 + 2 * w) / 7, []),
    "intercept": lambda x, w: (squares(A @ x + cp.Variable(), B + 5) + w * cp.norm1(x), []),
    "groups": lambda x, w: (fit(x) + w * groups(x), []),
    "box": lambda x, w: (fit(x) + w * cp.norm1(x - 0.1), [x >= -0.2, x <= 0.4]),
    "risk aversion": lambda x, w: (w * cp.quad_form(x, COVARIANCE) - A[0] @ x, [x >= 0, cp.sum(x) == 1]),
    "return appetite": lambda x, w: (cp.quad_form(x, COVARIANCE) - w * (A[0] @ x), [x >= 0, cp.sum(x) == 1]),
    "two losses": lambda x, w: (fit(x) + w * cp.sum_squares(cp.diff(x)), [x >= 0]),
    "no data": lambda x, w: (cp.sum_squares(x - A[0]) + w * cp.norm1(x), []),
}
CURVED = {
    "logistic": lambda x, w: (logistic(A @ x, B) + 0.1 * w * cp.norm1(x), []),
    "intercept": lambda x, w: (logistic(A @ x + cp.Variable(), B + 1) + 0.1 * w * cp.norm1(x), []),
    "two ridges": lambda x, w: (
        logistic(A @ x, B)
        + w * (0.1 * cp.norm1(x) + cp.sum_squares(x[:8] - 1) + 2)
        + cp.sum_squares(x[4:] + 1),
        [],
    ),
    "on the loss": lambda x, w: (w * logistic(A @ x, B) + 0.01 * cp.norm1(x) + 3, []),
    "on one of two losses": lambda x, w: (w * logistic(A @ x, B) + cp.quad_form(x, COVARIANCE), [x >= -0.02]),
    "on a quadratic form": lambda x, w: (logistic(A @ x, B) + w * cp.quad_form(x, COVARIANCE), []),
    "on a soft maximum": lambda x, w: (fit(x) + w * cp.log_sum_exp(A @ x), []),
    "groups": lambda x, w: (logistic(A @ x, B) + 0.1 * w * groups(x), []),
    "a chain": lambda x, w: (logistic(A @ x, B) + 0.1 * w * cp.tv(x), []),
    "box": lambda x, w: (cp.sum(cp.huber(A @ x - B)) / 60 + w * cp.norm1(x - 0.1), [x >= -0.2, x <= 0.4]),
    "simplex": lambda x, w: (logistic(A @ x, B) + w * cp.sum_squares(x), [x >= 0, cp.sum(x) == 1]),
    "Poisson": lambda x, w: ((cp.sum(cp.exp(A @ x)) - np.abs(B) @ A @ x) / 60 + w * cp.norm1(x), []),
    "operator": lambda x, w: (logistic(OPERATOR @ x, B) + 0.1 * w * cp.norm1(x), []),
}
OTHERS = {
    "a bound": lambda x, w: (fit(x), [x <= w]),
    "a radius": lambda x, w: (fit(x), [cp.norm1(x) <= w]),
    "a weight and a bound": lambda x, w: (fit(x) + w * cp.norm1(x), [x <= w]),
    "a variable's bound": lambda x, w: (fit(x) + w * cp.square(variable_above(w)), []),
    "in the data": lambda x, w: (squares(A @ x, B) + cp.norm1(x - w), []),
    "squared": lambda x, w: (fit(x) + w * (w * cp.norm1(x)), []),
    "a divisor": lambda x, w: (fit(x) + 0.01 * cp.norm1(x) / w, []),
    "shifted": lambda x, w: (fit(x) + (w + 0.1) * cp.norm1(x), []),
    "one of two penalties": lambda x, w: (fit(x) + w * groups(x) + 0.1 * cp.norm1(x), []),
    "a shared term": lambda x, w: (fit(x) + 0.1 * twice(cp.norm1(x), w), []),
    "a mixture": lambda x, w: (fit(x) + 0.1 * beside_its_complement(cp.norm1(x), w), []),
    "a threshold": lambda x, w: (fit(x) + w * cp.sum(cp.huber(x, w)), []),
    "through a callback": lambda x, w: (
        fit(x) + w * cp.norm1(x) + cp.CallbackParam(lambda: w.value, nonneg=True) * cp.sum_squares(x),
        [],
    ),
    "behind a map": lambda x, w: (fit(x) + w * cp.norm1(cp.diff(x, 2)), []),
}


@pytest.fixture
def usual_solves(monkeypatch):
    """Grows by one with each value that is solved from the data."""
    calls, solve_from = [], sweep.solve_from
    monkeypatch.setattr(sweep, "solve_from", lambda *given: calls.append(given) or solve_from(*given))
    return calls


def build(model, size=12):
    x, weight = cp.Variable(size), cp.Parameter(nonneg=True)
    objective, constraints = model(x, weight)
    return cp.Problem(cp.Minimize(objective), constraints), x, weight


def assert_matches_separate_solves(model, values, size=12, reference=clarabel):
    problem, x, weight = build(model, size)
    path = geopg_cvx.solve_path(problem, weight, iter(values))
    assert len(path) == len(values) and set(path.statuses) == {cp.OPTIMAL} and (path.values == values).all()
    assert weight.value == values[-1] and (x.value == path[x][-1]).all()
    assert problem.value == path.objectives[-1] == pytest.approx(problem.objective.value, rel=1e-9)
    duals = [constraint.dual_value for constraint in problem.constraints]
    for value, objective, solution in zip(values, path.objectives, path[x]):
        fresh, expected, fresh_weight = build(model, size)
        fresh_weight.value = value
        assert objective == pytest.approx(reference(fresh), rel=1e-8)
        np.testing.assert_allclose(solution, expected.value, atol=2e-5)
    for dual, constraint in zip(duals, fresh.constraints):
        np.testing.assert_allclose(dual, constraint.dual_value, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "values", [VALUES, VALUES[::-1], VALUES[[3, 9, 9, 0, 11, 5]]], ids=["down", "up", "mixed"]
)
@pytest.mark.parametrize("name", WEIGHTS)
def test_a_weight_is_followed_without_the_data(name, values, usual_solves):
    assert_matches_separate_solves(WEIGHTS[name], values)
    assert len(usual_solves) <= 2  # the last value, and perhaps one that a Newton step missed


@pytest.mark.slow
@pytest.mark.parametrize("values", [VALUES, VALUES[[11, 10, 9, 9, 0, 1, 5, 4]]], ids=["down", "mixed"])
@pytest.mark.parametrize("name", CURVED)
def test_a_weight_beside_any_loss_is_followed_on_one_reading(name, values, usual_solves):
    assert_matches_separate_solves(CURVED[name], values, reference=solve if name == "operator" else clarabel)
    assert len(usual_solves) == 1


@pytest.mark.filterwarnings("ignore:You are solving a parameterized problem that is not DPP")
@pytest.mark.parametrize("name", OTHERS)
def test_any_other_parameter_is_solved_value_by_value(name, usual_solves):
    assert_matches_separate_solves(OTHERS[name], VALUES)
    assert len(usual_solves) == len(VALUES)


@pytest.mark.parametrize("values", [[0.0, 0.1, 0.2, 0.3], [0.3, 0.2, 0.1, 0.0], [1, 0, 2], [0, 0, 0]])
def test_a_weight_may_be_zero(values):
    assert_matches_separate_solves(CURVED["logistic"], values)
    assert_matches_separate_solves(WEIGHTS["elastic net"], values)


def test_maximising_with_a_negative_weight():
    x, weight = cp.Variable(12), cp.Parameter(nonpos=True)
    problem = cp.Problem(cp.Maximize(1 - fit(x) + weight * cp.norm1(x)))
    path = geopg_cvx.solve_path(problem, weight, -VALUES)
    for weight.value, objective in zip(-VALUES, path.objectives):
        assert objective == pytest.approx(clarabel(problem), rel=1e-8)


@pytest.mark.parametrize("is_sparse", [False, True])
def test_wide_data_buys_only_the_rows_that_it_needs(is_sparse, usual_solves):
    data, targets = regression(50, 3000)
    data = sp.csr_array(data * (np.abs(data) > 1)) if is_sparse else data
    values = np.abs(data.T @ targets).max() / 50 * np.geomspace(1, 0.02, 12)

    def model(x, weight):
        return squares(data @ x + cp.Variable(), targets) + weight * cp.norm1(x), []

    assert_matches_separate_solves(model, values, 3000, reference=solve)
    assert len(usual_solves) == 1


def test_a_large_constant_in_the_targets_costs_no_digits():
    def model(x, weight):
        return squares(A @ x + cp.Variable(), B + 1e6) + weight * cp.norm1(x), []

    problem, x, weight = build(model)
    expected, _, other = build(WEIGHTS["intercept"])
    objectives = geopg_cvx.solve_path(problem, weight, VALUES).objectives
    np.testing.assert_allclose(
        objectives, geopg_cvx.solve_path(expected, other, VALUES).objectives, rtol=1e-8
    )


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("likeness", [1e-3, 1e-5, 1e-6, 1e-7, 1e-9])
def test_nearly_equal_columns_are_never_wrongly_optimal(likeness):
    data = np.column_stack([A, A[:, 0] + likeness * np.cos(np.arange(60))])
    values, x, weight = np.geomspace(1e-2, 1e-22, 11), cp.Variable(13), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(data @ x - B) + weight * cp.sum_squares(x)))
    path = geopg_cvx.solve_path(problem, weight, values)
    left, spectrum, _ = np.linalg.svd(data, full_matrices=False)
    for value, objective, status in zip(values, path.objectives, path.statuses):
        best = B @ B - (left.T @ B) ** 2 @ (spectrum**2 / (spectrum**2 + value))
        assert status != cp.OPTIMAL or objective == pytest.approx(best, rel=2e-8)
    assert path.statuses[0] == cp.OPTIMAL


def test_a_path_goes_on_past_an_unbounded_value():
    x, weight = cp.Variable(2), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.square(x[0] - x[1]) - cp.sum(x) + weight * cp.norm1(x)))
    path = geopg_cvx.solve_path(problem, weight, [3, 2, 0.5, 0.9, 1.5, 2])
    np.testing.assert_equal(path.objectives, [0, 0, -np.inf, -np.inf, 0, 0])


def test_a_path_goes_on_past_an_infeasible_value():
    x, upper = cp.Variable(2), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 3)), [x >= 0, x <= upper])
    path = geopg_cvx.solve_path(problem, upper, [1, -1, 2])
    assert path.statuses == (cp.OPTIMAL, cp.INFEASIBLE, cp.OPTIMAL)
    np.testing.assert_equal(path[x], [[1, 1], [np.nan, np.nan], [2, 2]])
    with pytest.raises(KeyError, match="not a variable"):
        path[cp.Variable()]


def test_a_vector_parameter():
    x, targets = cp.Variable(3), cp.Parameter(3)
    path = geopg_cvx.solve_path(
        cp.Problem(cp.Minimize(cp.sum_squares(x - targets)), [x >= 0]), targets, A[:4, :3]
    )
    assert_close(path[x], np.maximum(A[:4, :3], 0), 1e-9)


@pytest.mark.parametrize(
    "option", [{"textbook": True}, {"warm_start": False}, {"history": True}, {"beta": "auto"}]
)
def test_options_that_shape_or_watch_the_iteration_hold_for_every_value(option, usual_solves):
    problem, _, weight = build(WEIGHTS["lasso"])
    objectives = geopg_cvx.solve_path(problem, weight, VALUES, **option).objectives
    assert len(usual_solves) == len(VALUES)
    np.testing.assert_allclose(
        objectives, geopg_cvx.solve_path(problem, weight, VALUES).objectives, rtol=1e-8
    )


def test_bad_arguments_fail_before_any_solve():
    weight = cp.Parameter(nonneg=True, value=1.0)
    problem, _ = elastic_net(A, B, l1=weight)
    with pytest.raises(ValueError, match="not a Parameter of the Problem"):
        geopg_cvx.solve_path(problem, cp.Parameter(), [1])
    with pytest.raises(ValueError, match="nonnegative"):
        geopg_cvx.solve_path(problem, weight, [2, -1, 3])
    with pytest.raises(TypeError, match="tol"):
        geopg_cvx.solve_path(problem, weight, [2, 3], toll=1e-3)
    assert problem.status is None and weight.value == 1


def test_an_error_leaves_the_parameter_at_the_value_of_the_results():
    weight = cp.Parameter(nonneg=True, value=0.01)
    problem, x = elastic_net(A, B, l1=10 * weight)
    solve(problem)
    with pytest.raises(ValueError, match="NaN or inf"):
        geopg_cvx.solve_path(problem, weight, [0.05, 0.04, 1e308, 0.03])  # overflows
    assert problem.value == pytest.approx(problem.objective.value, rel=1e-12)


def test_a_warning_points_at_the_line_that_asked_for_the_path():
    problem, _, weight = build(CURVED["logistic"])
    with pytest.warns(UserWarning, match="max_iter") as caught:
        geopg_cvx.solve_path(problem, weight, VALUES[-3:], max_iter=1)
    assert {each.filename for each in caught} == {__file__}

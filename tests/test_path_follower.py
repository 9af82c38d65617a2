"""Paths beyond the homotopy: what they cost, and that no shortcut changes a status or an option's meaning."""

from collections import Counter

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import geopg_cvx
from geopg_cvx.model.hessian.reduced import ReducedHessian
from geopg_cvx.plugin import path as sweep
from geopg_cvx.strategy.linsolve.range_space import ConstrainedInverse
from geopg_cvx.strategy.methods.proximal_newton import ProximalNewton
from geopg_cvx.strategy.path import corrector, shortcuts
from geopg_cvx.strategy.path.pairing import Pairing
from geopg_cvx.strategy.run import Tally
from geopg_cvx.tuning import paths as tuning

from .helpers import assert_close, labels, logistic, regression, solve, squares

A, B = regression(200, 30)
WEIGHTS = np.geomspace(0.1, 0.002, 20)
quietly = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


@pytest.fixture
def work(monkeypatch):
    """Counts iterations, rounds of the usual method, assembled Hessians, stops at kinks and usual solves."""
    counts = Counter()

    def count(owner, name, key):
        plain = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *given, **more: counts.update([key]) or plain(*given, **more))

    count(Tally, "count_iteration", "iterations")
    count(ProximalNewton, "improve", "rounds")
    count(ReducedHessian, "_from_blocks", "hessians")
    count(ConstrainedInverse, "fix", "stops")
    count(sweep, "solve_from", "usual")
    return counts


def lasso(data, targets=B, loss=logistic, intercept=False):
    x, weight = cp.Variable(data.shape[1]), cp.Parameter(nonneg=True)
    scores = data @ x + cp.Variable() if intercept else data @ x
    return cp.Problem(cp.Minimize(loss(scores, targets) + weight * cp.norm1(x))), weight


def assert_matches_cold_solves(path, problem, every=1):
    assert set(path.statuses) == {cp.OPTIMAL}
    weight = path.parameter
    for weight.value, objective in zip(path.values[::every], path.objectives[::every]):
        assert objective == pytest.approx(solve(problem, warm_start=False), rel=1e-8)


def text(rows=1500, columns=12000):
    """Counts of words of very unequal frequency, of which every second has a near twin."""
    rng = np.random.default_rng(0)
    words = (columns // 2 * rng.random(20 * rows) ** 3).astype(int)
    half = sp.csr_array((rng.random(20 * rows), (np.arange(20 * rows) // 20, words)), (rows, columns // 2))
    twins = sp.csr_array((half.data * rng.uniform(0.6, 1.4, half.nnz), half.indices, half.indptr), half.shape)
    data = sp.hstack([half, twins], format="csr")
    targets = data @ rng.standard_normal(columns) + rng.standard_normal(rows)
    return data, targets, np.abs(data.T @ targets).max() / rows * np.geomspace(0.5, 0.002, 25)


@pytest.mark.slow
@pytest.mark.parametrize("intercept", [False, True])
def test_a_hessian_serves_several_weights_on_tall_data(intercept, work):
    data, targets = regression(5000, 120)
    problem, weight = lasso(data, targets, intercept=intercept)
    path = geopg_cvx.solve_path(problem, weight, np.geomspace(0.01, 0.001, 30))
    assert work["usual"] == 1 and work["iterations"] <= 280 and work["hessians"] <= 25 + 28 * intercept
    assert work["rounds"] <= 8 + 35 * intercept  # no proof holds an intercept, so it takes a Newton step
    assert_matches_cold_solves(path, problem, every=5)


def test_correlated_columns_take_few_steps(work):
    data, targets = regression(200, 300)
    problem, weight = lasso(0.15 * data + data[:, :1], targets)
    path = geopg_cvx.solve_path(problem, weight, np.geomspace(0.02, 0.001, 20))
    assert work["iterations"] <= 120 and work["rounds"] <= 10
    assert_matches_cold_solves(path, problem, every=4)


def test_a_step_stops_only_at_kinks_that_matter(work, monkeypatch):
    data, targets = regression(1000, 400)
    weights = np.geomspace(0.02, 0.001, 20)
    geopg_cvx.solve_path(*lasso(data, targets), weights)
    thrifty = work.copy()
    work.clear()
    monkeypatch.setattr(tuning, "CUT_LOSS", 0.0)
    geopg_cvx.solve_path(*lasso(data, targets), weights)
    assert thrifty["stops"] < 0.3 * work["stops"] and thrifty["iterations"] <= 1.1 * work["iterations"]


@pytest.mark.slow
@pytest.mark.parametrize("loss", [squares, logistic])
def test_wide_sparse_data_goes_on_beyond_the_factor(loss, work, monkeypatch):
    monkeypatch.setattr(tuning, "FACTOR_ORDER", 100)
    monkeypatch.setattr(shortcuts, "is_quadratic", lambda _: False)
    data, targets, weights = text()
    weights = weights if loss is squares else weights * 0.1
    problem, weight = lasso(data, targets, loss)
    path = geopg_cvx.solve_path(problem, weight, weights)
    paired = work.copy()
    assert work["usual"] == 1 and work["rounds"] <= 10
    assert_matches_cold_solves(path, problem, every=8)
    work.clear()
    monkeypatch.setattr(Pairing, "admit", lambda *_: None)
    geopg_cvx.solve_path(*lasso(data, targets, loss), weights)
    assert paired["iterations"] <= 0.5 * work["iterations"]


def test_what_the_strong_rule_misses_is_found(work, monkeypatch):
    monkeypatch.setattr(tuning, "STRONG_RULE", -9)
    monkeypatch.setattr(tuning, "KEPT_EXTRA", 0)
    problem, weight = lasso(A)
    path = geopg_cvx.solve_path(problem, weight, WEIGHTS)
    assert work["usual"] == 1 and work["rounds"] <= 6
    assert_matches_cold_solves(path, problem, every=3)


@pytest.mark.parametrize("intercept", [False, True])
def test_the_corrector_only_proposes(intercept, monkeypatch):
    plain = corrector.Corrector.correct
    monkeypatch.setattr(corrector.Corrector, "correct", lambda *given: plain(*given) * 1.01)
    problem, weight = lasso(A, intercept=intercept)
    assert_matches_cold_solves(geopg_cvx.solve_path(problem, weight, WEIGHTS), problem, every=3)


def test_dates_beside_an_intercept():
    seconds = np.column_stack([np.round(600 * A[:, 0]), A[:, 1:]])
    twin, raw = (
        geopg_cvx.solve_path(*lasso(seconds + epoch * np.eye(1, 30), intercept=True), WEIGHTS[::2])
        for epoch in (0, 1.75e9)
    )
    assert set(raw.statuses) == {cp.OPTIMAL}
    assert_close(raw.objectives, twin.objectives, 1e-8)


def test_targets_on_a_level():
    def huber(scores, targets):
        return cp.sum(cp.huber(scores - targets)) / 200

    twin, raw = (
        geopg_cvx.solve_path(*lasso(A, np.round(64 * B) / 64 + level, huber, True), WEIGHTS[::2])
        for level in (0, 2.0**27)
    )
    assert set(raw.statuses) == {cp.OPTIMAL}
    assert_close(raw.objectives, twin.objectives, 1e-6)


@pytest.mark.slow
@quietly
@pytest.mark.parametrize("likeness", [1e-3, 1e-5, 1e-6])
def test_a_valley_that_opens_on_the_way_is_never_wrongly_optimal(likeness):
    """Two penalised columns nearly agree, and their difference predicts the labels."""
    hint, weights = labels(B) + 2 * np.cos(np.arange(200)), np.geomspace(1e-2, likeness * 1e-3, 32)
    data = np.column_stack([A[:, :4], A[:, 0] + likeness * hint])
    path = geopg_cvx.solve_path(*lasso(data, intercept=True), weights)
    y, offset = cp.Variable(5), cp.Variable()  # in the basis that has the difference as a column
    scores = np.column_stack([A[:, :4], (data[:, 4] - A[:, 0]) / likeness]) @ y + offset
    for weight, objective, status in list(zip(weights, path.objectives, path.statuses))[::3]:
        norm = cp.norm1(y[1:4]) * weight + cp.norm1(cp.hstack([likeness * y[0] - y[4], y[4]])) * (
            weight / likeness
        )
        best = cp.Problem(cp.Minimize(logistic(scores, B) + norm)).solve(cp.CLARABEL)
        assert status != cp.OPTIMAL or objective <= best * (1 + 1e-6)
    assert path.statuses[0] == cp.OPTIMAL


@quietly
def test_a_column_that_separates_some_rows_leaves_every_weight_unattained():
    x, free, weight = cp.Variable(30), cp.Variable(), cp.Parameter(nonneg=True)
    scores = A @ x + free * (labels(B) * (np.arange(200) < 5))
    problem = cp.Problem(cp.Minimize(logistic(scores, B) + weight * cp.norm1(x)))
    assert set(geopg_cvx.solve_path(problem, weight, WEIGHTS[:6]).statuses) == {cp.USER_LIMIT}


@quietly
def test_a_path_may_leave_the_weights_that_have_a_minimiser():
    x, weight = cp.Variable(2), cp.Parameter(nonneg=True)
    problem = cp.Problem(
        cp.Minimize(cp.sum(cp.logistic(x)) + np.array([0.5, -0.5]) @ x + weight * cp.norm1(x))
    )
    path = geopg_cvx.solve_path(problem, weight, [0.9, 0.7, 0.6, 0.5, 0.4, 0.6, 0.7])
    assert path.statuses[:3] + path.statuses[4:] == (cp.OPTIMAL,) * 3 + (cp.UNBOUNDED,) + (cp.OPTIMAL,) * 2


@quietly
@pytest.mark.parametrize("most", [1, 2, 3, 5])
def test_max_iter_holds_for_each_weight(most, work):
    problem, weight = lasso(A)
    path = geopg_cvx.solve_path(problem, weight, WEIGHTS[::3], max_iter=most, fallback="CLARABEL")
    assert work["iterations"] <= most * len(path) and problem.solver_stats.solver_name == "GEOPG"
    assert most > 2 or cp.USER_LIMIT in path.statuses


def test_time_limit_holds_for_each_weight(work):
    with pytest.warns(UserWarning, match="time_limit"):
        path = geopg_cvx.solve_path(*lasso(A), WEIGHTS[:5], time_limit=1e-9)
    assert set(path.statuses) == {cp.USER_LIMIT} and work["iterations"] == 0


def test_tol_holds_for_each_weight(work):
    problem, weight = lasso(A)
    tight, steps = geopg_cvx.solve_path(problem, weight, WEIGHTS), work["iterations"]
    loose = geopg_cvx.solve_path(*lasso(A), WEIGHTS, tol=1e-3)
    assert work["iterations"] - steps < steps
    assert_close(loose.objectives, tight.objectives, 1e-3)

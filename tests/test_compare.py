"""The baselines are the methods they claim to be, and the race is fair."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import geopg_cvx
from geopg_cvx import compare

ALPHA, MU = 1e-3, 0.02
A = np.random.default_rng(0).standard_normal((20, 40)) / np.sqrt(20)
B = np.random.default_rng(1).standard_normal(20)


def elastic_net(alpha=ALPHA):
    x = cp.Variable(40)
    loss = cp.sum_squares(A @ x - B) / 2
    return cp.Problem(cp.Minimize(loss + alpha / 2 * cp.sum_squares(x) + MU * cp.norm1(x)))


def by_hand(name, t, count):
    """The objectives of a baseline with a fixed step, from its usual formulas."""
    x = y = np.zeros(40)
    theta, values = 1.0, []
    for _ in range(count):
        v = y - t * (A.T @ (A @ y - B) + ALPHA * y)
        new = np.sign(v) * np.maximum(np.abs(v) - t * MU, 0)
        theta = 1.0 if (y - new) @ (new - x) > 0 else theta
        following = (1 + np.sqrt(1 + 4 * theta**2)) / 2
        root = np.sqrt(ALPHA * t)
        weight = {"PG": 0, "APG": (1 - root) / (1 + root), "FISTA-restart": (theta - 1) / following}[name]
        x, y, theta = new, new + weight * (new - x), following
        values.append(np.sum((A @ x - B) ** 2) / 2 + ALPHA / 2 * x @ x + MU * np.abs(x).sum())
    return np.array(values)


@pytest.mark.parametrize("name", ["PG", "APG", "FISTA-restart"])
def test_baseline_follows_its_formulas(name):
    trace = compare(elastic_net(), baselines=name, beta=8.0, max_iter=300)[name]
    optimum = elastic_net().solve(solver="CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    assert not trace.converged and trace.iterations == 300
    np.testing.assert_allclose(trace.errors, by_hand(name, 1 / 8, 301) - optimum, atol=1e-10)


def test_geopg_runs_as_iterate_does():
    trace = compare(elastic_net(), baselines=())["GeoPG"]
    states = [state for _, state in zip(trace.errors, geopg_cvx.iterate(elastic_net()))]
    np.testing.assert_allclose(trace.residuals, [state.residual for state in states])
    np.testing.assert_allclose(trace.gaps, [ALPHA * state.radius2 / 2 for state in states])
    assert trace.residuals[-1] <= 1e-8 < trace.residuals[:-1].min()
    assert (trace.errors <= trace.gaps + 1e-14).all()


def test_acceleration_shows():
    race = compare(elastic_net(), memory=[10], tol=1e-6)
    assert list(race.traces) == ["GeoPG", "L-GeoPG(10)", "APG", "FISTA-restart", "PG"]
    assert all(trace.converged and trace.errors[-1] < 1e-8 for trace in race.traces.values())
    assert max(race["GeoPG"].iterations, race["FISTA-restart"].iterations) < race["PG"].iterations / 2


def test_products_are_the_calls_of_the_operator():
    calls = []
    operator = LinearOperator(
        A.shape, lambda v: calls.append(1) or A @ v, lambda v: calls.append(1) or A.T @ v, dtype=float
    )

    def calls_with(baselines):
        calls.clear()
        x = cp.Variable(40)
        loss = cp.sum(cp.logistic(geopg_cvx.linear_map(operator) @ x))  # no Gram matrix can stand in
        problem = cp.Problem(cp.Minimize(loss + ALPHA * cp.sum_squares(x)))
        race = compare(problem, baselines=baselines, max_iter=120)
        return len(calls), race

    (alone, _), (together, race) = calls_with([]), calls_with(["APG"])
    assert together - alone == race["APG"].products


def test_momentum_stays_inside_the_domain():
    x = cp.Variable(3, value=np.full(3, 5.0))
    objective = np.array([1.0, 10.0, 30.0]) @ x - cp.sum(cp.log(x)) + 1e-3 * cp.sum_squares(x)
    race = compare(cp.Problem(cp.Minimize(objective)), warm_start=True, tol=1e-5, max_iter=3000)
    assert all(trace.errors[-1] < 1e-3 for trace in race.traces.values())


def test_the_problem_is_untouched_and_its_answer_unused():
    problem = elastic_net()
    first = compare(problem, max_iter=5)
    assert problem.status is None and problem.variables()[0].value is None
    problem.solve(method="geopg")
    np.testing.assert_allclose(compare(problem, max_iter=5)["GeoPG"].errors, first["GeoPG"].errors)


def test_without_alpha_there_is_no_apg_and_no_gap():
    race = compare(elastic_net(alpha=0.0), max_iter=20)
    assert np.isnan(race["GeoPG"].gaps).all()
    with pytest.raises(KeyError, match="'APG' did not run"):
        race["APG"]


def test_table_in_a_terminal_and_in_a_notebook():
    race = compare(elastic_net(), max_iter=7)
    _, head, *rows = str(race).splitlines()
    assert {len(row) for row in rows} == {len(head)}
    assert rows[-1].split()[:3] == ["PG", "7", str(race["PG"].products)] and rows[-1].endswith("no")
    assert race._repr_html_().count("<tr>") == 5


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"baselines": ["Adam"]}, ValueError, "'Adam'.*APG"),
        ({"memory": [5, -1]}, ValueError, "memory=-1"),
        ({"tol": 0}, ValueError, "tol=0"),
        ({"maxiter": 3}, TypeError, "max_iter"),
    ],
)
def test_bad_options_are_named(options, error, words):
    with pytest.raises(error, match=words):
        compare(elastic_net(), **options)


def test_problems_without_a_race_are_refused():
    x = cp.Variable(40)
    with pytest.raises(geopg_cvx.UnsupportedProblemError, match="behind a linear map"):
        compare(cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.norm1(A @ x - B))))
    with pytest.raises(ValueError, match="unbounded"):
        compare(cp.Problem(cp.Minimize(cp.sum(x))))

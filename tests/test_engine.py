"""The paper's theorem, step by step, for every variant of the method."""

import copy
import dataclasses
import itertools
from functools import cache
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import osqp
import pytest
from numpy.testing import assert_array_equal
from scipy.special import expit

import geopg_cvx

from .helpers import assert_close, elastic_net, labels, logistic, regression, solve, squares

A, B = regression(30, 20)
A = A * np.geomspace(1, 0.05, 20)  # ill conditioned, so that a run takes many steps
RIDGE, L1 = 1e-3, 0.01
MODELS = {"least squares": (squares, L1), "logistic": (logistic, L1), "h = 0": (squares, 0.0)}
VARIANTS = [
    pytest.param({"root_finder": finder, "beta": beta, "memory": memory}, id=f"{finder}-{beta}-{memory}")
    for finder, beta, memory in itertools.product(("newton", "brent"), (None, "auto"), (0, 5))
]


def build(model, ridge=RIDGE):
    loss, l1 = MODELS[model]
    return elastic_net(A, B, loss, ridge, l1)[0]


def gradient(model, x, ridge=RIDGE):
    slopes = -labels(B) * expit(-labels(B) * (A @ x)) if model == "logistic" else A @ x - B
    return A.T @ slopes / len(B) + ridge * x


def soft_threshold(v, t):
    return np.sign(v) * np.maximum(np.abs(v) - t, 0)


@cache
def optimum(model, ridge=RIDGE):
    """The fixed point of restarted FISTA, in plain NumPy."""
    t = 1 / (np.linalg.norm(A, 2) ** 2 / len(B) + ridge)
    x = y = np.zeros(A.shape[1])
    age = 0
    for _ in range(4000):
        last, x = x, soft_threshold(y - t * gradient(model, y, ridge), t * MODELS[model][1])
        age = 0 if (y - x) @ (x - last) > 0 else age + 1
        y = x + age / (age + 3) * (x - last)
    assert np.abs(x - last).max() < 1e-13
    return x


def first(count, problem, **options):
    return list(itertools.islice(geopg_cvx.iterate(problem, **options), count))


def until(residual, problem, most=2000, **options):
    states = []
    for state in itertools.islice(geopg_cvx.iterate(problem, **options), most):
        states.append(state)
        if state.residual <= residual:
            return states
    pytest.fail(f"The residual is still {state.residual:.1e} after {most} iterations.")


def assert_balls_hold(states, point):
    for state in states:
        balls = [(state.center, state.radius2), state.new_ball, *state.memory_balls]
        for center, radius2 in balls + [state.old_ball] * (state.k > 0):
            assert np.sum((point - center) ** 2) <= radius2 * (1 + 1e-6), state.k


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("model", MODELS)
def test_balls_hold_the_optimum_and_shrink_at_the_proven_rate(model, variant):
    states = until(1e-7, build(model), **variant)
    assert [state.k for state in states] == list(range(len(states)))
    assert len(states) > 15
    assert_balls_hold(states, optimum(model))
    for before, after in itertools.pairwise(states):
        assert after.radius2 <= (1 - np.sqrt(after.alpha * after.step)) * before.radius2 * (1 + 1e-6), after.k
        assert after.objective <= before.objective + 1e-14
    assert_close(states[-1].x, optimum(model), 1e-4)


@pytest.mark.parametrize("model", MODELS)
def test_states_report_the_step_that_was_taken(model):
    problem = build(model)
    (x,) = problem.variables()
    for state in first(10, problem):
        origin, t = state.line_point, state.step
        x.value = soft_threshold(origin - t * gradient(model, origin), t * MODELS[model][1])
        assert_close(state.x, x.value, 1e-10)
        assert state.objective == pytest.approx(problem.objective.value, rel=1e-12)
        assert state.residual == pytest.approx(np.abs(origin - x.value).max() / t, rel=1e-8)


def test_a_fixed_step_stays_fixed():
    assert {state.step for state in first(20, build("logistic"), beta=4.0)} == {0.25}


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("model", ["least squares", "logistic"])
def test_tiny_alpha(model, variant):
    states = until(1e-8, build(model, 1e-10), alpha=1e-10, **variant)
    assert_balls_hold(states, optimum(model, 1e-10))
    assert_close(states[-1].x, optimum(model, 1e-10), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("model", MODELS)
def test_running_on_at_rounding_level_does_no_harm(model, variant):
    for state in first(300, build(model, 0.3), **variant)[150:]:
        assert np.abs(state.x - optimum(model, 0.3)).max() <= 1e-12
        assert 0 <= state.radius2 < 1e-20
        assert np.isfinite(state.center).all()


def test_kept_states_never_change():
    states = geopg_cvx.iterate(build("logistic"), memory=3)
    kept = list(itertools.islice(states, 6))
    copies = copy.deepcopy(kept)
    assert len(list(itertools.islice(states, 60))) == 60
    for state, before in zip(kept, copies):
        np.testing.assert_equal(dataclasses.asdict(state), dataclasses.asdict(before))
    with pytest.raises(ValueError, match="read-only"):
        kept[0].x[0] = 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        kept[0].k = 1


def test_iterate_leaves_the_problem_untouched():
    problem = build("logistic")
    first(5, problem)
    assert problem.status is None and problem.variables()[0].value is None


def test_iterate_refuses_a_term_behind_a_map():
    x = cp.Variable(20)
    with pytest.raises(geopg_cvx.UnsupportedProblemError, match="behind a linear map"):
        geopg_cvx.iterate(cp.Problem(cp.Minimize(cp.sum_squares(x - 1) + cp.norm1(cp.diff(x, 2)))))


@pytest.mark.parametrize("answer", [np.nan, 0.0, 1e30])
def test_a_failed_qp_falls_back_to_the_two_ball_step(monkeypatch, answer):
    calls = []

    def fail(solver, **_):
        calls.append(solver)
        return SimpleNamespace(x=np.full(6, answer), info=SimpleNamespace(status_val=7))

    monkeypatch.setattr(osqp.OSQP, "solve", fail)
    for state, plain in zip(first(30, build("logistic"), memory=5), first(30, build("logistic"))):
        assert_array_equal(state.x, plain.x)
    assert calls


def test_one_osqp_workspace_serves_every_iteration(monkeypatch):
    set_ups, set_up = [], osqp.OSQP.setup
    monkeypatch.setattr(osqp.OSQP, "setup", lambda *a, **k: set_ups.append(set_up(*a, **k)))
    first(40, build("least squares"), memory=5)
    assert len(set_ups) == 1


def test_memory_saves_iterations():
    assert len(until(1e-8, build("h = 0"), memory=20)) < 0.8 * len(until(1e-8, build("h = 0")))


@pytest.mark.parametrize("root_finder", ["newton", "brent"])
def test_root_finding_on_a_quadratic_costs_no_product(root_finder):
    problem, _ = elastic_net(*regression(20, 60), ridge=1e-3, l1=0.01)
    solve(problem, textbook=True, beta="auto", root_finder=root_finder, history=True)
    products = np.diff([record.matvecs for record in problem.solver_stats.extra_stats.history])
    assert len(products) > 50
    assert np.median(products) <= 2  # one with A and one with its transpose
    assert products.mean() <= 3


SMOOTH = (
    lambda x: np.sum((A @ x - B) ** 2) / (2 * len(B)) + RIDGE / 2 * x @ x,
    lambda x: gradient("least squares", x),
)
ROUGH = (lambda x: L1 * np.abs(x).sum(), lambda v, t: soft_threshold(v, t * L1))


@pytest.mark.parametrize(
    "options", [{}, {"alpha": RIDGE}, {"beta": 3.0}, {"memory": 5}, {"root_finder": "brent"}], ids=str
)
@pytest.mark.parametrize("model, h", [("least squares", ROUGH), ("h = 0", None)])
def test_minimize(model, h, options):
    start = np.ones(20)
    result = geopg_cvx.minimize(SMOOTH, h, start, **options)
    assert result.status == cp.OPTIMAL and result.num_iters < 1000
    assert_close(result.x, optimum(model), 1e-5)
    assert (result.gap is not None) == ("alpha" in options)
    assert (start == 1).all()


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
def test_minimize_takes_objects_and_keeps_the_shape(rng, unit):
    target = rng.standard_normal((3, 4)) * unit
    f = SimpleNamespace(value=lambda X: np.sum((X - target) ** 2), gradient=lambda X: 2 * (X - target))
    h = SimpleNamespace(value=lambda X: 0.0, prox=lambda V, t: np.maximum(V, 0))
    result = geopg_cvx.minimize(f, h, np.zeros((3, 4)))
    assert result.status == cp.OPTIMAL
    assert_close(result.x, np.maximum(target, 0), 1e-7)


def test_minimize_from_outside_a_set_whose_value_is_infinite_there():
    h = (lambda x: 0.0 if (x >= 1).all() else np.inf, lambda v, t: np.maximum(v, 1))
    result = geopg_cvx.minimize((lambda x: x @ x, lambda x: 2 * x), h, np.zeros(3))
    assert result.status == cp.OPTIMAL
    assert_array_equal(result.x, np.ones(3))


def test_minimize_one_variable():
    result = geopg_cvx.minimize((lambda x: np.exp(x) - 2 * x, lambda x: np.exp(x) - 2), None, 0.0)
    assert result.status == cp.OPTIMAL and result.x == pytest.approx(np.log(2))


def test_minimize_stays_inside_the_domain_of_f():
    f = (lambda x: np.sum(50 * x - np.log(x)), lambda x: 50 - 1 / x)
    result = geopg_cvx.minimize(f, None, [1.0, 3.0])
    assert result.status == cp.OPTIMAL
    assert_close(result.x, [0.02, 0.02], 1e-7)


def test_minimize_warns_at_a_limit():
    with pytest.warns(UserWarning, match="max_iter"):
        result = geopg_cvx.minimize(SMOOTH, ROUGH, np.zeros(20), max_iter=3, history=True)
    assert (result.status, result.num_iters, len(result.history)) == (cp.USER_LIMIT, 3, 3)


@pytest.mark.parametrize(
    "arguments, options, error, message",
    [
        ((SMOOTH[0], None, np.zeros(20)), {}, TypeError, "`value` and `gradient`"),
        ((SMOOTH, ROUGH[1], np.zeros(20)), {}, TypeError, "`value` and `prox`"),
        ((SMOOTH, None, np.full(20, np.nan)), {}, ValueError, "x0"),
        ((SMOOTH, None, np.zeros(20)), {"beta": "auto"}, ValueError, "beta='auto'"),
        ((SMOOTH, None, np.zeros(20)), {"fallback": "SCS"}, TypeError, "no option 'fallback'"),
    ],
)
def test_minimize_names_a_bad_argument(arguments, options, error, message):
    with pytest.raises(error, match=message):
        geopg_cvx.minimize(*arguments, **options)

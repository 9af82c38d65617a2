"""A re-solve remakes only what a Parameter touches, sets out from the last active set, and is as right."""

import cvxpy as cp
import numpy as np
import pytest

from geopg_cvx.analysis.presolve import presolved
from geopg_cvx.plugin import cache
from geopg_cvx.strategy.methods.penalties import balance
from geopg_cvx.strategy.verify.candidate import Candidate, judged

from . import changing
from .helpers import assert_close, clarabel, regression, solve, solve_quietly

A, B = regression(30, 8)
RISK, GAIN = A.T @ A / 30, np.linspace(0.0, 1.0, 8)
NEWTON = "active set Newton"


def portfolio(objective, *rules):
    w = cp.Variable(8)
    constraints = [w >= 0, cp.sum(w) == 1, *(rule(w) for rule in rules)]
    return cp.Problem(cp.Minimize(cp.quad_form(w, RISK) + objective(w)), constraints)


def control(p, steps=10):
    x, u = cp.Variable((2, steps + 1)), cp.Variable((1, steps))
    dynamics = x[:, 1:] == np.array([[1, 0.1], [0, 0.9]]) @ x[:, :-1] + np.array([[0], [0.2]]) @ u
    objective = cp.sum_squares(x) + 0.1 * cp.sum_squares(u)
    return cp.Problem(cp.Minimize(objective), [x[:, 0] == p, dynamics, cp.abs(u) <= 1])


def trading(p):
    trade, new = cp.Variable(8), cp.Variable(8)
    rules = [new == trade + 1 / 8, cp.sum(trade) == 0, new >= 0]
    return cp.Problem(cp.Maximize(p @ new - cp.quad_form(new, RISK) - 0.1 * cp.norm1(trade)), rules)


def fit(loss, *rules):
    x = cp.Variable(8)
    return cp.Problem(cp.Minimize(loss(x)), [rule(x) for rule in rules])


# A Parameter's first value, and a model of it.
MODELS = {
    "cost": (GAIN, lambda p: portfolio(lambda w: -p @ w)),
    "right-hand side": (0.8, lambda p: portfolio(lambda w: 0, lambda w: GAIN @ w >= p)),
    "bound": (0.2, lambda p: portfolio(lambda w: -GAIN @ w, lambda w: w <= p)),
    "kink": (GAIN / 4, lambda p: portfolio(lambda w: 0.3 * cp.norm1(w - p))),
    "weight": (0.5, lambda p: portfolio(lambda w: p * cp.norm1(A[:3] @ w - 0.5))),
    "matrix": (np.abs(A[:3]), lambda p: portfolio(lambda w: -GAIN @ w, lambda w: p @ w <= 0.8)),
    "ball": (GAIN, lambda p: portfolio(lambda w: -p @ w, lambda w: cp.norm(A[:5] @ w) <= 0.7)),
    "logarithm": (GAIN, lambda p: portfolio(lambda w: -cp.sum(cp.log(w + p + 0.1)))),
    "targets": (np.abs(B), lambda p: fit(lambda x: cp.sum(cp.huber(A @ x - p)), lambda x: x >= 0)),
    "initial state": (np.array([1.0, 0.5]), control),
    "long horizon": (np.array([1.0, 0.5]), lambda p: control(p, 200)),
    "after presolve": (GAIN, trading),
}


def moved(first, build, rng, spread, times=4):
    """The Problem after each of some solves at nearby values."""
    parameter = cp.Parameter(np.shape(first), nonneg=True, value=first)
    solve(problem := build(parameter))
    for _ in range(times):
        parameter.value = first * np.exp(spread * rng.standard_normal(np.shape(first)))
        solve(problem)
        yield problem, build(parameter.value)


@pytest.mark.parametrize("model", MODELS)
def test_a_few_newton_steps_give_clarabels_value_and_duals(rng, model):
    for problem, twin in moved(*MODELS[model], rng, 0.03):
        stats = problem.solver_stats
        assert stats.extra_stats.route == NEWTON
        assert stats.num_iters <= 5
        assert problem.value == pytest.approx(clarabel(twin), rel=1e-8)
        for ours, theirs in zip(problem.constraints, twin.constraints):
            assert np.allclose(ours.dual_value, theirs.dual_value, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    "model", ["cost", "right-hand side", "initial state", "long horizon", "after presolve"]
)
def test_an_unchanged_active_set_keeps_its_factor(rng, model):
    counts = [each.solver_stats.extra_stats.factorisations for each, _ in moved(*MODELS[model], rng, 1e-5)]
    assert counts == [1, 0, 0, 0]


@pytest.mark.parametrize(
    ("way", "build"),
    [
        ("pivoting", lambda p: fit(lambda x: cp.norm1(A @ x - p))),
        (
            "pivoting",
            lambda p: fit(lambda x: cp.norm1(A @ x - p), lambda x: cp.sum(x) == 1, lambda x: x <= 1),
        ),
        ("interior path", lambda p: fit(lambda x: cp.norm_inf(A @ x - p))),
    ],
)
def test_a_linear_program_finds_its_new_vertex(rng, way, build):
    routes = set()
    for problem, twin in moved(np.abs(B), build, rng, 0.3):
        routes.add(problem.solver_stats.extra_stats.route)
        assert problem.value == pytest.approx(clarabel(twin), rel=1e-8)
    assert routes - {NEWTON} == {f"{way} > {NEWTON}"}


def test_a_new_cost_passes_through_presolve_and_keeps_the_placement(rng, monkeypatch):
    solves = moved(*MODELS["after presolve"], rng, 0.1)
    before = cache.current(next(solves)[0])[0]
    monkeypatch.setattr(presolved, "Rows", lambda _: pytest.fail("Presolve has looked again."))
    after = cache.current(next(solves)[0])[0]
    assert after is not before
    assert after.presolved is not None
    assert after.placement is before.placement


@pytest.mark.slow
@pytest.mark.parametrize("model", changing.MODELS, ids=lambda each: each.__name__)
@pytest.mark.parametrize("seed", range(15))
def test_random_changes_give_the_answers_of_cold_solves(model, seed):
    assert not list(changing.faults(model(seed), seed, changes=4))


def test_it_resumes_after_an_infeasible_value():
    target = cp.Parameter(value=0.8)
    solve(problem := MODELS["right-hand side"][1](target))
    target.value = 1.01
    assert solve_quietly(problem) == cp.INFEASIBLE
    target.value = 0.81
    value = solve(problem)
    assert problem.solver_stats.extra_stats.route == NEWTON
    assert value == pytest.approx(clarabel(problem), rel=1e-8)


@pytest.mark.parametrize("level", [1e4, 1e7, 1e9])
def test_a_column_that_becomes_collinear_gets_its_basis(level):
    times, x, intercept = cp.Parameter(30, value=A[:, 0]), cp.Variable(), cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(times * x + intercept - B)))
    expected = solve(problem), solve(problem), x.value
    times.value = A[:, 0] + level
    assert solve(problem) == pytest.approx(expected[0], rel=1e-6)
    assert_close(x.value, expected[2], 1e-5)


@pytest.mark.parametrize("ridge", [1e-1, 1e-12])
def test_a_lost_minimiser_is_not_called_optimal(ridge):
    weight, x, y = cp.Parameter(nonneg=True, value=ridge), cp.Variable(), cp.Variable(8)
    objective = cp.logistic(-x) + weight * cp.square(x) + cp.sum_squares(A @ y - (1 + weight) * B)
    solve_quietly(problem := cp.Problem(cp.Minimize(objective)))
    weight.value = 0.0
    assert solve_quietly(problem) == solve_quietly(problem, warm_start=False)


@pytest.mark.parametrize(
    "options", [{"history": True}, {"textbook": True}, {"memory": 2}, {"warm_start": False}]
)
def test_options_that_ask_for_the_iteration_get_it(options):
    gain = cp.Parameter(8, value=GAIN)
    solve(problem := MODELS["cost"][1](gain))
    gain.value = 1.1 * GAIN
    solve(problem, **options)
    assert problem.solver_stats.extra_stats.route.endswith("GeoPG")


@pytest.mark.parametrize(("off_x", "off_y"), [(0, 0), (1e-6, 0), (0, 1e-5)])
def test_the_test_takes_a_candidate_only_at_the_optimum(off_x, off_y):
    row = A[0]
    problem = fit(lambda x: cp.sum_squares(x), lambda x: np.array([row, A[1]]) @ x <= [-1.0, 100.0])
    composite = cache.fresh(problem).composite
    x, y = -row / (row @ row) + off_x * A[2], np.array([2 / (row @ row) + off_y, 0.0])
    candidate = Candidate(composite.h.evaluate(x, 1.0), [y], None)
    with np.errstate(all="ignore"):
        outcome = judged(composite, candidate, balance(composite, x).rows, 1e-8, lambda: 0.0)
    assert (outcome is None) == bool(off_x or off_y)


def test_an_idle_cone_has_no_dual_after_a_new_weight():
    u, weight = cp.Variable(1), cp.Parameter(nonneg=True)
    x = u / 512 - 4096
    half = cp.reshape(
        np.array([[-0.61, -0.75, -0.09, -0.03, 0.79, 0.9, 0.65, 0.37, 0.79]]).T @ x, (3, 3), "F"
    )
    cone = half + half.T + 3.36 * np.eye(3) >> 0
    problem = cp.Problem(
        cp.Minimize(weight * cp.std(x)), [x == -1, cone, cp.sum_squares(x) / 2**13 <= 2**-11]
    )
    for weight.value in 1.5, 1.49:
        problem.solve(method="geopg")
        assert problem.status == cp.OPTIMAL and not cone.dual_value.any()

"""Each option does what it says."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import geopg_cvx

from .helpers import assert_matches_clarabel, clarabel, elastic_net, logistic, regression, solve, squares

A, B = regression()


def smoothing():
    x = cp.Variable(len(B))
    return cp.Problem(cp.Minimize(cp.sum_squares(x - B) + cp.tv(x)), [x[:20] + x[20:] <= 1]), x


def unsupported():
    x = cp.Variable(3, name="x")
    return cp.Problem(
        cp.Maximize(cp.min(x)), [cp.sum(x) <= 3, cp.sum(cp.square(x - 1)) + cp.norm(x - 1) <= 0]
    )


MODELS = {
    "least squares": lambda: elastic_net(A, B),
    "logistic": lambda: elastic_net(A, B, logistic),
    "coupled": smoothing,
}
each_model = pytest.mark.parametrize("build", MODELS.values(), ids=MODELS)


@each_model
@pytest.mark.parametrize("textbook", [False, True])
@pytest.mark.parametrize(
    "options", [{}, {"memory": 5}, {"root_finder": "brent"}, {"alpha": 1e-3}, {"alpha": 0}], ids=str
)
def test_variants_reach_the_optimum(build, textbook, options):
    assert_matches_clarabel(build()[0], textbook=textbook, **options)


@pytest.mark.parametrize("loss", [squares, logistic])
@pytest.mark.parametrize("beta", ["auto", 10, np.float32(10)], ids=repr)
def test_beta_fixes_the_step(loss, beta):
    problem, _ = elastic_net(A, B, loss)
    value = solve(problem, beta=beta, history=True)
    stats = problem.solver_stats.extra_stats
    assert stats.beta == (geopg_cvx.analyze(problem).beta if beta == "auto" else 10)
    assert {float(record.step) for record in stats.history} == {1 / float(stats.beta)}
    assert value == pytest.approx(clarabel(problem), rel=1e-8)


def test_beta_auto_needs_a_lipschitz_constant():
    x = cp.Variable(2)
    with pytest.raises(ValueError, match="beta=None"):
        cp.Problem(cp.Minimize(cp.sum(cp.exp(x) - x))).solve(method="geopg", beta="auto")


@each_model
@pytest.mark.parametrize("tol", [1e-2, 1e-5, 1e-11])
def test_tol_bounds_the_relative_error(build, tol):
    problem, _ = build()
    assert solve(problem, tol=tol) == pytest.approx(clarabel(problem), rel=max(tol, 1e-10))


def test_a_loose_tol_saves_iterations():
    problem, _ = elastic_net(A, B)
    counts = []
    for tol in 1e-3, 1e-10:
        solve(problem, tol=tol, textbook=True, warm_start=False)
        counts.append(problem.solver_stats.num_iters)
    assert counts[0] < counts[1]


@each_model
@pytest.mark.parametrize("textbook", [False, True])
@pytest.mark.parametrize(
    "name, limit, most", [("max_iter", 2, 2), ("time_limit", 1e-9, 1), ("callback", lambda s: s.k == 1, 2)]
)
def test_a_limit_gives_a_warning_and_the_best_point(build, textbook, name, limit, most):
    problem, x = build()
    with pytest.warns(UserWarning, match=name) as caught:
        value = problem.solve(method="geopg", textbook=textbook, **{name: limit})
    assert [warning.filename for warning in caught] == [__file__]
    assert problem.status == cp.USER_LIMIT
    assert problem.solver_stats.num_iters <= most
    assert np.isfinite(x.value).all()
    assert value == pytest.approx(problem.objective.value, rel=1e-10)


def test_textbook_takes_the_steps_of_iterate():
    problem, _ = elastic_net(A, B, logistic)
    expected, seen = geopg_cvx.iterate(problem), []
    solve(problem, textbook=True, callback=seen.append)
    assert len(seen) > 10
    for state, other in zip(seen[:10], expected):
        assert_array_equal(state.x, other.x)


@each_model
def test_callback_and_history_see_every_iteration(build):
    (problem, x), seen = build(), []
    solve(problem, callback=seen.append, history=True)
    stats = problem.solver_stats
    assert [state.k for state in seen] == list(range(stats.num_iters))
    assert [record["objective"] for record in stats.extra_stats.history] == [s.objective for s in seen]
    for state in seen:
        x.value = state.x
        assert state.objective == pytest.approx(problem.objective.value, rel=1e-9)


@each_model
def test_being_watched_changes_nothing(build):
    (plain, x), (watched, y) = build(), build()
    solve(plain)
    solve(watched, history=True, verbose=True, callback=lambda state: None)
    assert_array_equal(x.value, y.value)
    assert plain.solver_stats.extra_stats.matvecs == watched.solver_stats.extra_stats.matvecs
    assert plain.solver_stats.extra_stats.history is None


def test_verbose_shows_the_split_the_progress_and_a_summary(capsys):
    solve(elastic_net(A, B)[0], verbose=True)
    printed = capsys.readouterr().out
    places = [printed.index(word) for word in ("smooth", "norm1(x)", "residual", "Problem status: optimal")]
    assert places == sorted(places)


@each_model
def test_warm_start(build):
    problem, _ = build()
    counts = []
    for warm_start in True, True, False:
        solve(problem, warm_start=warm_start)
        counts.append(problem.solver_stats.num_iters)
    assert counts[1] < counts[0] == counts[2]


def test_fallback_takes_over_with_a_warning():
    problem = unsupported()
    with pytest.warns(UserWarning, match="CLARABEL.*no point satisfies it strictly"):
        assert solve(problem, fallback="CLARABEL") == pytest.approx(1, rel=1e-6)
    assert problem.solver_stats.solver_name == "CLARABEL"


def test_fallback_stays_out_of_a_supported_problem():
    problem, _ = elastic_net(A, B)
    solve(problem, fallback="CLARABEL")
    assert problem.solver_stats.solver_name == "GEOPG"


def test_harmless_keywords_of_cvxpy_are_accepted():
    keywords = {"solver": None, "ignore_dpp": True, "canon_backend": "SCIPY", "gp": False, "qcp": False}
    assert_matches_clarabel(elastic_net(A, B)[0], **keywords)

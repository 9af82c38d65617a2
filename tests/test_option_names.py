"""Other solvers' names for our options, and the hints for names that we do not know."""

import cvxpy as cp
import numpy as np
import pytest

import geopg_cvx
from geopg_cvx.plugin.options import parse


@pytest.fixture
def problem(rng):
    A, b, x = rng.standard_normal((30, 20)), rng.standard_normal(30), cp.Variable(20)
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + cp.sum_squares(x) + cp.norm1(x)))


@pytest.mark.parametrize("alias", ["eps", "eps_abs", "eps_rel"])
def test_a_tolerance_acts_as_tol(problem, alias):
    def iterations(**options):
        problem.solve(method="geopg", textbook=True, warm_start=False, **options)
        return problem.solver_stats.num_iters

    assert iterations(**{alias: 1e-3}) == iterations(tol=1e-3) < iterations()


def test_max_iters_is_a_stop_that_the_user_asked_for(problem):
    with pytest.warns(UserWarning):
        problem.solve(method="geopg", textbook=True, max_iters=3, fallback="CLARABEL")
    assert (problem.solver_stats.solver_name, problem.solver_stats.num_iters) == ("GEOPG", 3)


@pytest.mark.parametrize(
    "given, tol",
    [
        ({"eps_rel": 1e-9, "tol": 1e-4}, 1e-4),
        ({"eps_abs": 1e-9, "eps": 1e-6, "eps_rel": 1e-4}, 1e-4),
        ({"eps_abs": 1e-9, "eps": 1e-6}, 1e-6),
        ({"eps_abs": 1e-5, "eps_rel": 0}, 1e-5),
        ({"eps_abs": 0.0}, 1e-8),
    ],
)
def test_the_nearest_in_meaning_wins(given, tol):
    assert parse(given).tol == tol


@pytest.mark.parametrize(
    "alias, value", [("eps", 0), ("eps_abs", -1), ("eps_rel", np.ones(2)), ("max_iters", 0)]
)
def test_a_bad_value_is_reported_under_the_name_given(alias, value):
    with pytest.raises(ValueError, match=f"option {alias}="):
        parse({alias: value, "tol": 1e-6})


def test_a_race_does_not_drop_an_alias_for_its_own_default(problem):
    with pytest.raises(TypeError, match="Did you mean 'max_iter'"):
        geopg_cvx.compare(problem, max_iters=5)


@pytest.mark.parametrize(
    "typo, meant",
    [("abstol", "tol"), ("epsabs", "tol"), ("TimeLimit", "time_limit"), ("iter", "max_iter")],
)
def test_a_near_name_is_suggested(typo, meant):
    with pytest.raises(TypeError, match=f"Did you mean '{meant}'"):
        parse({typo: 1})


@pytest.mark.parametrize("name", ["rho", "polish", "scale", "steps", "max_time", "mosek_params", "a"])
def test_a_far_name_gets_no_suggestion(name):
    with pytest.raises(TypeError, match=f"no option '{name}'. The options are tol"):
        parse({name: 1})

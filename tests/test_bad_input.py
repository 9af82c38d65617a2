"""Bad input raises what CVXPY raises, before any iteration, and the Problem keeps its earlier results."""

import re

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.error import DCPError, ParameterError

from .helpers import elastic_net, logistic, regression, solve, squares

A, B = regression()


def assert_rejected(problem, error, message=None, **options):
    def results():
        values = [variable.value for variable in problem.variables()]
        return [problem.value, problem.status, id(problem.solver_stats), id(problem.solution), *values]

    before, states = results(), []
    with pytest.raises(error, match=message):
        problem.solve(method="geopg", **{"callback": states.append, **options})
    assert not states
    np.testing.assert_equal(results(), before)


@pytest.fixture
def solved():
    problem, _ = elastic_net(A, B)
    solve(problem)
    return problem


@pytest.mark.parametrize(
    "name, value, allowed",
    [
        *[("tol", value, "above 0") for value in (0, -1e-3, 1, np.nan, "1e-6", None, True)],
        *[("max_iter", value, "at least 1") for value in (0, 2.5, None, np.inf)],
        *[("time_limit", value, "above 0") for value in (0, -1, np.nan, "1s", np.ones(2))],
        *[("alpha", value, "at least 0") for value in (-1, np.inf, "auto")],
        *[("beta", value, '"auto"') for value in (0, -1, np.inf, "fast", np.ones(2))],
        *[("memory", value, "from 0 to") for value in (-1, 1.5, 10**9, 10**400)],
        *[("root_finder", value, '"newton" or "brent"') for value in ("secant", None, np.ones(2))],
        *[("verbose", value, "True or False") for value in ("no", np.ones(2))],
        ("callback", 3, "function"),
        ("fallback", "NO_SUCH_SOLVER", "CLARABEL"),
        ("fallback", True, "name of a CVXPY solver"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_a_bad_option_names_its_value_and_the_allowed_range(solved, name, value, allowed):
    assert_rejected(solved, ValueError, f"{name}={re.escape(repr(value))}.*{allowed}", **{name: value})


@pytest.mark.parametrize(
    "typo, meant", [("maxiter", "max_iter"), ("tolerance", "tol"), ("warmstart", "warm_start")]
)
def test_an_unknown_option_names_the_nearest(solved, typo, meant):
    assert_rejected(solved, TypeError, f"{typo}.*Did you mean '{meant}'", **{typo: 1})


@pytest.mark.parametrize("name, value", [("solver", "SCS"), ("gp", True), ("requires_grad", True)])
def test_a_keyword_that_cannot_be_honoured(solved, name, value):
    assert_rejected(solved, TypeError, name, **{name: value})


def test_an_unset_parameter():
    weight = cp.Parameter(nonneg=True, name="weight")
    problem, _ = elastic_net(A, B, l1=weight)
    assert_rejected(problem, ParameterError, "weight")
    weight.value = 0.1
    value = solve(problem)
    weight.value = None
    assert_rejected(problem, ParameterError, "weight")
    weight.value = 0.1
    assert solve(problem) == pytest.approx(value)


@pytest.mark.parametrize("fallback", [None, "CLARABEL"])
@pytest.mark.parametrize(
    "build",
    [
        lambda x: cp.Problem(cp.Maximize(cp.sum_squares(x))),
        lambda x: cp.Problem(cp.Minimize(cp.sum_squares(x) - cp.norm1(x))),
        lambda x: cp.Problem(cp.Minimize(x[0] * x[1])),
        lambda x: cp.Problem(cp.Minimize(cp.quad_form(x, np.array([[1.0, 2], [2, 1]])))),
        lambda x: cp.Problem(cp.Minimize(cp.square(cp.norm1(x) - 1))),
        lambda x: cp.Problem(cp.Minimize(cp.sum(x)), [cp.norm(x) >= 1]),
        lambda x: cp.Problem(cp.Minimize(cp.sum(x)), [cp.sum_squares(x) == 1]),
    ],
)
def test_a_nonconvex_problem(build, fallback):
    assert_rejected(build(cp.Variable(2)), DCPError, fallback=fallback)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("loss", [squares, logistic])
@pytest.mark.parametrize("rows", [40, 4000])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_nan_or_inf_in_the_matrix(form, rows, loss, bad):
    matrix, targets = regression(rows)
    matrix[5, 3] = bad
    assert_rejected(elastic_net(form(matrix), targets, loss)[0], ValueError, "NaN|inf")


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize(
    "spelling",
    [
        "cp.sum_squares(x - c), []",
        "cp.sum_squares(x) + c @ x, []",
        "cp.sum_squares(x) + c[1], []",
        "cp.sum_squares(x) + cp.norm1(x - c), []",
        "cp.sum_squares(x) + cp.norm1(cp.multiply(c, x)), []",
        "cp.sum_squares(x), [x == c]",
        "cp.sum_squares(x), [c @ x <= 1]",
    ],
)
def test_nan_or_inf_elsewhere(spelling, bad):
    objective, constraints = eval(spelling, {"cp": cp, "x": cp.Variable(3), "c": np.array([1, bad, 2])})
    assert_rejected(cp.Problem(cp.Minimize(objective), constraints), ValueError, "NaN|inf")


def test_nan_written_into_a_parameter_after_a_solve():
    targets, x = cp.Parameter(40, value=B.copy()), cp.Variable(12)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - targets)))
    solve(problem)
    targets.value[0] = np.nan
    assert_rejected(problem, ValueError, "NaN")


def test_an_infinite_bound_is_no_error():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 2)), [x <= np.array([1, np.inf])])
    assert solve(problem) == pytest.approx(1)

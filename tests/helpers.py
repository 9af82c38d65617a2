"""Small models, and answers to them that owe nothing to this package."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose


def regression(rows=40, columns=12, seed=0):
    """A Gaussian design, and noisy targets from a third of its columns."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((rows, columns))
    truth = rng.standard_normal(columns) * (np.arange(columns) % 3 == 0)
    return A, A @ truth + 0.5 * rng.standard_normal(rows)


def labels(b):
    """Signs of the targets, with enough of them flipped that tall data is not separable."""
    return np.where(b > 0, 1.0, -1.0) * np.where(np.arange(len(b)) % 7 == 0, -1, 1)


def squares(prediction, b):
    return cp.sum_squares(prediction - b) / (2 * len(b))


def logistic(prediction, b):
    return cp.sum(cp.logistic(-cp.multiply(labels(b), prediction))) / len(b)


def elastic_net(A, b, loss=squares, ridge=1e-2, l1=0.05):
    x = cp.Variable(A.shape[1], name="x")
    return cp.Problem(cp.Minimize(loss(A @ x, b) + ridge / 2 * cp.sum_squares(x) + l1 * cp.norm1(x))), x


def solve(problem, **options):
    """Solve by GeoPG, and insist on `optimal`."""
    value = problem.solve(method="geopg", **options)
    assert problem.status == cp.OPTIMAL
    return value


def solve_quietly(problem, **options):
    """The status of a solve that may end at a limit."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        problem.solve(method="geopg", **options)
    return problem.status


def clarabel(problem):
    """Solve at the tightest tolerance that Clarabel can meet."""
    for tol in (1e-12, 1e-11, 1e-10, 1e-9, 1e-8):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                problem.solve(cp.CLARABEL, warm_start=False, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
            except cp.SolverError:
                continue
        if problem.status == cp.OPTIMAL:
            # The solver's own value serves if rounding has put its point outside an atom's domain.
            return problem.value if np.isfinite(problem.value) else problem.solution.opt_val
    pytest.fail(f"Clarabel gives no reference: its status is {problem.status}.")


def assert_matches_clarabel(problem, **options):
    """Solve by GeoPG, then by Clarabel, whose answer stays in the variables."""
    value = solve(problem, **options)
    assert problem.objective.value == pytest.approx(value, rel=1e-9, abs=1e-12)
    for constraint in problem.constraints:
        assert np.max(constraint.violation()) <= 1e-7
    assert value == pytest.approx(clarabel(problem), rel=1e-7, abs=1e-9)


def assert_close(actual, expected, tol):
    """Equal shapes, and entries within `tol` times the largest expected one."""
    assert np.shape(actual) == np.shape(expected)
    assert_allclose(actual, expected, rtol=0, atol=tol * np.abs(expected).max())

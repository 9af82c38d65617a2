"""The vertex start, the stretched step and the bound by the conjugate, each against its definition."""

import math

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import xlogy

from geopg_cvx.model.composite import inside
from geopg_cvx.plugin import cache
from geopg_cvx.strategy.methods.line_search import stretch
from geopg_cvx.strategy.methods.working_set import at_vertex
from geopg_cvx.strategy.verify.bounds import by_conjugate

from .helpers import regression


@pytest.mark.parametrize(("least_at", "share"), [(0.5, 1), (1.2, 1), (5, 4), (20, 16), (1e9, 64)])
def test_a_stretched_step_doubles_while_the_slope_stays_negative(least_at, share):
    assert stretch(lambda s: s - least_at) == share


@pytest.mark.parametrize(("rows", "free"), [(5, 1), (60, 40)])
def test_wide_data_on_a_simplex_starts_at_the_steepest_vertex(rows, free):
    (A, b), w = regression(rows, 40), cp.Variable(40, nonneg=True)
    model = cache.fresh(cp.Problem(cp.Minimize(cp.sum_squares(A @ w - b)), [cp.sum(w) == 1])).composite
    centre = model.f.at(inside(model.h, np.zeros(40)))
    x = at_vertex(centre, model.h).x
    assert np.count_nonzero(x) == free and x.sum() == pytest.approx(1)
    assert x[centre.gradient.argmin()] == x.max()


def test_the_bound_by_the_conjugate_is_the_error_of_an_entropy_with_a_linear_cost():
    x, cost = cp.Variable(3), np.array([0.5, -0.2, 1.0])
    model = cache.fresh(cp.Problem(cp.Minimize(cost @ x - cp.sum(cp.entr(x))))).composite
    best = np.exp(-1 - cost)
    near = 1.1 * best
    error = cost @ near + xlogy(near, near).sum() + best.sum()
    assert by_conjugate(model.f.at(near), model.h, model.h.value(near)) == pytest.approx(error, rel=1e-6)
    lasso = cache.fresh(cp.Problem(cp.Minimize(cost @ x + cp.norm1(x)))).composite
    assert by_conjugate(lasso.f.at(near), lasso.h, lasso.h.value(near)) == math.inf

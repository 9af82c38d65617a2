"""Newton steps without a matrix: against dense algebra, and the products that they save."""

from itertools import islice

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import expit

from geopg_cvx.atoms.prox.spectral import OfSingularValues
from geopg_cvx.atoms.rules.radial import Radial
from geopg_cvx.atoms.rules.separable import Separable
from geopg_cvx.model.functions import Zero
from geopg_cvx.strategy.linsolve.conjugate_gradients import conjugate_gradients

from .helpers import assert_close, solve

RNG, SIZE, STEP = np.random.default_rng(0), 30, 0.2
DATA, V, B = RNG.standard_normal((60, SIZE)), RNG.standard_normal(SIZE), RNG.standard_normal(SIZE)
HESSIAN = DATA.T @ DATA / 60


def l1(size, weight):
    return Separable.kinked("ℓ1", np.full(size, weight), np.full(size, weight))


JACOBIANS = {
    "free": Zero(SIZE).evaluate(V, STEP).jacobian(),
    "lasso": l1(SIZE, 3.0).evaluate(V, STEP).jacobian(),
    "budget": l1(SIZE, 3.0).evaluate(V, STEP).jacobian().cut(np.ones(SIZE)),
    "groups": Radial("groups", np.arange(SIZE) // 3, l1(10, 6.0)).evaluate(V, STEP).jacobian(),
    "nuclear norm": OfSingularValues("nuclear", (6, 5), l1(5, 9.0)).evaluate(V, STEP).jacobian(),
}


@pytest.mark.parametrize("kind", JACOBIANS)
def test_they_reach_the_semismooth_newton_step(kind):
    jacobian = JACOBIANS[kind].dense()
    expected = np.linalg.solve(np.eye(SIZE) - jacobian + STEP * jacobian @ HESSIAN, STEP * jacobian @ B)
    steps = islice(conjugate_gradients(HESSIAN.__matmul__, JACOBIANS[kind], STEP, B), 2 * SIZE)
    found = next(each for each in steps if each.residual < 1e-9)
    assert_close(found.direction, expected, 1e-7)
    assert_close(found.image, HESSIAN @ expected, 1e-7)


def test_a_wide_sparse_ridge_logistic_model_needs_no_factor():
    rng = np.random.default_rng(1)
    A, w = sp.random(3000, 6000, 3e-3, "csr", random_state=rng), cp.Variable(6000)
    labels = np.sign(A @ rng.standard_normal(6000) + 0.3 * rng.standard_normal(3000))
    loss = cp.sum(cp.logistic(-cp.multiply(labels, A @ w)))
    solve(problem := cp.Problem(cp.Minimize(loss + 0.05 * cp.sum_squares(w))))
    assert_close(A.T @ (labels * expit(-labels * (A @ w.value))), 0.1 * w.value, 1e-8)
    stats = problem.solver_stats.extra_stats
    assert stats.factorisations == 0 < stats.newton_steps and stats.matvecs <= 260


@pytest.mark.parametrize(("noise", "weight", "iterations"), [(0.0, 1.0, 50), (0.1, 0.2, 100)])
def test_a_large_nuclear_norm_gets_newton_steps(noise, weight, iterations):
    """A small weight leaves a flat valley, along which the steps must not run off."""
    rng = np.random.default_rng(2)
    truth, seen = rng.standard_normal((60, 3)) @ rng.standard_normal((3, 50)), rng.random((60, 50)) < 0.4
    X, data = cp.Variable(truth.shape), truth + noise * rng.standard_normal(truth.shape)
    misfit = cp.sum_squares(cp.multiply(seen, X - data)) / 2
    solve(problem := cp.Problem(cp.Minimize(misfit + weight * cp.normNuc(X))))
    left, values, right = np.linalg.svd(X.value - seen * (X.value - data), full_matrices=False)
    assert_close(left * np.maximum(values - weight, 0) @ right, X.value, 1e-8)
    assert problem.solver_stats.extra_stats.newton_steps > 0 and problem.solver_stats.num_iters <= iterations

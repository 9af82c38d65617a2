"""The work of cold default solves on every route. A change that loses speed fails here, without a clock."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import geopg_cvx
from geopg_cvx.plugin.options import Options

from .helpers import labels, logistic, regression, solve, squares

ROOM = 1.25  # over the counts below, plus two: another BLAS rounds differently, and may take another way
MODELS = {}


def budget(iterations, products, factorisations):
    def enrol(build):
        MODELS[build.__name__] = build, (iterations, products, factorisations)
        return build

    return enrol


def minimise(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), list(constraints))


def fit(rows, columns, loss=squares, wrap=np.asarray):
    (A, b), x = regression(rows, columns), cp.Variable(columns)
    return loss(wrap(A) @ x, b / b.std()), x


def steps_with_noise(size):
    rng = np.random.default_rng(0)
    return np.repeat(rng.standard_normal(10), size // 10) + 0.3 * rng.standard_normal(size)


# Smooth + prox


@budget(2, 6, 1)
def tall_lasso():
    loss, x = fit(2000, 100)
    return minimise(loss + 0.02 * cp.norm1(x))


@budget(5, 9, 23)
def wide_lasso():
    loss, x = fit(100, 1500)
    return minimise(loss + 0.02 * cp.norm1(x))


@budget(61, 238, 3)
def large_lasso():
    loss, x = fit(1000, 2000)
    return minimise(loss + 0.01 * cp.norm1(x))


@budget(68, 173, 2)
def sparse_logistic():
    loss, x = fit(1500, 1000, logistic, lambda A: sp.csr_array(A * (np.abs(A) > 2)))
    return minimise(loss + 0.003 * cp.norm1(x))


@budget(29, 62, 5)
def group_logistic():
    loss, x = fit(300, 400, logistic)
    return minimise(loss + 0.04 * cp.sum(cp.norm(cp.reshape(x, (5, 80), order="F"), 2, axis=0)))


@budget(13, 27, 3)
def poisson():
    (A, b), x = regression(800, 40), cp.Variable(40)
    return minimise(cp.sum(cp.exp(A @ x)) - np.round(np.abs(b)) @ (A @ x) + 5 * cp.norm1(x))


@budget(2, 9, 1)
def simplex():
    loss, x = fit(600, 200)
    return minimise(loss, x >= 0, cp.sum(x) == 1)


@budget(12, 30, 5)
def l1_ball():
    loss, x = fit(150, 400)
    return minimise(loss, cp.norm1(x) <= 2)


@budget(58, 0, 0)
def completion():
    rng, X = np.random.default_rng(0), cp.Variable((40, 35))
    truth, seen = rng.standard_normal((40, 3)) @ rng.standard_normal((3, 35)), rng.random((40, 35)) < 0.5
    return minimise(cp.sum_squares(cp.multiply(seen, X - truth)) + 2 * cp.normNuc(X))


@budget(26, 146, 23)
def graphical_lasso():
    A, S = regression(60, 10)[0], cp.Variable((10, 10), symmetric=True)
    return minimise(cp.trace(np.cov(A.T) @ S) - cp.log_det(S) + 0.1 * cp.sum(cp.abs(S)))


@budget(53, 125, 1)
def operator():
    (A, b), x = regression(300, 200), cp.Variable(200)
    return minimise(squares(geopg_cvx.linear_map(aslinearoperator(A)) @ x, b), x >= 0)


@budget(0, 0, 0)
def total_variation():
    x = cp.Variable(600)
    return minimise(cp.sum_squares(x - steps_with_noise(600)) + 2 * cp.tv(x))


@budget(382, 495, 24)
def wide_fused_lasso():
    loss, x = fit(100, 800)
    return minimise(loss + 0.01 * cp.tv(x) + 0.002 * cp.norm1(x))


# Terms behind a map


@budget(15, 94, 15)
def svm():
    (A, b), x = regression(500, 30), cp.Variable(30)
    return minimise(cp.sum(cp.pos(1 - cp.multiply(labels(b), A @ x + cp.Variable()))) + cp.sum_squares(x))


@budget(13, 88, 13)
def polytope():
    (loss, x), (G, h) = fit(80, 40), regression(60, 40, seed=1)
    return minimise(loss, G @ x <= 0.05 * np.abs(h), G[:3].cumsum(axis=1) @ x == 0)


@budget(12, 76, 12)
def linear_program():
    (G, h), x = regression(90, 25), cp.Variable(25)
    return minimise(-G[:40].sum(axis=0) @ x, G @ x <= 1 + np.abs(h))


@budget(19, 120, 19)
def cone():
    (A, b), x = regression(60, 20), cp.Variable(20)
    return minimise(cp.norm1(x), cp.norm(A @ x - b) <= 5)


# Row blocks, and raw data


@budget(3, 15, 2)
def row_block_lasso():
    (A, b), x = regression(3000, 40), cp.Variable(40)
    return minimise(squares(geopg_cvx.linear_map(A.astype(np.float32)) @ x, b) + 0.1 * cp.norm1(x))


@budget(11, 55, 6)
def row_block_logistic():
    (A, b), x = regression(3000, 40), cp.Variable(40)
    return minimise(logistic(geopg_cvx.linear_map(A.astype(np.float32)) @ x, b) + 0.01 * cp.norm1(x))


@budget(9, 58, 9)
def median_line_through_unix_times():
    seconds, slope, intercept = 1.75e9 + 36.0 * np.arange(100), cp.Variable(), cp.Variable()
    return minimise(cp.norm1(slope * seconds + intercept - steps_with_noise(100)))


@budget(0, 0, 0)
def isotonic_on_a_level():
    x = cp.Variable(100)
    return minimise(cp.sum_squares(x - 1e6 - steps_with_noise(100)), cp.diff(x) >= 0)


def work_of(build):
    solve(problem := build())
    stats = problem.solver_stats
    return stats.num_iters, stats.extra_stats.matvecs, stats.extra_stats.factorisations


def assert_within(work, allowed):
    assert all(count <= ROOM * most + 2 for count, most in zip(work, allowed)), (work, allowed)


@pytest.mark.parametrize("name", MODELS)
def test_the_work_stays_within_its_budget(name):
    build, allowed = MODELS[name]
    assert_within(work_of(build), allowed)


@pytest.mark.parametrize(
    ("build", "allowed"),
    [
        (svm, (105, 280, 42)),
        (polytope, (33, 149, 15)),
        (linear_program, (63, 178, 28)),
        (cone, (35, 92, 10)),
        (median_line_through_unix_times, (13, 52, 1)),
    ],
)
def test_the_augmented_lagrangian_alone_stays_within_its_budget(build, allowed, monkeypatch):
    settings = Options.settings
    monkeypatch.setattr(Options, "settings", lambda *given: replace(settings(*given), interior_path=False))
    assert_within(work_of(build), allowed)


@pytest.mark.parametrize("build", [large_lasso, completion, operator])
def test_most_iterations_on_large_models_are_geometric_steps(build):
    solve(problem := build())
    assert problem.solver_stats.extra_stats.geometric_steps > problem.solver_stats.num_iters / 2

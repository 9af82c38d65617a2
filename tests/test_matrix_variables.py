"""`A @ X` and `X @ A` keep their Kronecker form in the Hessian, the working set and the Newton system."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import nnls
from scipy.special import softmax

from geopg_cvx.model.hessian.forms import GroupedRankOne
from geopg_cvx.model.hessian.reduced import ReducedHessian
from geopg_cvx.model.hessian.repeated import RepeatedBlocks
from geopg_cvx.model.maps import kronecker
from geopg_cvx.plugin import cache
from geopg_cvx.strategy.linsolve.by_copies import ByCopies
from geopg_cvx.strategy.linsolve.kronecker_inverse import kronecker_inverse
from geopg_cvx.strategy.linsolve.system import NewtonSystem

from .helpers import assert_close, solve

RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((30, 8)), RNG.standard_normal((30, 5))
PRICES = 100 + RNG.standard_normal((30, 8)).cumsum(axis=0)
WEIGHTS, MASK = RNG.uniform(0.5, 2, (30, 1)), RNG.random((30, 5)) < 0.8

FITS = {
    "columns": lambda X: A @ X - B,
    "rows": lambda X: X.T @ A.T - B.T,
    "transposed": lambda X: (X.T @ A.T).T - B,
    "sliced": lambda X: (A @ X - B)[MASK[:, 0]],
    "sparse": lambda X: sp.csr_array(A * (A > 0)) @ X - B,
    "intercepts": lambda X: A @ X + np.ones((30, 1)) @ cp.Variable((1, 5)) - B,
    "one intercept": lambda X: A @ X + cp.Variable() - B,
    "two matrices": lambda X: A @ X + B[:, :2] ** 2 @ cp.Variable((2, 5)) - B,
    "weighted rows": lambda X: cp.multiply(np.tile(WEIGHTS, 5), A @ X - B),
    "missing entries": lambda X: cp.multiply(MASK, A @ X - B),
    "prices": lambda X: PRICES @ X + np.ones((30, 1)) @ cp.Variable((1, 5)) - B,
}
PENALTIES = {
    "ridge": lambda X: (cp.sum_squares(X), []),
    "bounds": lambda X: (0, [X >= 0, X <= 0.2]),
    "lasso": lambda X: (3 * cp.norm1(X), []),
    "row groups": lambda X: (9 * cp.sum(cp.norm(X, 2, axis=1)), []),
    "column groups": lambda X: (9 * cp.sum(cp.norm(X, 2, axis=0)), []),
    "sparse groups": lambda X: (5 * cp.sum(cp.norm(X, 2, axis=1)) + cp.norm1(X), []),
    "nuclear norm": lambda X: (9 * cp.normNuc(X), []),
    "budget": lambda X: (0, [X >= 0, cp.sum(X) == 1]),
    "simplices": lambda X: (0, [X >= 0, cp.sum(X, axis=0) == 1]),
}
LOSSES = {
    "softmax of rows": lambda Z: cp.sum(cp.log_sum_exp(Z, axis=int(Z.shape[1] == 5))),
    "softmax of columns": lambda Z: cp.sum(cp.log_sum_exp(Z, axis=int(Z.shape[1] != 5))),
    "logistic": lambda Z: cp.sum(cp.logistic(Z)),
}


@pytest.fixture
def never_formed(monkeypatch):
    monkeypatch.setattr(kronecker, "MAX_KRONECKER", 0)


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("fit", FITS)
def test_the_answer_is_clarabels(fit, penalty, never_formed):
    X = cp.Variable((8, 5))
    term, constraints = PENALTIES[penalty](X)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(FITS[fit](X)) + term), constraints)
    solve(problem)
    ours = problem.objective.value
    assert ours == pytest.approx(problem.solve(solver=cp.CLARABEL), rel=1e-7)


@pytest.mark.parametrize("fit", FITS)
def test_the_assembled_hessian_is_the_one_that_multiplies(fit, never_formed):
    X = cp.Variable((8, 5))
    f = cache.fresh(cp.Problem(cp.Minimize(cp.sum_squares(FITS[fit](X)) + cp.sum_squares(X)))).composite.f
    columns = np.flatnonzero(np.random.default_rng(1).random(f.size) < 0.7)
    hessian = ReducedHessian(f.at(np.zeros(f.size)), columns)
    expected = np.array([hessian @ unit for unit in np.eye(len(columns))])
    assert (hessian.copies is None) == (fit in ("one intercept", "missing entries"))
    assert_close(hessian.assemble().dense(), expected, 1e-12)
    assert_close(hessian.assemble().diagonal(), expected.diagonal(), 1e-12)
    assert_close(hessian.assemble() @ expected[0], expected @ expected[0], 1e-12)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("fit", FITS)
def test_so_it_is_where_each_row_has_its_own_curvature(fit, loss, never_formed):
    X, rng = cp.Variable((8, 5)), np.random.default_rng(1)
    f = cache.fresh(cp.Problem(cp.Minimize(LOSSES[loss](FITS[fit](X)) + cp.sum_squares(X)))).composite.f
    columns = np.flatnonzero(rng.random(f.size) < 0.7)
    hessian = ReducedHessian(f.at(rng.standard_normal(f.size) / 100), columns)
    expected = np.array([hessian @ unit for unit in np.eye(len(columns))])
    assert_close(hessian.dense(), expected, 1e-11)


@pytest.mark.parametrize("fit", ["columns", "rows", "transposed", "sparse", "intercepts", "two matrices"])
def test_rows_of_one_curvature_make_a_kronecker_product(fit, never_formed):
    X, rng = cp.Variable((8, 5)), np.random.default_rng(3)
    scores = FITS[fit](X) + (B.T if fit == "rows" else B)
    f = cache.fresh(cp.Problem(cp.Minimize(LOSSES["softmax of rows"](scores)))).composite.f
    hessian, b = ReducedHessian(f.at(np.zeros(f.size)), np.arange(f.size)), rng.standard_normal(f.size)
    product, diagonal = hessian.nearest_kronecker()
    expected = np.linalg.solve(hessian.dense() + np.eye(f.size), b)
    assert_close(kronecker_inverse(product, diagonal + 1)(b), expected, 1e-10)


@pytest.mark.parametrize(
    "labels", [None, np.arange(42) % 8, np.arange(42) // 8], ids=["plain", "rows", "columns"]
)
@pytest.mark.parametrize("share", [1.0, 0.6], ids=["one factor", "a batch"])
@pytest.mark.parametrize("size", [40, 42])
def test_a_newton_system_on_copies_is_solved(size, share, labels):
    rng = np.random.default_rng(2)
    hessian = RepeatedBlocks(A.T @ A, np.arange(40).reshape(5, 8), np.full(size, 0.5), np.ones(size))
    free = np.flatnonzero(rng.random(size) < share)
    layers = [] if labels is None else [GroupedRankOne(rng.random(len(free)), labels[free], -np.full(8, 0.1))]
    system, b = NewtonSystem.on(hessian, free, np.ones(len(free)), layers), rng.standard_normal(len(free))
    expected = hessian.dense()[np.ix_(free, free)] + np.eye(len(free)) + sum(each.dense() for each in layers)
    assert_close(ByCopies().factorise(system)(b), np.linalg.solve(expected, b), 1e-11)
    assert ByCopies().factorise(system.shifted(-1e3)) is None


def stats_of(objective, constraints=()):
    solve(problem := cp.Problem(cp.Minimize(objective), list(constraints)))
    return problem.solver_stats.num_iters, problem.solver_stats.extra_stats.matvecs


def test_many_nonnegative_fits_are_one_batch():
    rng = np.random.default_rng(3)
    spectra = rng.random((40, 12)).cumsum(axis=1)
    pixels = spectra @ rng.dirichlet(np.full(12, 0.3), 800).T + 0.05 * rng.standard_normal((40, 800))
    W = cp.Variable((12, 800), nonneg=True)
    iterations, products = stats_of(cp.sum_squares(spectra @ W - pixels))
    expected = np.column_stack([nnls(spectra, pixel)[0] for pixel in pixels.T])
    assert_close(W.value, expected, 1e-8)
    assert ((W.value == 0) == (expected == 0)).all()
    assert iterations <= 12 and products <= 40


def test_a_ridge_with_many_targets_takes_one_factor():
    rng = np.random.default_rng(4)
    features, targets, W = rng.random((40, 90)), rng.random((40, 700)), cp.Variable((90, 700))
    iterations, _ = stats_of(cp.sum_squares(features @ W - targets) + cp.sum_squares(W))
    assert_close(W.value, np.linalg.solve(features.T @ features + np.eye(90), features.T @ targets), 1e-9)
    assert iterations <= 4


def test_a_noise_free_multi_task_lasso_with_a_tiny_weight_finds_its_rows():
    rng = np.random.default_rng(5)
    features, truth, W = rng.standard_normal((100, 300)), np.zeros((300, 10)), cp.Variable((300, 10))
    truth[:15] = rng.standard_normal((15, 10))
    fit = cp.sum_squares(features @ W - features @ truth) / 200
    iterations, _ = stats_of(fit + 1e-6 * cp.sum(cp.norm(W, 2, axis=1)))
    assert_close(W.value, truth, 1e-5)
    assert iterations <= 200


def test_multinomial_regression_on_prices_takes_few_products():
    rng = np.random.default_rng(4)
    prices = 100 + rng.standard_normal((2000, 100)).cumsum(axis=1)
    scores = (prices - 100) @ rng.standard_normal((100, 12)) / 50
    classes = np.eye(12)[(scores + rng.gumbel(size=scores.shape)).argmax(axis=1)]
    W, intercepts = cp.Variable((100, 12)), cp.Variable((1, 12))
    Z = prices @ W + np.ones((2000, 1)) @ intercepts
    loss = cp.sum(cp.log_sum_exp(Z, axis=1)) - cp.sum(cp.multiply(classes, Z))
    _, products = stats_of(loss + cp.sum_squares(W) / 2)
    assert_close(prices.T @ (classes - softmax(Z.value, axis=1)), W.value, 1e-4)
    assert products <= 400

"""Seeded models for the comparison with conic solvers.

Each function draws its data and returns a fresh CVXPY Problem, the same one on every call.
"""

import cvxpy as cp
import numpy as np
from cases import Case
from data import noisy_targets


def elastic_net():
    return Case((2000, 1000), "ls", alpha=1e-2, mu=1e-3).load().problem()


def simplex_least_squares(rows=5000, columns=400):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((rows, columns))
    b = A @ rng.dirichlet(np.full(columns, 0.1)) + 0.1 * rng.standard_normal(rows)
    x = cp.Variable(columns, name="x")
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)), [x >= 0, cp.sum(x) == 1])


def _market(assets, rng, factors=50):
    """Return expected returns and a dense covariance."""
    loadings = 0.03 * rng.standard_normal((assets, factors))
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.1, 0.3, assets) ** 2)
    return rng.normal(0.05, 0.03, assets), covariance


def trading_portfolio(assets=2000):
    rng = np.random.default_rng(0)
    returns, covariance = _market(assets, rng)
    held = rng.dirichlet(np.ones(assets))
    w = cp.Variable(assets, name="w")
    risk = cp.quad_form(w, covariance, assume_PSD=True)
    cost = 0.005 * cp.norm1(w - held)
    return cp.Problem(cp.Minimize(5 * risk - returns @ w + cost), [w >= 0, w <= 0.02, cp.sum(w) == 1])


def group_lasso_logistic(rows=800, columns=600, group_size=10):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((rows, columns))
    truth = rng.standard_normal(columns) * (np.arange(columns) < columns // 10)
    labels = noisy_targets(A @ truth + 0.5, "lr", rng)
    x, intercept = cp.Variable(columns, name="x"), cp.Variable(name="intercept")
    loss = cp.sum(cp.logistic(-cp.multiply(labels, A @ x + intercept))) / rows
    penalty = sum(cp.norm2(x[start : start + group_size]) for start in range(0, columns, group_size))
    return cp.Problem(cp.Minimize(loss + 0.02 * penalty))


def matrix_completion(rows=150, columns=120, rank=5):
    rng = np.random.default_rng(0)
    truth = rng.standard_normal((rows, rank)) @ rng.standard_normal((rank, columns))
    noisy = truth + 0.1 * rng.standard_normal(truth.shape)
    seen = (rng.random(truth.shape) < 0.4).astype(float)
    X = cp.Variable(truth.shape, name="X")
    return cp.Problem(cp.Minimize(cp.sum_squares(cp.multiply(seen, X - noisy)) / 2 + 2 * cp.normNuc(X)))


def svm(rows=5000, columns=300):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((rows, columns))
    labels = noisy_targets(A @ rng.standard_normal(columns) / 4 + 0.5, "lr", rng)
    w, intercept = cp.Variable(columns, name="w"), cp.Variable(name="intercept")
    hinge = cp.sum(cp.pos(1 - cp.multiply(labels, A @ w + intercept))) / rows
    return cp.Problem(cp.Minimize(hinge + 0.005 * cp.sum_squares(w)))


def blocky_image(side, rng):
    """Return overlapping rectangles on black, with values in [0, 1]."""
    image = np.zeros((side, side))
    for _ in range(12):
        top, left = rng.integers(0, side * 3 // 4, 2)
        height, width = rng.integers(side // 16, side // 3, 2)
        image[top : top + height, left : left + width] = rng.uniform(0.2, 1)
    return image


def tv_denoising(side=256):
    rng = np.random.default_rng(0)
    noisy = blocky_image(side, rng) + 0.1 * rng.standard_normal((side, side))
    X = cp.Variable((side, side), name="X")
    return cp.Problem(cp.Minimize(cp.sum_squares(X - noisy) / 2 + 0.1 * cp.tv(X)))


def sector_portfolio(assets=1000, sectors=10):
    rng = np.random.default_rng(0)
    returns, covariance = _market(assets, rng)
    membership = (np.arange(sectors)[:, None] == rng.integers(sectors, size=assets)).astype(float)
    returns += rng.normal(0, 0.02, sectors) @ membership  # favored sectors make the limits bind
    w = cp.Variable(assets, name="w")
    risk = cp.quad_form(w, covariance, assume_PSD=True)
    limits = [membership @ w >= 0.5 / sectors, membership @ w <= 1.5 / sectors]
    return cp.Problem(cp.Minimize(5 * risk - returns @ w), [w >= 0, w <= 0.05, cp.sum(w) == 1, *limits])


# A smooth part and one exact prox.
PROX_MODELS = {
    "elastic-net": elastic_net,
    "simplex-least-squares": simplex_least_squares,
    "trading-portfolio": trading_portfolio,
    "group-lasso-logistic": group_lasso_logistic,
    "matrix-completion": matrix_completion,
}

# Constraints or nonsmooth terms behind a linear map.
GENERAL_MODELS = {"svm": svm, "tv-denoising": tv_denoising, "sector-portfolio": sector_portfolio}

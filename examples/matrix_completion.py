"""Recover a matrix of rank 3 from half of its entries. The nuclear norm is a prox, so no SDP is formed."""

import cvxpy as cp
import numpy as np

import geopg_cvx  # noqa: F401 (registers the method)

rng = np.random.default_rng(0)
truth = rng.standard_normal((60, 3)) @ rng.standard_normal((3, 50))
seen = rng.random(truth.shape) < 0.5

X = cp.Variable(truth.shape)
problem = cp.Problem(cp.Minimize(cp.sum_squares(X[seen] - truth[seen]) / 2 + 0.5 * cp.normNuc(X)))
problem.solve(method="geopg")

error = np.linalg.norm((X.value - truth)[~seen]) / np.linalg.norm(truth[~seen])
print(
    f"{problem.status}: rank {np.linalg.matrix_rank(X.value, 1e-8)}, error {error:.1%} on the unseen entries"
)

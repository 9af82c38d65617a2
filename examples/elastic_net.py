"""Elastic net with more unknowns than observations: exact zeros, and a proven bound on the error."""

import cvxpy as cp
import numpy as np

import geopg_cvx

rng = np.random.default_rng(0)
A = rng.standard_normal((200, 1000))
truth = np.zeros(1000)
truth[::100] = 3.0
b = A @ truth + 0.1 * rng.standard_normal(200)

x = cp.Variable(1000, name="x")
loss = cp.sum_squares(A @ x - b) / (2 * len(b))
problem = cp.Problem(cp.Minimize(loss + 0.005 * cp.sum_squares(x) + 0.2 * cp.norm1(x)))
print(geopg_cvx.analyze(problem))

problem.solve(method="geopg")
print(f"\n{problem.status}: {problem.value:.8f}, at most {problem.solver_stats.extra_stats.gap:.1e} too high")
print("true support: ", np.flatnonzero(truth))
print("found support:", np.flatnonzero(x.value))

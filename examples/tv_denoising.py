"""Total variation finds the steps in a noisy signal: here the ℓ1 norm acts on differences, not on x."""

import cvxpy as cp
import numpy as np

import geopg_cvx

rng = np.random.default_rng(0)
clean = np.repeat([0.0, 2.0, -1.0, 1.0, 0.0], 100)
noisy = clean + 0.3 * rng.standard_normal(clean.size)

x = cp.Variable(clean.size, name="x")
problem = cp.Problem(cp.Minimize(cp.sum_squares(x - noisy) / 2 + 3 * cp.tv(x)))
print(geopg_cvx.analyze(problem))

problem.solve(method="geopg")
print(
    f"\n{problem.status}: the noise falls from {np.std(noisy - clean):.3f} to {np.std(x.value - clean):.3f}"
)
print("jumps at", np.flatnonzero(np.abs(np.diff(x.value)) > 0.5) + 1)

"""A long-only portfolio. The dual value of a limit predicts what relaxing it would earn."""

import cvxpy as cp
import numpy as np

import geopg_cvx  # noqa: F401 (registers the method)

rng = np.random.default_rng(0)
assets = 100
exposures = 0.1 * rng.standard_normal((assets, 5))
covariance = exposures @ exposures.T + np.diag(rng.uniform(0.01, 0.05, assets))
returns = rng.normal(0.05, 0.03, assets)

w = cp.Variable(assets, nonneg=True)
cap = cp.Parameter(nonneg=True, value=0.1)
budget, limits = cp.sum(w) == 1, w <= cap
problem = cp.Problem(cp.Maximize(returns @ w - 2 * cp.quad_form(w, covariance)), [budget, limits])

utility = problem.solve(method="geopg")
held, capped = np.count_nonzero(w.value), np.sum(limits.dual_value > 1e-9)
print(f"{problem.status}: {held} assets held, {capped} at the cap")
print(f"One more unit of budget is worth {budget.dual_value:.4f} at the margin.")

raised_by = 1e-4
predicted = limits.dual_value.sum() * raised_by
cap.value += raised_by
earned = problem.solve(method="geopg") - utility
print(f"Raising the cap by {raised_by}: the duals predict {predicted:.3e}, a new solve gains {earned:.3e}.")

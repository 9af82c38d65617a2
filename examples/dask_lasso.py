"""A lasso on a Dask array that is never in memory as a whole.

It runs on Dask's default threads. With a `distributed.Client` open, the same lines run on its workers.
"""

import cvxpy as cp
import dask.array as da
import numpy as np

import geopg_cvx

rows, columns = 200_000, 50
A = da.random.default_rng(0).standard_normal((rows, columns), chunks=(20_000, columns))  # row blocks
truth = np.zeros(columns)
truth[::10] = 1.0
b = (A @ truth).compute() + np.random.default_rng(1).standard_normal(rows)

x = cp.Variable(columns)
loss = cp.sum_squares(geopg_cvx.linear_map(A) @ x - b) / (2 * rows)
problem = cp.Problem(cp.Minimize(loss + 0.02 * cp.norm1(x)))
problem.solve(method="geopg")

print(f"{problem.status}: entries {np.flatnonzero(x.value)} are {x.value[x.value != 0].round(2)}")

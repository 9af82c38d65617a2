"""The lasso path of the diabetes data, each solve starting from the last. Writes lasso_path.png."""

import cvxpy as cp
import numpy as np
from sklearn.datasets import load_diabetes

import geopg_cvx

data = load_diabetes()
A, b = data.data, data.target - data.target.mean()

x, weight = cp.Variable(A.shape[1], name="x"), cp.Parameter(nonneg=True, name="weight")
problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 2 + weight * cp.norm1(x)))
largest = np.abs(A.T @ b).max()  # from here on, x = 0
path = geopg_cvx.solve_path(problem, weight, largest * np.geomspace(1, 1e-3, 50))

entered = np.argsort((path[x] != 0).argmax(axis=0), kind="stable")
print("The features enter in the order", ", ".join(data.feature_names[index] for index in entered))
geopg_cvx.plot.path(path, x, labels=data.feature_names).figure.savefig("lasso_path.png")

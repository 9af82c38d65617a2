"""Sparse logistic regression with a free intercept picks a few measurements that diagnose a tumour."""

import cvxpy as cp
import numpy as np
from sklearn.datasets import load_breast_cancer

import geopg_cvx  # noqa: F401 (registers the method)

data = load_breast_cancer()
A = (data.data - data.data.mean(axis=0)) / data.data.std(axis=0)
b = np.where(data.target == 0, 1.0, -1.0)  # +1 is malignant

weights, intercept = cp.Variable(A.shape[1]), cp.Variable()
margins = cp.multiply(b, A @ weights + intercept)
problem = cp.Problem(cp.Minimize(cp.sum(cp.logistic(-margins)) / len(b) + 0.03 * cp.norm1(weights)))
problem.solve(method="geopg")

print(f"{problem.status}: {np.mean(margins.value > 0):.1%} of the training cases are classified correctly by")
for index in np.flatnonzero(weights.value):
    print(f"  {weights.value[index]:+.3f}  {data.feature_names[index]}")

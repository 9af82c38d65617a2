"""Sparse logistic regression on handwritten digits, solved by CVXPY's default solver and by GeoPG."""

import time

import cvxpy as cp
import numpy as np
from sklearn.datasets import load_digits

import geopg_cvx

pixels, digits = load_digits(return_X_y=True)
A, b = pixels / 16, np.where(digits % 2 == 0, 1.0, -1.0)  # is the digit even?


def model():
    x = cp.Variable(A.shape[1], name="x")
    loss = cp.sum(cp.logistic(-cp.multiply(b, A @ x))) / len(b)
    return x, cp.Problem(cp.Minimize(loss + 1e-4 * cp.sum_squares(x) + 5e-3 * cp.norm1(x)))


print(f"Even or odd? {A.shape[0]} digits of {A.shape[1]} pixels.\n")
print(geopg_cvx.analyze(model()[1]))
print(f"\n{'solver':<10}{'status':<10}{'objective':>14}{'seconds':>10}{'exact zeros':>13}{'accuracy':>10}")
for options in ({}, {"method": "geopg"}):
    x, problem = model()  # a fresh one, so that neither solver starts from the other's answer
    started = time.perf_counter()
    problem.solve(**options)
    seconds = time.perf_counter() - started
    zeros, accuracy = np.sum(x.value == 0), np.mean(np.sign(A @ x.value) == b)
    name = problem.solver_stats.solver_name
    print(f"{name:<10}{problem.status:<10}{problem.value:14.10f}{seconds:10.3f}{zeros:13d}{accuracy:10.1%}")

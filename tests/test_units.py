"""Neither the units of the data nor a constant in the objective moves the answer."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest

from .helpers import assert_close, clarabel, logistic, regression, solve

A, B = regression(40, 12)
G = np.random.default_rng(1).standard_normal((3, 12))

# Each takes the variable and the unit u of the data. The minimiser does not depend on u.
MODELS = {
    "elastic net": lambda x, u: (
        cp.sum_squares(u * A @ x - u * B) + u**2 * (cp.sum_squares(x) + 5 * cp.norm1(x)),
        [],
    ),
    "wide lasso": lambda x, u: (cp.sum_squares(u * A[:8] @ x - u * B[:8]) + u**2 * cp.norm1(x), []),
    "logistic": lambda x, u: (u * logistic(A @ x, B) + 0.02 * u * cp.norm1(x), []),
    "huber": lambda x, u: (cp.sum(cp.huber(u * A @ x - u * B, 0.3 * u)), [x >= 0]),
    "simplex": lambda x, u: (cp.sum_squares(u * A @ x - u * B), [x >= 0, u * cp.sum(x) == u]),
    "groups": lambda x, u: (
        cp.sum_squares(u * A @ x - u * B) + 9 * u**2 * (cp.norm(x[:6]) + cp.norm(x[6:])),
        [],
    ),
    "bare norm": lambda x, u: (cp.norm(u * A @ x - u * B), [cp.norm1(x) <= 1]),
    "inequalities": lambda x, u: (cp.sum_squares(u * A @ x - u * B), [u * G @ x <= -u]),
    "fused": lambda x, u: (cp.sum_squares(u * A @ x - u * B) + 5 * u * cp.tv(u * x), []),
    "least deviations": lambda x, u: (cp.norm1(u * A @ x - u * B), []),
}


def answer(model, unit=1.0, constant=0.0, x_unit=1.0, solver=solve):
    x = cp.Variable(12)
    objective, constraints = MODELS[model](x / x_unit, unit)
    solver(cp.Problem(cp.Minimize(objective + constant), constraints))
    return x.value / x_unit


plain_answer = cache(answer)


@pytest.mark.parametrize("model", MODELS)
def test_the_answer_in_plain_units(model):
    assert_close(plain_answer(model), answer(model, solver=clarabel), 1e-4)


@pytest.mark.parametrize(
    "change", [{"unit": 1e-8}, {"unit": 1e8}, {"x_unit": 1e-8}, {"x_unit": 1e8}, {"constant": 1e9}], ids=str
)
@pytest.mark.parametrize("model", MODELS)
def test_the_answer_stays(model, change):
    assert_close(answer(model, **change), plain_answer(model), 1e-6)

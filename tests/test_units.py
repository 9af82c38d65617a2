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


TALL = np.array([[-0.35, 0.23], [0.9, -0.15], [-0.73, -0.47], [-2.28, -0.06]])


def symmetric(z):
    square = cp.reshape(z, (2, 2), order="F")
    return square + square.T


FLAT_TERMS = {
    "log det": lambda z: -cp.log_det(np.eye(2) + symmetric(z)),
    "logs": lambda z: -cp.sum(cp.log(1 + z)),
    "entropy": lambda z: -cp.sum(cp.entr(1 + z)),
    "largest eigenvalue": lambda z: cp.lambda_max(np.diag([1.0, 0.0]) + symmetric(z)),
    "largest entry": lambda z: cp.max(z + np.arange(4)),
    "hinge": lambda z: cp.sum(cp.pos(1 + z)),
}


def two_blocks(term, curved_unit=1.0, flat_unit=1.0):
    """Nothing joins the blocks, so the curvature of the one says nothing of the other."""
    w, y = curved_unit * cp.Variable(3), flat_unit * cp.Variable(2)
    z = TALL @ np.array([[1.0, 8.0], [0.0, 1.0]]) @ y
    objective = cp.sum_squares(w - [1, 2, 3]) + cp.norm1(w) + FLAT_TERMS[term](z)
    return cp.Problem(cp.Minimize(objective), [cp.norm(z) <= 0.5])


@pytest.mark.parametrize("exponents", [(11, -20), (20, -20), (30, -20), (30, -8), (30, 10)], ids=str)
@pytest.mark.parametrize("term", FLAT_TERMS)
def test_a_stiff_block_does_not_round_the_slope_of_a_flat_one_away(term, exponents):
    problem, plain = two_blocks(term, *(2.0**each for each in exponents)), two_blocks(term)
    solve(problem)
    clarabel(plain)
    assert problem.value == pytest.approx(plain.value, abs=1e-6)

"""Atoms added from outside the package."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
from cvxpy.atoms.elementwise.elementwise import Elementwise
from scipy.special import expit, softmax

from geopg_cvx import UnsupportedProblemError, analyze, register_prox, register_smooth
from geopg_cvx.atoms import registry

from .helpers import assert_close, assert_matches_clarabel, regression, solve

A, B = regression()
WEIGHTS = np.linspace(0.5, 2, 12)


@pytest.fixture(autouse=True)
def registry_is_restored():
    before = dict(registry.READERS)
    yield
    registry.READERS.clear()
    registry.READERS.update(before)


class log_cosh(Elementwise):
    """An atom that no conic solver can handle."""

    def numeric(self, values):
        return np.logaddexp(values[0], -values[0]) - np.log(2)

    def sign_from_args(self):
        return True, False

    def is_atom_convex(self):
        return True

    def is_atom_concave(self):
        return False

    def is_incr(self, idx):
        return False

    is_decr = is_incr

    def _grad(self, values):
        return [None]


class LogCosh:
    beta = 1.0

    def gradient(self, z):
        return np.tanh(z)


class WithCurvature(LogCosh):
    def curvature(self, z):
        return 1 - np.tanh(z) ** 2


class SoftThreshold:
    def prox(self, v, t):
        return np.sign(v) * np.maximum(np.abs(v) - t, 0)


def robust_fit():
    x = cp.Variable(12)
    return cp.Problem(cp.Minimize(3 * cp.sum(log_cosh(A @ x - B))), [x >= 0]), x


def fit_with(penalty):
    x = cp.Variable(12)
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - B) + penalty(x)))


@pytest.mark.parametrize("rules", [LogCosh, WithCurvature, lambda node: LogCosh()])
def test_a_new_smooth_atom(rules):
    problem, x = robust_fit()
    with pytest.raises(UnsupportedProblemError, match="register_smooth"):
        solve(problem)
    assert register_smooth(log_cosh)(rules) is rules
    expected = scipy.optimize.minimize(
        lambda x: 3 * np.log(np.cosh(A @ x - B)).sum(),
        np.zeros(12),
        jac=lambda x: 3 * A.T @ np.tanh(A @ x - B),
        bounds=[(0, None)] * 12,
        tol=1e-14,
    )
    assert solve(problem) == pytest.approx(expected.fun, rel=1e-9)
    assert_close(x.value, expected.x, 1e-5)
    assert 1 - 1e-9 <= analyze(problem).beta / (3 * np.linalg.norm(A, 2) ** 2) <= 1.1


def test_a_scalar_smooth_atom_gets_arrays_of_its_own_shape():
    @register_smooth(cp.log_sum_exp)
    class Softmax:
        def gradient(self, z):
            assert z.shape == (3, 4)
            return softmax(z)

    assert_matches_clarabel(fit_with(lambda x: 20 * cp.log_sum_exp(cp.reshape(x, (3, 4), order="C"))))


def test_a_concave_smooth_atom_with_a_domain():
    @register_smooth(cp.log)
    class Log:
        def gradient(self, z):
            return 1 / z

        def curvature(self, z):
            return -1 / z**2

    assert_matches_clarabel(fit_with(lambda x: -WEIGHTS @ cp.log(x + 0.1)))


@pytest.mark.parametrize(
    "penalty",
    [
        lambda x: 9 * WEIGHTS @ cp.abs(x),
        lambda x: 9 * cp.sum(cp.abs(2 * x[3:] - 1)),
        lambda x: 9 * cp.abs(x[0]),
        lambda x: 9 * cp.sum(cp.abs(cp.diff(x))),
        lambda x: cp.sum(cp.multiply(WEIGHTS.reshape(3, 4), cp.abs(cp.reshape(x, (3, 4), order="C")))),
        lambda x: np.arange(12) @ cp.abs(x),
    ],
    ids=["weighted", "shifted", "scalar", "behind a map", "matrix", "zero weight"],
)
def test_an_elementwise_prox_atom(penalty):
    register_prox(cp.abs)(SoftThreshold)
    assert_matches_clarabel(fit_with(penalty))


def test_a_smooth_atom_with_a_zero_weight():
    register_smooth(cp.logistic)(type("Logistic", (), {"gradient": lambda self, z: expit(z)}))
    assert_matches_clarabel(fit_with(lambda x: np.arange(12) @ cp.logistic(x)))


def test_a_scalar_prox_atom_that_reads_its_node():
    @register_prox(type(cp.pnorm(cp.Variable(2), 2)))
    class Norm:
        def __init__(self, node):
            assert node.p == 2

        def prox(self, v, t):
            return v * max(1 - t / max(np.linalg.norm(v), 1e-300), 0)

    assert_matches_clarabel(fit_with(lambda x: 20 * cp.norm(x[:6]) + 30 * cp.norm(x[6:] - 1)))


def test_a_prox_atom_inside_a_constraint():
    register_prox(cp.norm1)(SoftThreshold)
    x = cp.Variable(12)
    assert_matches_clarabel(cp.Problem(cp.Minimize(cp.sum_squares(A @ x - B)), [cp.norm1(x) <= 1]))


def test_rules_may_write_into_their_argument():
    @register_smooth(log_cosh)
    class InPlace:
        def gradient(self, z):
            return np.tanh(z, out=z)

    value = solve(robust_fit()[0])
    register_smooth(log_cosh)(LogCosh)
    assert value == pytest.approx(solve(robust_fit()[0]), rel=1e-9)


@pytest.mark.parametrize("register, method", [(register_smooth, "gradient"), (register_prox, "prox")])
@pytest.mark.parametrize(
    "answer, message", [(lambda z: z * np.nan, "NaN"), (lambda z: z[1:], "shape"), (lambda z: None, "shape")]
)
def test_a_faulty_atom_is_named(register, method, answer, message):
    register(log_cosh)(type("Faulty", (), {method: lambda self, z, *_: answer(z)}))
    with pytest.raises(ValueError, match=f"{method} of log_cosh returned {message}"):
        solve(fit_with(lambda x: cp.sum(log_cosh(x))))


def test_a_value_that_is_always_nan_is_not_called_optimal():
    register_prox(log_cosh)(type("Faulty", (SoftThreshold,), {"value": lambda self, z: z * np.nan}))
    with pytest.raises(ValueError, match="value of log_cosh returned NaN"):
        solve(fit_with(lambda x: cp.sum(log_cosh(x))))


def test_bad_registrations():
    for not_a_nonlinear_atom in "abs", cp.norm, cp.reshape:
        with pytest.raises(TypeError, match="nonlinear CVXPY atom"):
            register_smooth(not_a_nonlinear_atom)
    with pytest.raises(TypeError, match="needs a method `prox`"):
        register_prox(log_cosh)(LogCosh)


def test_only_the_first_argument_may_vary():
    register_smooth(cp.kl_div)(LogCosh)
    with pytest.raises(UnsupportedProblemError, match="only the first argument"):
        solve(fit_with(lambda x: cp.kl_div(x[0], x[1])))

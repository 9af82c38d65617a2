"""Every shortcut, on or off, gives the same optimum, and none leaves a trace."""

import dataclasses
import random
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
import threadpoolctl
from numpy.testing import assert_array_equal

from geopg_cvx.plugin.options import Options

from .helpers import assert_close, labels, logistic, regression, solve, squares

SWITCHES = (
    "scaling",
    "working_sets",
    "quadratic_model",
    "gram",
    "newton",
    "single_precision",
    "extrapolation",
    "pivoting",
)


@cache
def data(kind):
    A, b = regression(
        *{"wide": (120, 900), "tall": (1500, 60), "large": (1300, 900), "sparse": (500, 700)}[kind]
    )
    A = A * np.geomspace(0.5, 2, A.shape[1])
    return sp.csr_array(A * (np.abs(A) > 1.8)) if kind == "sparse" else A, b / b.std()


def groups(x):
    return cp.sum(cp.norm(cp.reshape(x, (5, x.size // 5), order="F"), 2, axis=0))


def huber(prediction, b):
    return cp.sum(cp.huber(prediction - b, 0.5)) / len(b)


def squared_hinge(prediction, b):
    return cp.sum_squares(cp.pos(1 - cp.multiply(labels(b), prediction))) / len(b)


def poisson(prediction, b):
    return (cp.sum(cp.exp(prediction)) - np.round(np.abs(b)) @ prediction) / len(b)


# The data, the loss, whether there is an intercept, and the penalty with the constraints.
MODELS = {
    "wide lasso": ("wide", squares, False, lambda x: (0.1 * cp.norm1(x), [])),
    "large lasso": ("large", squares, False, lambda x: (0.01 * cp.norm1(x), [])),
    "sparse logistic": ("sparse", logistic, True, lambda x: (0.02 * cp.norm1(x), [])),
    "large logistic": ("large", logistic, True, lambda x: (0.01 * cp.norm1(x), [])),
    "tall box": ("tall", squares, True, lambda x: (0, [x >= -0.05, x <= 0.1])),
    "tall huber": ("tall", huber, False, lambda x: (0, [x >= 0])),
    "tall poisson": ("tall", poisson, True, lambda x: (0.02 * cp.norm1(x), [])),
    "simplex": ("wide", squares, False, lambda x: (0, [x >= 0, cp.sum(x) == 1])),
    "groups": ("wide", logistic, True, lambda x: (0.1 * groups(x), [])),
    "ℓ1 ball": ("wide", squared_hinge, True, lambda x: (0, [cp.norm1(x) <= 0.5])),
    "fused": ("tall", squares, False, lambda x: (0.02 * cp.tv(x), [x >= -0.1])),
}


def run(model, **options):
    kind, loss, has_intercept, rest = MODELS[model]
    A, b = data(kind)
    x = cp.Variable(A.shape[1])
    penalty, constraints = rest(x)
    prediction = A @ x + cp.Variable() if has_intercept else A @ x
    problem = cp.Problem(cp.Minimize(loss(prediction, b) + penalty), constraints)
    solve(problem, **options)
    stats = problem.solver_stats
    return problem.objective.value, x.value, (stats.num_iters, stats.extra_stats.matvecs)


@cache
def run_without(model, *switches):
    settings, off = Options.settings, dict.fromkeys(switches, False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Options, "settings", lambda *given: dataclasses.replace(settings(*given), **off))
        return run(model)


@cache
def textbook_run(model):
    return run(model, textbook=True, tol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("off", [(), *zip(SWITCHES), SWITCHES], ids=lambda off: "+".join(off) or "none")
@pytest.mark.parametrize("model", MODELS)
def test_the_optimum_is_that_of_the_textbook_method(model, off):
    (value, x, _), (best, expected, _) = run_without(model, *off), textbook_run(model)
    assert value == pytest.approx(best, rel=1e-8)
    assert_close(x, expected, 1e-5)


@pytest.mark.parametrize("switch", SWITCHES)
def test_these_models_engage_each_shortcut(switch):
    assert any((run_without(model, switch)[1] != run_without(model)[1]).any() for model in MODELS)


@pytest.mark.parametrize("model", MODELS)
def test_runs_repeat_exactly(model):
    (_, x, work), (_, expected, expected_work) = run(model), run_without(model)
    assert_array_equal(x, expected)
    assert work == expected_work


@pytest.mark.parametrize("model", ["large logistic", "sparse logistic", "fused"])
def test_global_state_is_left_as_found(model):
    def global_state():
        threads = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
        return [threads, np.geterr(), np.random.get_state(), random.getstate(), list(warnings.filters)]

    run_without(model)  # lazy imports may load more thread pools
    with threadpoolctl.threadpool_limits(2), np.errstate(divide="raise", invalid="raise", over="raise"):
        before = global_state()
        run(model)
        np.testing.assert_equal(global_state(), before)


def test_only_large_dense_data_and_other_threads_keep_their_blas_threads():
    def threads_during(model):
        seen = []

        def look(state):
            pools = threadpoolctl.threadpool_info()
            seen.extend(pool["num_threads"] for pool in pools if pool["user_api"] == "blas")
            return True

        with (
            pytest.raises(AssertionError),
            warnings.catch_warnings(action="ignore"),
        ):  # stopped, so not optimal
            run(model, callback=look)
        return max(seen)

    with threadpoolctl.threadpool_limits(2), ThreadPoolExecutor() as pool:
        assert threads_during("sparse logistic") == 1
        assert threads_during("large lasso") == 2
        assert pool.submit(threads_during, "sparse logistic").result() == 2

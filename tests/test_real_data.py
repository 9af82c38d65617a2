"""Published numbers on public data. GEOPG_DATA names a folder with `a9a.bz2` and `qp/NAME.npz`."""

import itertools
import os
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import geopg_cvx

from .helpers import elastic_net, solve, squares

MAROS_MESZAROS = (
    "AUG3DCQP", "CONT-050", "DUAL1", "DUAL3", "DUALC1", "DUALC5", "HS118", "HS21", "HS35", "HS76", "KSIP",
    "MOSARQP2", "QPCBLEND", "QPCBOEI2", "QPCSTAIR",
)  # fmt: skip


def data_file(name):
    if not os.environ.get("GEOPG_DATA"):
        pytest.skip("GEOPG_DATA does not name a data folder")
    return Path(os.environ["GEOPG_DATA"]) / name


@pytest.fixture(scope="module")
def a9a():
    path = data_file("a9a.bz2")
    return pytest.importorskip("sklearn.datasets").load_svmlight_file(path, n_features=123)


def logistic(prediction, signs):
    return cp.sum(cp.logistic(-cp.multiply(signs, prediction))) / len(signs)


def converge(problem, most, **options):
    """The states up to the paper's stopping test."""
    states = []
    for state in itertools.islice(geopg_cvx.iterate(problem, **options), most + 1):
        states.append(state)
        if state.residual <= 1e-8:
            return states
    pytest.fail(f"The residual is still {state.residual:.1e} after {most} iterations.")


@pytest.mark.parametrize("loss, best", [(squares, 0.22517735125), (logistic, 0.32689909340)])
def test_elastic_net_on_a9a(a9a, loss, best):
    problem, _ = elastic_net(*a9a, loss, ridge=1e-8, l1=1e-4)
    assert solve(problem) == pytest.approx(best, rel=1e-8)
    assert problem.objective.value == pytest.approx(best, rel=1e-8)


@pytest.mark.parametrize(
    "loss, l1, ridge, published",
    [
        (squares, 1e-3, 1e-2, 260),
        (squares, 1e-3, 1e-4, 463),
        (squares, 1e-3, 1e-8, 412),
        (squares, 1e-4, 1e-6, 4801),
        (logistic, 1e-3, 1e-2, 96),
        (logistic, 1e-3, 1e-8, 188),
    ],
)
def test_iteration_counts_are_near_those_of_the_paper(a9a, loss, l1, ridge, published):
    states = converge(elastic_net(*a9a, loss, ridge, l1)[0], 2 * published)
    assert states[-1].k <= 1.5 * published


def test_memory_saves_a_fifth_of_the_iterations(a9a):
    problem, _ = elastic_net(*a9a, squares, ridge=1e-2, l1=1e-3)
    assert converge(problem, 400, memory=20)[-1].k <= 0.8 * converge(problem, 400)[-1].k


@pytest.mark.parametrize("memory", [0, 5])
@pytest.mark.parametrize("beta", [None, "auto"])
@pytest.mark.parametrize("root_finder", ["newton", "brent"])
def test_the_theorem_holds_on_a9a(a9a, root_finder, beta, memory):
    problem, x = elastic_net(*a9a, squares, ridge=1e-2, l1=1e-3)
    states = converge(problem, 1000, root_finder=root_finder, beta=beta, memory=memory)
    solve(problem, tol=1e-12)
    for before, after in itertools.pairwise(states):
        assert np.sum((x.value - after.center) ** 2) <= after.radius2
        assert after.radius2 <= (1 - np.sqrt(after.alpha * after.step)) * before.radius2 * (1 + 1e-6)


@pytest.mark.parametrize("name", MAROS_MESZAROS)
def test_maros_meszaros(name):
    """Each file holds min ½xᵀPx + qᵀx + r with l ≤ Ax ≤ u, where the last rows of A are the identity."""
    file = np.load(data_file(f"qp/{name}.npz"))

    def matrix(key):
        parts = tuple(file[f"{key}_{part}"] for part in ("data", "indices", "indptr"))
        return sp.csc_array(parts, shape=file[f"{key}_shape"]).tocsr()

    A, lower, upper = matrix("A"), file["l"].ravel(), file["u"].ravel()
    count = A.shape[0] - A.shape[1]
    x = cp.Variable(A.shape[1], bounds=[lower[count:], upper[count:]])
    constraints = []
    for bound, sign in (lower, -1), (upper, 1):
        if len(rows := np.flatnonzero(np.isfinite(bound[:count]) & (lower < upper)[:count])):
            constraints.append(sign * (A[rows] @ x - bound[rows]) <= 0)
    if len(rows := np.flatnonzero((lower == upper)[:count])):
        constraints.append(A[rows] @ x == lower[rows])
    objective = cp.quad_form(x, cp.psd_wrap(matrix("P"))) / 2 + file["q"].ravel() @ x + file["r"].item()

    value = solve(cp.Problem(cp.Minimize(objective), constraints))
    assert value == pytest.approx(file["opt"].item(), rel=1e-6)
    image = A @ x.value
    assert (np.abs(image - np.clip(image, lower, upper)) <= 1e-6 * (1 + abs(A) @ np.abs(x.value))).all()

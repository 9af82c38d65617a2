"""Gram matrices, rows of a Hessian and the cost of a factor, against plain dense algebra."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from geopg_cvx.model.hessian import gram
from geopg_cvx.model.hessian.assembled import SparsePlusLowRank
from geopg_cvx.model.hessian.rows import HessianRows
from geopg_cvx.model.maps.choice import backend_of
from geopg_cvx.model.maps.matrices import column_squares
from geopg_cvx.model.maps.sparse import plan
from geopg_cvx.plugin import cache
from geopg_cvx.strategy.linsolve import sparse_lu
from geopg_cvx.strategy.methods.proximal_newton import ProximalNewton
from geopg_cvx.strategy.methods.rounds import Request
from geopg_cvx.strategy.prepare.scaling import metric
from geopg_cvx.strategy.run import Run, Settings
from geopg_cvx.strategy.verify.forces import ForwardBackward

from .helpers import assert_close, elastic_net, regression, solve

RNG = np.random.default_rng(0)
PATTERN = RNG.random((15_000, 90)) < RNG.permutation(np.geomspace(0.9, 1e-4, 90))
ENTRIES = {"ones": 1.0, "large integers": 4099.0, "reals": RNG.standard_normal(PATTERN.shape)}
WEIGHTS = {
    "even": np.full(15_000, 0.3),
    "uneven": RNG.random(15_000),
    "few": 1.0 * (RNG.random(15_000) < 0.3),
}


@pytest.mark.parametrize("layout", [sp.csr_array, sp.csc_array])
@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("entries", ENTRIES)
def test_a_gram_matrix_of_full_and_rare_columns(entries, weights, layout):
    dense, weights = PATTERN * ENTRIES[entries], WEIGHTS[weights]
    assert 0 < len(plan(PATTERN.sum(axis=0), len(PATTERN), is_single=False, crowding=1.0).dense) < 90
    expected = (dense.T * weights) @ dense
    assert_close(gram.gram(layout(dense), weights), expected, 1e-13)
    assert_close(gram.gram(layout(dense), weights, np.float32), expected, 1e-4)


def test_a_gram_matrix_of_rare_columns_stays_sparse():
    matrix = sp.eye_array(5000, format="csr") - sp.eye_array(5000, k=1, format="csr")
    assert (gram.gram(matrix, np.ones(5000)) != matrix.T @ matrix).nnz == 0


def test_rows_of_a_hessian_in_any_order():
    (A, b), x = regression(300, 80), cp.Variable(80)
    P, D, picks = A[:5, :5].T @ A[:5, :5], np.diff(np.eye(80), axis=0), [3, 3, 7, 9, 11]
    terms = cp.sum_squares(A @ x + x[0] - b) + cp.quad_form(x[picks], P) + 2 * cp.sum_squares(cp.diff(x))
    shifted, E = A + np.eye(80)[0], np.eye(80)[picks]
    expected = 2 * (shifted.T @ shifted + E.T @ P @ E + 2 * D.T @ D)
    rows = HessianRows(cache.fresh(cp.Problem(cp.Minimize(terms))).composite.f)
    for index in [7, 40], [0, 3, 79]:
        rows.add(np.array(index))
    known = np.array([0, 3, 7, 40, 79])
    assert rows.missing(np.array([3, 4, 40])).tolist() == [4]
    assert_close(rows.block(known), expected[np.ix_(known, known)], 1e-13)
    assert_close(rows @ np.bincount(known, b[:5], 80), expected[:, known] @ b[:5], 1e-13)


def pattern_of(edges, order=2500):
    links = sp.coo_array((np.ones(len(edges[0])), edges), (order, order))
    return SparsePlusLowRank(sp.csr_array(links + links.T + sp.eye_array(order)))


def test_only_a_random_pattern_is_expected_to_fill_in():
    nodes, rng = np.arange(2450), np.random.default_rng(0)
    grid = np.tile(nodes, 2), np.concatenate([nodes + 1, nodes + 50])
    tree = nodes, nodes // 3
    arrow = np.repeat(nodes, 5), np.tile(np.arange(2495, 2500), 2450)
    for edges in grid, tree, arrow:
        assert pattern_of(edges).fill_cost() <= 150**3
    assert pattern_of(tuple(rng.integers(0, 2500, (2, 25_000)))).fill_cost() >= 1000**3


def test_a_lasso_on_scattered_data_factorises_nothing_large(monkeypatch):
    rng, orders, splu = np.random.default_rng(0), [0], sparse_lu.splu
    monkeypatch.setattr(sparse_lu, "splu", lambda m, *a, **k: orders.append(m.shape[0]) or splu(m, *a, **k))
    A = sp.random_array((12_000, 12_000), density=1.5e-3, random_state=rng, format="csr")
    A.data -= 0.5
    b, x = A @ (rng.standard_normal(12_000) * (np.arange(12_000) < 1500)), cp.Variable(12_000)
    solve(cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 2 + 0.1 * cp.norm1(x))))
    slopes, is_active = A.T @ (b - A @ x.value), x.value != 0
    assert_close(slopes[is_active], 0.1 * np.sign(x.value[is_active]), 1e-6)
    assert np.abs(slopes).max() <= 0.1 + 1e-7
    assert max(orders) < 1000 < is_active.sum()


def test_a_step_is_not_refused_because_a_carried_image_flattered_the_old_point():
    problem, x = elastic_net(*regression())
    best = solve(problem)
    composite = cache.fresh(problem).composite
    f, h, start = composite.f, composite.h, x.value * 1.001
    point = f.at(start, 0.999 * f.at(start).image)
    steps, weights = ProximalNewton(f, h, Run(Settings())), metric(point, h)
    found = steps.improve(
        Request(point, ForwardBackward(point, h, steps.steps(weights)), weights, 1e-3, 1e-5, False)
    )
    assert composite.objective(found.point.x) - best < (composite.objective(start) - best) / 2


@pytest.mark.parametrize("weights", WEIGHTS)
def test_column_norms_of_long_sparse_columns(weights):
    dense = (PATTERN * ENTRIES["reals"])[:, PATTERN.mean(axis=0) > 0.2]
    dense[:, 3] = 0
    assert_close(column_squares(sp.csc_array(dense), WEIGHTS[weights]), WEIGHTS[weights] @ dense**2, 1e-13)


def test_a_few_full_rows_raise_the_cost_of_a_sparse_gram_matrix():
    columns, ones = np.arange(4000), np.ones(4000)
    even, crowded = (sp.csr_array((ones, (columns % rows, columns)), (2000, 4000)) for rows in (2000, 4))
    cheap, dear = (backend_of(each).gram_cost(2000, columns, False) for each in (even, crowded))
    assert dear > 10 * cheap

"""Large sparse products take a second core, which changes no answer and outlives no solve."""

import threading

import numpy as np
import pytest
import scipy.sparse as sp
from threadpoolctl import threadpool_info, threadpool_limits

from geopg_cvx.model import cores
from geopg_cvx.model.maps import sparse

from .helpers import assert_close, clarabel, elastic_net, solve


@pytest.fixture(autouse=True)
def _halve_every_matrix(monkeypatch):
    monkeypatch.setattr(sparse, "HALVED_SPARSE", 0)


def scattered(rows, columns, density, layout="csr"):
    return sp.random_array((rows, columns), density=density, format=layout, random_state=0)


@pytest.mark.parametrize("layout", ["csr", "csc"])
@pytest.mark.parametrize("shape", [(40, 70, 0.2), (1, 9, 0.5), (9, 1, 0.5), (5, 6, 0.0)])
def test_the_halves_give_the_products_of_the_whole(layout, shape):
    array, rng = scattered(*shape, layout), np.random.default_rng(0)
    backend, whole, x, y = sparse.Sparse(array), array.toarray(), rng.random(shape[1]), rng.random(shape[0])
    with cores.second_core():
        assert_close(backend @ x, whole @ x, 1e-14)
        assert_close(backend.adjoint(y), y @ whole, 1e-14)
        assert_close(backend.column_squares(y), y @ whole**2, 1e-14)


def test_the_helper_has_our_error_state_and_hands_its_errors_back():
    has_begun = threading.Event()

    def task(divisor):
        has_begun.wait(10) if divisor else has_begun.set()
        return np.float64(1) / divisor

    with cores.second_core(), np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        cores.on_both(task, 1.0, 0.0)


@pytest.mark.parametrize("threads", [1, 2])
def test_a_solve_borrows_a_core_only_if_blas_may_and_gives_it_back(threads, monkeypatch):
    A, counts, on_both = scattered(300, 400, 0.2), set(), cores.on_both
    b, before = np.random.default_rng(0).standard_normal(300), threading.active_count()

    def watched(*arguments):
        results = on_both(*arguments)
        counts.add(sum(each.name.startswith("geopg") for each in threading.enumerate()))
        return results

    monkeypatch.setattr(sparse, "on_both", watched)
    with threadpool_limits(threads):
        may_borrow = any(each["num_threads"] > 1 for each in threadpool_info() if each["user_api"] == "blas")
        value = solve(elastic_net(A, b)[0])
    assert max(counts) == may_borrow and threading.active_count() <= before
    assert value == pytest.approx(clarabel(elastic_net(A, b)[0]), rel=1e-7)

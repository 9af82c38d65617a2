"""`linear_map`: operators, memory maps and Dask arrays."""

import asyncio
import copy
import pickle
import tracemalloc
from functools import cache
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from geopg_cvx import analyze, linear_map
from geopg_cvx.model.maps import dask_blocks

from .helpers import assert_close, clarabel, elastic_net, logistic, regression, solve, solve_quietly, squares

A, B = regression(600, 15)
A = np.round(8 * A) * (np.abs(A) > 0.5)  # whole numbers, which every dtype holds exactly


def dask_array(matrix, chunks=(70, -1)):
    return pytest.importorskip("dask.array").from_array(matrix, chunks=chunks)


def memory_map(matrix, folder):
    np.save(folder / "A.npy", matrix)
    return np.load(folder / "A.npy", mmap_mode="r")


def counted(matrix, height=150):
    """A Dask array, and a list that grows by one with each pass over it."""
    passes = []

    def read(block, block_id=None):
        if block_id[0] == 0:
            passes.append(1)
        return block

    return dask_array(matrix, (height, -1)).map_blocks(read, meta=np.zeros((0, 0)), name="read"), passes


KINDS = {
    "array": lambda folder: A,
    "strided": lambda folder: np.repeat(A, 2, axis=1)[:, ::2],
    "float32": lambda folder: A.astype(np.float32),
    "int8": lambda folder: A.astype(np.int8),
    "sparse": lambda folder: sp.coo_matrix(A),
    "memory map": lambda folder: memory_map(A, folder),
    "operator": lambda folder: aslinearoperator(A),
    "pylops": lambda folder: pytest.importorskip("pylops").MatrixMult(A),
    "dask": lambda folder: dask_array(A),
    "dask, uneven blocks": lambda folder: dask_array(A, ((1, 0, 400, 199), -1)),
    "dask, sparse": lambda folder: dask_array(A).map_blocks(sp.csr_array, meta=np.zeros((0, 0))),
}


@cache
def in_memory(loss):
    problem, x = elastic_net(A, B, loss)
    return solve(problem), x.value


@pytest.mark.parametrize("loss", [squares, logistic])
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_map_gives_the_optimum_in_memory(kind, loss, tmp_path):
    (problem, x), (best, expected) = elastic_net(linear_map(KINDS[kind](tmp_path)), B, loss), in_memory(loss)
    assert solve(problem) == pytest.approx(best, rel=1e-8)
    assert problem.objective.value == pytest.approx(best, rel=1e-8)
    assert_close(x.value, expected, 1e-6)


MODELS = {
    "intercept": lambda M, x: (logistic(M @ x + cp.Variable(), B) + 0.05 * cp.norm1(x), []),
    "huber": lambda M, x: (cp.sum(cp.huber(M @ x - 100 * B, 0.1)), []),
    "poisson": lambda M, x: (cp.sum(cp.exp(M @ x)) - np.abs(B) @ (M @ x), []),
    "squared hinge": lambda M, x: (cp.sum_squares(cp.pos(1 - M @ x)), []),
    "quartic": lambda M, x: (cp.sum((M @ x - B) ** 4), []),
    "simplex": lambda M, x: (squares(M @ x, B), [x >= 0, cp.sum(x) == 1]),
    "general constraints": lambda M, x: (logistic(M @ x, B), [A[:3] @ x >= 1, cp.diff(x[:4]) == 0]),
    "zero weights": lambda M, x: ((np.arange(600) % 3) @ cp.square(M @ x - B), []),
    "some rows": lambda M, x: (squares((M @ x)[::2], B[::2]), []),
    "inner expression": lambda M, x: (squares(2 * (M @ cp.cumsum(x)) - 1, B), []),
    "matrix variable": lambda M, x: (cp.sum_squares(M @ cp.Variable((15, 2)) - np.c_[B, B**2]), []),
    "bare norm": lambda M, x: (cp.norm(M @ x - B), []),
    "in a constraint": lambda M, x: (cp.sum_squares(x - 1), [cp.norm(M @ x) <= 5]),
    "exact fit": lambda M, x: (squares(M @ x, A @ np.arange(15.0)), []),
}


@pytest.mark.parametrize("kind", ["operator", "memory map"])
@pytest.mark.parametrize("model", MODELS)
def test_a_map_works_inside_any_model(model, kind, tmp_path):
    def build(matrix):
        objective, constraints = MODELS[model](matrix, cp.Variable(15))
        return cp.Problem(cp.Minimize(objective), constraints)

    problem = build(linear_map(KINDS[kind](tmp_path)))
    assert solve(problem) == pytest.approx(solve(build(A)), rel=1e-8, abs=1e-12)
    assert problem.objective.value == pytest.approx(problem.value, rel=1e-8, abs=1e-12)


@pytest.mark.parametrize(
    "edit",
    [
        lambda M: M[:10],
        lambda M: np.c_[M, M[:, 0], 0 * M[:, 0]],
        lambda M: M * np.geomspace(1e-6, 1e6, 15),
        lambda M: M + 1e4,
    ],
    ids=["wide", "duplicate and zero columns", "scales", "nearly parallel"],
)
@pytest.mark.parametrize("loss", [squares, logistic])
def test_hard_data_in_row_blocks(edit, loss, tmp_path):
    matrix = edit(A)
    mapped, plain = (
        elastic_net(M, B[: len(matrix)], loss, 0)[0]
        for M in (linear_map(memory_map(matrix, tmp_path)), matrix)
    )
    assert solve(mapped) == pytest.approx(solve(plain), rel=1e-8)


@pytest.mark.slow
def test_statuses_in_row_blocks(tmp_path):
    x, y, M = cp.Variable(15), cp.Variable(), linear_map(memory_map(A, tmp_path))
    separable = cp.sum(cp.logistic(cp.multiply(np.sign(A @ np.linspace(1, np.pi, 15)), M @ x)))
    assert solve_quietly(cp.Problem(cp.Minimize(separable))) == cp.USER_LIMIT
    assert solve_quietly(cp.Problem(cp.Minimize(logistic(M @ x, B) + cp.exp(y)))) == cp.USER_LIMIT
    for loss in squares(M @ x, B), logistic(M @ x, B):
        assert solve_quietly(cp.Problem(cp.Minimize(loss + y)), warm_start=False) == cp.UNBOUNDED
        contradiction = [x[:2] + x[2:4] >= 1, cp.sum(x[:4]) <= 1]
        assert solve_quietly(cp.Problem(cp.Minimize(loss), contradiction)) == cp.INFEASIBLE


def test_duals_and_a_far_start_in_row_blocks(tmp_path):
    x = cp.Variable(15, value=np.full(15, 100.0))
    constraints = [x >= 0, cp.sum(x) == 0.2]
    solve(cp.Problem(cp.Minimize(logistic(linear_map(memory_map(A, tmp_path)) @ x, B)), constraints))
    ours = np.hstack([each.dual_value for each in constraints])
    clarabel(cp.Problem(cp.Minimize(logistic(A @ x, B)), constraints))
    assert_close(ours, np.hstack([each.dual_value for each in constraints]), 1e-5)


@pytest.mark.parametrize("kind", ["operator", "memory map"])
def test_analyze_and_the_textbook_method(kind, tmp_path):
    problem, _ = elastic_net(linear_map(KINDS[kind](tmp_path)), B)
    analysis, (lowest, *_, highest) = analyze(problem), np.linalg.eigvalsh(A.T @ A / len(B)) + 1e-2
    assert 0.99e-2 <= analysis.alpha <= lowest * (1 + 1e-9)
    assert analysis.beta is None or analysis.beta >= highest * (1 - 1e-9)
    assert solve(problem, textbook=True) == pytest.approx(in_memory(squares)[0], rel=1e-8)


@pytest.mark.parametrize("loss, most", [(squares, 4), (logistic, 25)])
def test_passes_over_tall_data(loss, most):
    array, passes = counted(A)
    solve(elastic_net(linear_map(array), B, loss)[0])
    assert 1 <= len(passes) <= most


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["array", "float32", "memory map"])
def test_the_matrix_is_not_copied(kind, rng, tmp_path):
    matrix = rng.standard_normal((60_000, 200), np.float32 if kind == "float32" else float)
    matrix = memory_map(matrix, tmp_path) if kind == "memory map" else matrix
    tracemalloc.start()
    try:
        solve(elastic_net(linear_map(matrix), matrix[:, :5].sum(axis=1))[0])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * matrix.size / 2


def test_deblurring_by_fft_has_the_known_answer(rng):
    response = 1 / (1 + 20 * np.add.outer(np.fft.fftfreq(64) ** 2, np.fft.fftfreq(64) ** 2))

    def blur(v):
        return np.fft.ifft2(response * np.fft.fft2(v.reshape(64, 64))).ravel()  # complex only by rounding

    image, x = np.maximum(rng.standard_normal(4096), 0), cp.Variable(4096, nonneg=True)
    operator = LinearOperator((4096, 4096), blur, blur, dtype=float)
    solve(cp.Problem(cp.Minimize(cp.sum_squares(linear_map(operator) @ x - blur(image).real))))
    assert_close(x.value, image, 1e-6)


def test_a_product_is_an_ordinary_affine_expression():
    x = cp.Variable(15, name="x")
    product = linear_map(aslinearoperator(A), name="design") @ x
    assert product.shape == (600,) and product.is_affine() and product.value is None
    assert "design" in str(product) and not cp.sqrt(cp.square(product)).is_dcp()
    assert not (linear_map(A) @ cp.abs(x)).is_dcp()
    x.value = np.arange(15.0)
    assert_close(product.value, A @ x.value, 1e-14)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda problem: pickle.loads(pickle.dumps(problem))])
def test_a_problem_with_a_map_can_be_copied(duplicate):
    problem, _ = elastic_net(linear_map(A.astype(np.float32)), B)
    assert solve(duplicate(problem)) == pytest.approx(in_memory(squares)[0], rel=1e-8)


@pytest.mark.filterwarnings("ignore:.*backend")
@pytest.mark.parametrize("solver", [None, "CLARABEL", "SCS", "OSQP"])
def test_a_native_solver_says_what_is_needed(solver):
    with pytest.raises(cp.SolverError, match='method="geopg"'):
        elastic_net(linear_map(aslinearoperator(A)), B)[0].solve(solver=solver)


def operator(matvec=A.dot, rmatvec=A.T.dot):
    return SimpleNamespace(shape=A.shape, matvec=matvec, rmatvec=rmatvec)


def with_nan():
    matrix = A.copy()
    matrix[100, 3] = np.nan
    return matrix


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: operator(rmatvec=lambda y: 1.001 * A.T @ y), "adjoint test"),
        (lambda: LinearOperator(A.shape, A.dot), "no adjoint"),
        (lambda: SimpleNamespace(shape=A.shape, matvec=A.dot), "no adjoint"),
        (lambda: operator(matvec=A[1:].dot), "599 entries, not 600"),
        (lambda: operator(matvec=(A * 1j).dot), "dtype is not complex"),
        (lambda: aslinearoperator(with_nan()), "NaN"),
        (with_nan, "NaN"),
        (lambda: with_nan().astype(np.float32), "NaN"),
        (lambda: dask_array(with_nan()), "NaN.*rows 70 to 139"),
        (lambda: dask_array(A).map_blocks(lambda block: block[1:], dtype=float), "has shape"),
        (lambda: dask_array(A).map_blocks(lambda block: block[:, 1:], dtype=float), "has shape"),
        (lambda: dask_array(A)[dask_array(B, 70) > 0], "compute_chunk_sizes"),
        (lambda: dask_array(A, (70, 5)), "rechunk"),
        (lambda: A[0], "two-dimensional"),
        (lambda: A[:0].astype(np.float32), "at least one row"),
        (lambda: dask_array(A * 1j), "real ones in Dask"),
    ],
)
def test_a_bad_map_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        solve(elastic_net(linear_map(make()), B)[0])


def test_a_product_of_the_wrong_shape():
    with pytest.raises(ValueError, match=r"\(600, 15\).*\(14,\)"):
        linear_map(A) @ cp.Variable(14)


def test_an_operator_may_reuse_its_buffers():
    buffer = np.zeros(600)
    problem, _ = elastic_net(linear_map(operator(matvec=lambda x: np.dot(A, x, out=buffer))), B, logistic)
    assert solve(problem) == pytest.approx(in_memory(logistic)[0], rel=1e-8)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    quiet = {
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", **quiet) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture
def on_disk(tmp_path):
    array = pytest.importorskip("dask.array")
    array.to_npy_stack(tmp_path, dask_array(A, (150, -1)))
    return array.from_npy_stack(tmp_path)


def tasks_run(client):
    return list(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


@pytest.mark.slow
@pytest.mark.parametrize("loss", [squares, logistic])
def test_on_a_cluster(client, on_disk, loss):
    before = sum(tasks_run(client))
    assert solve(elastic_net(linear_map(on_disk), B, loss)[0]) == pytest.approx(in_memory(loss)[0], rel=1e-8)
    assert sum(tasks_run(client)) > before


@pytest.mark.slow
def test_a_worker_restarted_mid_solve_changes_nothing(client, on_disk):
    (calm, expected), (disturbed, x) = (elastic_net(linear_map(on_disk.persist()), B, logistic) for _ in "ab")
    solve(calm)
    workers = set(client.nthreads())

    def restart(state):
        if state.k == 1:
            client.restart_workers([min(workers)])

    solve(disturbed, callback=restart)
    assert set(client.nthreads()) != workers
    assert (x.value == expected.value).all()


@pytest.mark.slow
def test_all_workers_may_be_lost_with_the_rows_numbers(client):
    matrix, targets = regression(2400, 5)
    mapped = linear_map(dask_array(matrix, (150, -1)))  # enough blocks for a start from a sample
    (calm, expected), (disturbed, x) = (elastic_net(mapped, targets, logistic) for _ in "ab")
    solve(calm)
    workers = set(client.nthreads())
    solve(disturbed, callback=lambda state: state.k == 1 and not client.restart_workers(list(workers)))
    assert not set(client.nthreads()) & workers
    assert (x.value == expected.value).all()


@pytest.mark.slow
def test_the_rows_numbers_are_sent_once_and_then_released(client, on_disk, monkeypatch):
    sent, pack, held = [], dask_blocks._Deferred.packed, set(client.futures)
    monkeypatch.setattr(dask_blocks._Deferred, "packed", lambda task: sent.append(task) or pack(task))
    solve(elastic_net(linear_map(on_disk), B, logistic)[0])
    assert len(sent) == on_disk.npartitions
    client.sync(asyncio.sleep, 0)  # the client lets go of futures on its own thread
    assert set(client.futures) <= held

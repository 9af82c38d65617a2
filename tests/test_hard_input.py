"""Degenerate and awkward input is solved, or met by an error that names the cause.

Faulty custom atoms are in test_custom_atoms.py.
"""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from .helpers import (
    assert_close,
    assert_matches_clarabel,
    clarabel,
    elastic_net,
    labels,
    logistic,
    regression,
    solve,
    squares,
)

A, B = regression()
WHOLE = np.round(3 * A)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
each_loss = pytest.mark.parametrize("loss", [squares, logistic])
each_mode = pytest.mark.parametrize("textbook", [False, True])

DEGENERATE = {
    "zero column": np.c_[A, np.zeros(40)],
    "constant columns": np.c_[A, np.ones(40), np.full(40, 7.0)],
    "duplicate columns": np.c_[A, A[:, :4]],
    "zero matrix": 0 * A,
    "empty sparse matrix": sp.csr_array(A.shape),
    "one row": A[:1],
    "one variable": A[:, :1],
    "one entry": A[:1, :1],
}


@each_loss
@each_mode
@pytest.mark.parametrize("ridge", [0, 1e-2])
@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate_matrices(name, ridge, textbook, loss):
    matrix = DEGENERATE[name]
    assert_matches_clarabel(elastic_net(matrix, B[: matrix.shape[0]], loss, ridge)[0], textbook=textbook)


@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate_matrices_without_a_penalty(name):
    matrix = DEGENERATE[name]
    assert_matches_clarabel(elastic_net(matrix, B[: matrix.shape[0]], ridge=0, l1=0)[0])


SPECIAL = {
    "zero penalty weights": lambda x, y: (squares(A @ x, B) + 0 * cp.norm(x) + np.arange(12) @ cp.abs(x), []),
    "zero sample weights": lambda x, y: ((np.arange(40) % 2) @ cp.logistic(A @ x) + cp.sum_squares(x), []),
    "zero loss weight": lambda x, y: (0 * squares(A @ x, B) + cp.norm1(x - 1), []),
    "all weights zero": lambda x, y: (0 * squares(A @ x, B), []),
    "zero optimal value": lambda x, y: (squares(A @ x, A @ np.arange(12)), []),
    "zero value at zero": lambda x, y: (cp.sum_squares(A @ x) + cp.norm1(x), []),
    "zero value of a norm": lambda x, y: (cp.norm(A @ x - A @ np.arange(12)), []),
    "zero value of a quartic": lambda x, y: (cp.sum((x - 1) ** 4), []),
    "zero value of a hinge": lambda x, y: (cp.sum_squares(cp.pos(1 - A[:5] @ x)), []),
    "zero value by cancellation": lambda x, y: (cp.sum_squares(x) - 2 * cp.sum(x) + 12, []),
    "constant objective": lambda x, y: (3, [x >= 1, cp.sum(x) == 20]),
    "constant objective behind a map": lambda x, y: (0, [A[:5] @ x == 1, x >= -1]),
    "no variables": lambda x, y: (3, []),
    "variable only in a bound": lambda x, y: (squares(A @ x, B), [y >= 2]),
    "variable only in a row": lambda x, y: (squares(A @ x, B), [cp.sum(x) + y == 20, y <= 1]),
    "variable only behind a map": lambda x, y: (squares(A @ x, B), [x <= y, y <= 0.1]),
}


@each_mode
@pytest.mark.parametrize("name", SPECIAL)
def test_special_objectives(name, textbook):
    objective, constraints = SPECIAL[name](cp.Variable(12), cp.Variable())
    assert_matches_clarabel(cp.Problem(cp.Minimize(objective), constraints), textbook=textbook)


@each_mode
def test_a_start_at_the_optimum(textbook):
    problem, x = elastic_net(A, B, ridge=0, l1=0)
    x.value = expected = np.linalg.lstsq(A, B)[0]
    solve(problem, textbook=textbook)
    assert problem.solver_stats.num_iters <= 3
    assert_close(x.value, expected, 1e-12)


@each_loss
@pytest.mark.parametrize("form", [np.asarray, sp.csc_array])
@pytest.mark.parametrize("l1", [0, 0.05])
def test_column_scales_that_span_1e12(loss, form, l1):
    scales, x = np.geomspace(1e-6, 1e6, 12), cp.Variable(12)
    value = solve(cp.Problem(cp.Minimize(loss(form(A * scales) @ x, B) + l1 * scales @ cp.abs(x))))
    plain, expected = elastic_net(A, B, loss, 0, l1)
    assert value == pytest.approx(clarabel(plain), rel=1e-8)
    assert_close(x.value * scales, expected.value, 1e-5)


@each_mode
@pytest.mark.parametrize("cause", ["start", "offset", "rows"])
def test_logistic_margins_of_1e4(cause, textbook):
    x = cp.Variable(12, value=np.full(12, 1e4 if cause == "start" else 0.0))
    far = np.arange(40) < 6
    matrix = A * np.where(far & (cause == "rows"), 1e4, 1)[:, None]
    offset = 1e4 * far * np.resize([1, -1], 40) * labels(B) * (cause == "offset")
    problem = cp.Problem(cp.Minimize(logistic(matrix @ x + offset, B) + 0.01 * cp.sum_squares(x)))
    if textbook and cause == "rows":
        assert solve(problem, textbook=True, tol=1e-6) == pytest.approx(clarabel(problem), rel=1e-6)
    else:
        assert_matches_clarabel(problem, textbook=textbook)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def with_repeated_entries(matrix):
    single = sp.csr_array(matrix)
    return sp.csr_array(
        (np.repeat(single.data / 2, 2), np.repeat(single.indices, 2), 2 * single.indptr), matrix.shape
    )


ARRAY_FORMS = {
    "int8": lambda a: a.astype(np.int8),
    "int64": lambda a: a.astype(np.int64),
    "float32": lambda a: a.astype(np.float32),
    "read-only": read_only,
    "Fortran": np.asfortranarray,
    "strided": lambda a: np.repeat(a, 2, axis=0)[::2],
    "reversed": lambda a: a[::-1].copy()[::-1],
}
SPARSE_FORMS = {
    name: getattr(sp, name)
    for layout in ("bsr", "coo", "csc", "csr", "dia", "dok", "lil")
    for name in (f"{layout}_array", f"{layout}_matrix")
} | {"repeated entries": with_repeated_entries, "sparse int8": lambda a: sp.csr_array(a.astype(np.int8))}


def assert_same_answer(data, clean, loss=squares):
    (problem, x), (plain, expected) = elastic_net(*data, loss), elastic_net(*clean, loss)
    assert solve(problem) == pytest.approx(solve(plain), rel=1e-10)
    assert_close(x.value, expected.value, 1e-7)


@each_loss
@pytest.mark.parametrize("rows", [40, 2400])
@pytest.mark.parametrize("name", ARRAY_FORMS)
def test_every_form_of_array(name, rows, loss):
    clean = [np.round(3 * each) for each in regression(rows)]
    assert_same_answer(map(ARRAY_FORMS[name], clean), clean, loss)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_boolean_arrays(form):
    assert_same_answer((form(A > 0), B > 0), (1.0 * (A > 0), 1.0 * (B > 0)))


@pytest.mark.filterwarnings("ignore:Constructing a DIA matrix")
@pytest.mark.parametrize("rows", [40, 2400])
@pytest.mark.parametrize("name", SPARSE_FORMS)
def test_every_sparse_format(name, rows):
    matrix, targets = regression(rows)
    matrix = np.round(5 * matrix)
    assert_same_answer((SPARSE_FORMS[name](matrix), targets), (matrix, targets))


def test_pandas_columns():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame(WHOLE, index=np.arange(40)[::-1]).astype({0: int, 1: "float32"}).assign(y=B)
    assert_same_answer((frame.drop(columns="y").to_numpy(), frame["y"].to_numpy()), (WHOLE, B))
    assert_same_answer((frame.drop(columns="y").values, frame["y"].values), (WHOLE, B), logistic)


@each_loss
@each_mode
@pytest.mark.parametrize("alpha", [0.5, 1e3, 1e12])
def test_an_alpha_that_is_too_large_gives_no_wrong_answer(alpha, textbook, loss):
    problem, _ = elastic_net(A * np.geomspace(1, 0.02, 12), B, loss, ridge=0, l1=1e-3)
    try:
        value = solve(problem, alpha=alpha, textbook=textbook)
    except ValueError as error:
        assert "alpha" in str(error) and "too large" in str(error)
    else:
        assert value == pytest.approx(clarabel(problem), rel=1e-8)


@each_loss
@each_mode
@pytest.mark.parametrize("beta", [1e-6, 0.05])
def test_a_beta_that_is_too_small_is_named(beta, textbook, loss):
    with pytest.raises(ValueError, match="beta=.* is too small"):
        solve(elastic_net(A, B, loss)[0], beta=beta, textbook=textbook)


@each_mode
@pytest.mark.parametrize("start", [-5.0, 0.0, 1e3, 1e200])
@pytest.mark.parametrize(
    "model",
    [
        lambda x: (-cp.sum(cp.log(x)), []),
        lambda x: (-cp.sum(cp.entr(x)), [cp.sum(x) == 1]),
        lambda x: (-cp.sum(cp.log(1 + A @ x)), []),
        lambda x: (cp.sum(cp.exp(A @ x)), []),
        lambda x: (0, [x >= 1, x <= 2]),
    ],
    ids=["log", "entropy", "log of a map", "overflow", "box"],
)
def test_a_warm_start_outside_the_domain(model, start, textbook):
    x = cp.Variable(12, value=np.full(12, start))
    term, constraints = model(x)
    assert_matches_clarabel(cp.Problem(cp.Minimize(squares(A @ x, B) + term), constraints), textbook=textbook)

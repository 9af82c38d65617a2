"""Weighted Gram matrices, and what they cost."""

from typing import Any

import numpy as np

from ..engine.protocols import Vector
from . import matrices as mx
from .matrices import Matrix

SPARSE_PAIR_COST = 10.0  # of one multiply-add in a product of two sparse matrices
CHUNK = 500_000  # entries; large enough for BLAS to run at full speed


def dense_gram_cost(rows: float, columns: float, is_single: bool) -> float:
    return (mx.BLAS3_COST * rows * columns**2 / 2 + 10 * rows * columns) * (0.5 if is_single else 1)


def sparse_gram_cost(pairs: float, entries: float) -> float:
    """`pairs` is the sum over the rows of their squared number of entries."""
    return SPARSE_PAIR_COST * (pairs + 4 * entries) + 100 * mx.CALL_COST


def gram(matrix: Matrix, weights: Vector, dtype: Any = float) -> Matrix:
    """Aᵀ·diag(weights)·A for weights ≥ 0. It is sparse only if A is, and that is the faster way."""
    is_dense = isinstance(matrix, np.ndarray)
    if is_dense and matrix.size <= 20_000:
        return (matrix.T * weights) @ matrix
    matrix = matrix if is_dense else matrix.tocsr()
    dtype = dtype if matrix.dtype == float else matrix.dtype
    if len(used := np.flatnonzero(weights)) < len(weights) / 2:
        matrix, weights = matrix[used], weights[used]
    rows, columns = matrix.shape
    if not is_dense:
        counts = np.diff(matrix.indptr).astype(float)
        if sparse_gram_cost(counts @ counts, matrix.nnz) < dense_gram_cost(
            rows, columns, dtype == np.float32
        ):
            return matrix.T.tocsr() @ mx.scale_rows(matrix, weights)
    if rows == 0:
        return np.zeros((columns, columns))
    largest = weights.max()
    if is_dense and weights.min() == largest and matrix.dtype == dtype:
        return np.multiply(matrix.T @ matrix, largest, dtype=float)
    if not is_dense and weights.min() == largest and _has_small_integers(matrix):
        dtype = np.float32  # exact, for counts and one-hot codes
    total, root = np.zeros((columns, columns)), np.sqrt(weights / largest).astype(dtype)
    if dtype == np.float32:
        root[root < 1e-8] = 0  # their squares would be denormal, and slow
    for chunk in mx.row_chunks(rows, columns, max(CHUNK, 2 * columns**2)):
        block = (
            np.multiply(matrix[chunk], root[chunk, None], dtype=dtype)
            if is_dense
            else _dense_rows(matrix, chunk, root)
        )
        total += block.T @ block
    total *= largest
    return total


def _has_small_integers(matrix: Matrix) -> bool:
    """Whether no sum of products over a chunk of rows can be rounded in float32."""
    rows = max(CHUNK // matrix.shape[1], 2 * matrix.shape[1])
    return bool(
        (matrix.data == np.rint(matrix.data)).all() and np.abs(matrix.data).max(initial=0) ** 2 * rows < 2**24
    )


def _dense_rows(matrix: Matrix, rows: slice, scale: Vector) -> Vector:
    """Some scaled rows of a CSR matrix, without the overhead of slicing it."""
    ends = matrix.indptr[rows.start : rows.stop + 1]
    entries = slice(ends[0], ends[-1])
    values = matrix.data[entries].astype(scale.dtype) * np.repeat(scale[rows], np.diff(ends))
    return type(matrix)(
        (values, matrix.indices[entries], ends - ends[0]), (len(ends) - 1, matrix.shape[1])
    ).toarray()


def cross(left: Matrix, weights: Vector, right: Matrix) -> Matrix:
    """leftᵀ·diag(weights)·right. The smaller one is scaled, and takes on the other's precision."""
    if mx.stored(left) < mx.stored(right):
        return cross(right, weights, left).T
    right = mx.scale_rows(right, weights)
    if left.dtype == float:
        return left.T @ right
    size = float(abs(right).max()) or 1.0
    return np.multiply(left.T @ (mx.to_dense(right) / size).astype(left.dtype), size, dtype=float)

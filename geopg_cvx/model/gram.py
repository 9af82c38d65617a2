"""Weighted Gram matrices, and a store of the columns that a working set has asked for."""

import numpy as np
import scipy.sparse as sp

from ..engine.protocols import Vector
from . import matrices as mx
from .matrices import Matrix

SPARSE_PAIR_COST = 16.0  # of one multiply-add in a product of two sparse matrices
CHUNK = 500_000  # entries; large enough for BLAS to run at full speed


def gram_cost(matrix: Matrix) -> float:
    rows, columns = matrix.shape
    dense = mx.BLAS3_COST * rows * columns**2 / 2 + 2 * rows * columns
    return dense if isinstance(matrix, np.ndarray) else min(dense, _sparse_gram_cost(matrix))


def _sparse_gram_cost(matrix: Matrix) -> float:
    return SPARSE_PAIR_COST * (matrix.nnz**2 / matrix.shape[0] + 2 * matrix.nnz) + 100 * mx.CALL_COST


def gram(matrix: Matrix, weights: Vector) -> Matrix:
    """Aᵀ·diag(weights)·A for weights ≥ 0. It is sparse only if A is, and that is the faster way."""
    dense = isinstance(matrix, np.ndarray)
    if dense and matrix.size <= 20_000:
        return (matrix.T * weights) @ matrix
    if not dense:
        matrix = matrix.tocsr()
    used = np.flatnonzero(weights)
    if len(used) < len(weights) / 2:
        matrix, weights = matrix[used], weights[used]
    if not dense and (len(used) == 0 or gram_cost(matrix) == _sparse_gram_cost(matrix)):
        return matrix.T.tocsr() @ mx.scale_rows(matrix, weights)
    if dense and len(used) and weights.min() == weights.max():
        return _times(matrix.T @ matrix, weights[0])
    rows, columns = matrix.shape
    total, root = np.zeros((columns, columns)), np.sqrt(weights)
    for chunk in mx.row_chunks(rows, columns, max(CHUNK, columns**2)):
        block = mx.to_dense(mx.scale_rows(matrix[chunk], root[chunk]))
        total += block.T @ block
    return total


def _times(matrix: Vector, factor: float) -> Vector:
    matrix *= factor
    return matrix


def cross(left: Matrix, weights: Vector, right: Matrix) -> Matrix:
    """leftᵀ·diag(weights)·right, scaling whichever is smaller."""
    if mx.stored(left) < mx.stored(right):
        return mx.scale_rows(left, weights).T @ right
    return left.T @ mx.scale_rows(right, weights)


class ColumnStore:
    """The columns of a large matrix that have been asked for so far, and their Gram matrix.

    Gathering from a row-major array reads all of it, so each column is gathered once and the Gram
    matrix grows by blocks.
    """

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix.tocsc() if sp.issparse(matrix) else matrix
        self._clear()

    def _clear(self) -> None:
        self._slot = np.full(self.matrix.shape[1], -1)
        self._order = np.zeros(0, np.intp)
        self._gathered = np.zeros((0, self.matrix.shape[0]))  # one row for each column
        self._filled = 0
        self._gram, self._weights = np.zeros((0, 0)), np.zeros(0)

    def worth_gathering(self, count: int) -> bool:
        return count <= self.matrix.shape[1] * (0.5 if isinstance(self.matrix, np.ndarray) else 0.9)

    def _slots(self, index: Vector) -> Vector:
        fresh = index[self._slot[index] < 0]
        if len(self._order) + len(fresh) > max(3 * len(index), 500):  # mostly leftovers by now
            self._clear()
            fresh = index
        self._slot[fresh] = len(self._order) + np.arange(len(fresh))
        self._order = np.concatenate([self._order, fresh])
        return self._slot[index]

    def _stored(self) -> Vector:
        """The transpose of all the dense columns asked for."""
        done, count, (rows, columns) = self._filled, len(self._order), self.matrix.shape
        if count > len(self._gathered):
            grown = np.empty((min(max(4 * count, 256), max(count, columns * 5 // 8)), rows))
            grown[:done] = self._gathered[:done]
            self._gathered = grown
        if done < count and self.matrix.flags.f_contiguous:
            self._gathered[done:count] = self.matrix.T[self._order[done:]]
        elif done < count:
            for chunk in mx.row_chunks(rows, count - done, 32_000):
                self._gathered[done:count, chunk] = self.matrix[chunk].take(self._order[done:], axis=1).T
        self._filled = count
        return self._gathered[:count]

    def columns(self, index: Vector) -> Matrix:
        if not isinstance(self.matrix, np.ndarray):
            return self.matrix[:, index]
        slots = self._slots(index)
        return self._stored()[slots].T

    def times(self, index: Vector, values: Vector) -> Vector:
        """matrix[:, index] @ values."""
        if isinstance(self.matrix, np.ndarray) and self._filled and self._slot[index].min(initial=0) >= 0:
            slots = self._slot[index]
            if slots.max(initial=0) < self._filled:
                return np.bincount(slots, values, self._filled) @ self._gathered[: self._filled]
        return self.matrix @ np.bincount(index, values, self.matrix.shape[1])

    def _matches(self, weights: Vector) -> bool:
        return mx.is_close(self._weights * weights.max(), weights)

    def missing(self, index: Vector, weights: Vector) -> int:
        """How many of these columns the Gram matrix still lacks."""
        slots = self._slot[index]
        return int(((slots < 0) | (slots >= len(self._gram))).sum()) if self._matches(weights) else len(index)

    def gram(self, index: Vector, weights: Vector) -> Vector:
        """The Gram matrix of these columns, for weights that do not change, up to a factor, between calls."""
        if self.missing(index, weights):
            if not self._matches(weights):
                self._gram, self._weights = np.zeros((0, 0)), weights / weights.max()
            if self.worth_gathering(len(index)):
                self._slots(index)
                self._weights = weights / weights.max()
                self._grow()
            else:
                self._clear()
                self._slots(np.arange(self.matrix.shape[1]))
                self._weights = weights / weights.max()
                self._gram = mx.to_dense(gram(self.matrix, self._weights))
        slots = self._slot[index]
        return _times(self._gram.take(slots, axis=0).take(slots, axis=1), weights.max())

    def _grow(self) -> None:
        done, count = len(self._gram), len(self._order)
        if isinstance(self.matrix, np.ndarray):
            old, new = self._stored()[:done].T, self._stored()[done:].T
        else:
            old, new = self.matrix[:, self._order[:done]], self.matrix[:, self._order[done:]]
        grown = np.empty((count, count))
        grown[:done, :done] = self._gram
        grown[done:, done:] = mx.to_dense(gram(new, self._weights))
        uniform = self._weights.min() == 1
        grown[:done, done:] = mx.to_dense(old.T @ new if uniform else cross(old, self._weights, new))
        grown[done:, :done] = grown[:done, done:].T
        self._gram = grown

"""The back ends of NumPy arrays, in either memory order. Large ones are read by chunks, to avoid copies."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...engine.protocols import Vector
from ...tuning.machine import CHUNK, SINGLE_FLOOR, SMALL
from .. import costs
from .backend import Task, Triplets, row_chunks
from .stored import Stored, gram_chunks, weight_roots


class Dense(Stored):
    is_dense = True

    def __init__(self, array: Any) -> None:
        self.array, self.shape, self.entries, self.cost = array, array.shape, array.size, float(array.size)

    def adjoint(self, y: Vector) -> Vector:
        return y @ self.array

    def times_block(self, block: Vector) -> Vector:
        return _product(self.array, block)

    def adjoint_block(self, block: Vector) -> Vector:
        return _product(self.array.T, block)

    def column_squares_block(self, weights: Vector) -> Vector:
        sums = (np.square(self.array[rows]).T @ weights[rows] for rows in row_chunks(*self.shape))
        return sum(sums, np.zeros((self.shape[1], weights.shape[1])))

    def row_squares_block(self, weights: Vector) -> Vector:
        return np.vstack([np.square(self.array[rows]) @ weights for rows in row_chunks(*self.shape)])

    def block_cost(self, vectors: int) -> float:
        return costs.dense_block_product(self.cost, vectors)

    def column_squares(self, weights: Vector) -> Vector:
        array = self.array
        if len(weights) and weights.min() == weights.max():
            return weights[0] * np.einsum("ij,ij->j", array, array).astype(float)
        if array.size <= CHUNK:
            return weights @ np.square(array)
        largest = weights.max()
        shares = weights / largest
        if array.dtype != float:
            shares = np.where(weights > SINGLE_FLOOR * largest, shares, 0).astype(array.dtype)
        if array.flags.f_contiguous:
            parts = [shares @ np.square(array[:, chunk]) for chunk in row_chunks(*array.T.shape)]
            return largest * np.concatenate(parts, dtype=float)
        sums = (shares[chunk] @ np.square(array[chunk]) for chunk in row_chunks(*array.shape))
        return largest * sum(sums, np.zeros(array.shape[1]))

    def combine_rows(self, mixer: sp.csc_array, used: Vector) -> Vector:
        array = self.array
        if array.flags.c_contiguous:  # SciPy copies any other
            return (mixer @ array)[:, used]
        return np.hstack([mixer @ array[:, used[chunk]] for chunk in row_chunks(len(used), len(array))])

    def map_rows(self, task: Task) -> list[Any]:
        return [task(self.array[rows]) for rows in row_chunks(*self.shape) or [slice(None)]]

    def picks_entries(self) -> bool:
        array = self.array  # the first row settles most cases
        return bool(np.count_nonzero(array[0]) <= 1 and np.count_nonzero(array, axis=1).max() <= 1)

    def triplets(self) -> Triplets:
        row, column = np.nonzero(self.array)
        return row, column, self.array[row, column]

    def to_dense(self) -> Vector:
        return self.array

    def take_rows(self, rows: Vector) -> Vector:
        return self.array[rows]

    def gather(self, columns: Vector, into: Vector) -> None:
        """Write these columns into the rows of another array."""
        array = self.array
        for chunk in [slice(None)] if array.flags.f_contiguous else row_chunks(len(array), len(columns)):
            into[:, chunk] = array[chunk].T[columns]

    def submatrix(self, index: Vector) -> Vector:
        return self.array[np.ix_(index, index)]

    def entrywise(self, act: Callable[[Vector, Vector], Vector], by: Vector) -> Vector:
        return act(self.array, by[:, None])

    def row_counts(self, columns: Vector) -> Vector:
        return np.full(self.shape[0], len(columns))

    def gram(self, weights: Vector, dtype: Any = float) -> Vector:
        if self.entries <= SMALL:
            return (self.array.T * weights) @ self.array
        return super().gram(weights, dtype)

    def _gram(self, weights: Vector, dtype: Any) -> Vector:
        array, (rows, columns) = self.array, self.shape
        if rows == 0:
            return np.zeros((columns, columns))
        largest = weights.max()
        if weights.min() == largest and array.dtype == dtype:
            return np.multiply(array.T @ array, largest, dtype=float)
        total, roots = np.zeros((columns, columns)), weight_roots(weights, dtype)
        for chunk in gram_chunks(rows, columns):
            block = np.multiply(array[chunk], roots[chunk, None], dtype=dtype)
            total += block.T @ block
        total *= largest
        return total

    def gram_cost(self, rows: int, columns: Vector, is_single: bool) -> float:
        return costs.dense_gram(rows, len(columns), is_single)


class Single(Dense):
    """A float32 copy that also multiplies in float32. It may serve a Hessian, but never a gradient."""

    def __matmul__(self, x: Vector) -> Vector:
        return _single_product(self.array, x)

    def adjoint(self, y: Vector) -> Vector:
        return _single_product(self.array.T, y)

    def times_block(self, block: Vector) -> Vector:
        return self @ block

    def adjoint_block(self, block: Vector) -> Vector:
        return self.adjoint(block)


def _product(array: Vector, v: Vector) -> Vector:
    """For a block, in its own memory order, which saves the caller a copy."""
    return array @ v if v.flags.c_contiguous else (v.T @ array.T).T


def _single_product(array: Vector, v: Vector) -> Vector:
    size = np.abs(v).max() or 1.0  # keeps v inside the range of float32
    v = v / size
    v[np.abs(v) < SINGLE_FLOOR] = 0
    return np.multiply(_product(array, v.astype(np.float32)), size, dtype=float)

"""A complex matrix as a real map of pairs: each entry's real part, and then its imaginary part."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...engine.protocols import Vector
from ...tuning.machine import SMALL
from .backend import Backend, Matrix, row_chunks
from .dense import Dense


def in_parts(v: Vector) -> Vector:
    return np.array(v, complex).view(float)


def from_parts(pairs: Vector) -> Vector:
    return np.ascontiguousarray(pairs).view(complex)


def real_form(matrix: Matrix) -> Matrix:
    """An operator is taken to act on pairs already."""
    if isinstance(matrix, Backend):
        return matrix
    if sp.issparse(matrix):
        formed = sp.csr_array(sp.kron(matrix.real, np.eye(2)) + sp.kron(matrix.imag, [[0, -1], [1, 0]]))
        formed.eliminate_zeros()
        return formed
    return _formed(matrix) if matrix.size <= SMALL else ComplexDense(matrix)


def _formed(array: Vector) -> Vector:
    formed = np.empty((2 * len(array), array.shape[1]), complex)
    np.conjugate(array, out=formed[::2])
    np.multiply(formed[::2], 1j, out=formed[1::2])
    return formed.view(float)


class ComplexDense(Dense):
    """Products and columns come from the array where it is. Only a use of all entries forms the real one.

    That takes twice the memory, and twice the time to read.
    """

    def __init__(self, data: Vector) -> None:
        self._data, self.shape = data, (2 * len(data), 2 * data.shape[1])
        self.entries, self.cost = 4 * data.size, 2.0 * data.size

    @cached_property
    def array(self) -> Vector:
        return _formed(self._data)

    @property
    def handle(self) -> Matrix:
        return self

    def __matmul__(self, x: Vector) -> Vector:
        return (self._data @ from_parts(x)).view(float)

    def adjoint(self, y: Vector) -> Vector:
        return (from_parts(y).conj() @ self._data).conj().view(float)

    def column_squares(self, weights: Vector) -> Vector:
        return _column_squares(self._data, weights)

    def row_squares(self, weights: Vector) -> Vector:
        return _column_squares(self._data.T, weights)

    def gather(self, columns: Vector, into: Vector) -> None:
        into[:] = self.take_columns(columns).T

    def take_columns(self, columns: Vector) -> Vector:
        turned = self._data.take(columns // 2, axis=1) * np.where(columns % 2, 1j, 1)
        return np.ascontiguousarray(turned.T).view(float).T

    def picks_entries(self) -> bool:
        return False

    def gram(self, weights: Vector, dtype: Any = float) -> Vector:
        return Dense(self.array).gram(weights, dtype)


def _column_squares(array: Vector, weights: Vector) -> Vector:
    total, pairs = np.zeros((2, 2 * array.shape[1])), weights.reshape(-1, 2)
    for rows in row_chunks(*array.shape):
        total += pairs[rows].T @ np.square(np.ascontiguousarray(array[rows]).view(float))
    return total[0] + total[1].reshape(-1, 2)[:, ::-1].ravel()

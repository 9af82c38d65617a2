"""A complex matrix as a real map of pairs: each entry's real part, and then its imaginary part."""

import numpy as np
import scipy.sparse as sp

from ...engine.protocols import Vector
from ...tuning.machine import MAX_FORMED
from .backend import Backend, Matrix, row_chunks
from .operators import Operator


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
    return _formed(matrix) if 4 * matrix.size <= MAX_FORMED else ComplexDense(matrix)


def _formed(array: Vector) -> Vector:
    formed = np.empty((2 * len(array), array.shape[1]), complex)
    np.conjugate(array, out=formed[::2])
    np.multiply(formed[::2], 1j, out=formed[1::2])
    return formed.view(float)


class ComplexDense(Operator):
    """The array stays where it is. Its real form would take twice the memory, and twice the time to read."""

    def __init__(self, array: Vector) -> None:
        self._array, self.shape, self.cost = array, (2 * len(array), 2 * array.shape[1]), 2.0 * array.size

    def __matmul__(self, x: Vector) -> Vector:
        return (self._array @ from_parts(x)).view(float)

    def adjoint(self, y: Vector) -> Vector:
        return (from_parts(y).conj() @ self._array).conj().view(float)

    def column_squares(self, weights: Vector) -> Vector:
        return _column_squares(self._array, weights)

    def row_squares(self, weights: Vector) -> Vector:
        return _column_squares(self._array.T, weights)

    def combine_columns(self, mixer: sp.csr_array, used: Vector) -> Vector:
        columns, places = np.unique(used // 2, return_inverse=True)
        return _formed(self._array[:, columns])[:, 2 * places + used % 2] @ mixer[used]


def _column_squares(array: Vector, weights: Vector) -> Vector:
    total, pairs = np.zeros((array.shape[1], 2)), weights.reshape(-1, 2)
    for rows in row_chunks(*array.shape):
        total += (
            np.square(array[rows].real).T @ pairs[rows] + np.square(array[rows].imag).T @ pairs[rows, ::-1]
        )
    return total.ravel()

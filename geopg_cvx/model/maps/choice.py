"""Which back end a matrix gets, and how a new one is stored. All else asks the back end."""

import numpy as np
import scipy.sparse as sp

from ...engine.protocols import Vector
from ...tuning.machine import DENSE_RATIO, SMALL
from .backend import Backend, Matrix
from .dense import Dense
from .sparse import Sparse


def backend_of(matrix: Matrix | Backend) -> Backend:
    """It copies nothing. An operator is its own back end."""
    if isinstance(matrix, np.ndarray):
        return Dense(matrix)
    return matrix if isinstance(matrix, Backend) else Sparse(matrix)


def from_triplets(row: Vector, column: Vector, value: Vector, shape: tuple[int, int]) -> Matrix:
    """The matrix with these entries, repeats added: dense if it is small or well filled."""
    size = shape[0] * shape[1]
    if size <= SMALL or size <= DENSE_RATIO * len(value):
        return np.bincount(row * shape[1] + column, value, size).astype(float).reshape(shape)
    if (np.diff(row * shape[1] + column) > 0).all():  # in the order of CSR already
        kind = np.int32 if max(*shape, len(value)) <= np.iinfo(np.int32).max else np.int64
        ends = np.concatenate([[0], np.bincount(row, minlength=shape[0]).cumsum()], dtype=kind)
        matrix = sp.csr_array((value.astype(float), column.astype(kind), ends), shape)
    else:
        matrix = sp.csr_array((value, (row, column)), shape)
    matrix.eliminate_zeros()
    return matrix

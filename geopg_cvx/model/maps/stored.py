"""What the dense and the sparse back end share: an array in memory, and the first steps of a Gram matrix."""

from abc import abstractmethod
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...engine.protocols import Vector
from ...tuning.machine import GRAM_CHUNK, GRAM_CHUNK_HEIGHT, SINGLE_ROOT_FLOOR, WEIGHTED_ROWS
from .backend import Backend, Matrix, row_chunks


class Stored(Backend):
    @abstractmethod
    def __init__(self, array: Matrix) -> None: ...

    def __matmul__(self, x: Vector) -> Vector:
        return self.array @ x

    times_block = __matmul__

    def adjoint_block(self, block: Vector) -> Vector:
        return self.array.T @ block

    def row_squares(self, weights: Vector) -> Vector:
        return type(self)(self.array.T).column_squares(weights)

    def combine_columns(self, mixer: sp.csr_array, used: Vector) -> Matrix:
        return self.take_columns(used) @ mixer[used]

    def take_columns(self, columns: Vector) -> Matrix:
        return self.array[:, columns]

    def gram(self, weights: Vector, dtype: Any = float) -> Matrix:
        dtype = dtype if self.array.dtype == float else self.array.dtype
        if np.count_nonzero(weights > 0) >= WEIGHTED_ROWS * len(weights):
            return self._gram(weights, dtype)
        used = np.flatnonzero(weights)
        return type(self)(self.array[used])._gram(weights[used], dtype)

    @abstractmethod
    def _gram(self, weights: Vector, dtype: Any) -> Matrix: ...


def weight_roots(weights: Vector, dtype: Any) -> Vector:
    """The square roots of the weights, as shares of the largest."""
    roots = np.sqrt(weights / weights.max()).astype(dtype)
    if dtype == np.float32:
        roots[roots < SINGLE_ROOT_FLOOR] = 0
    return roots


def gram_chunks(rows: int, columns: int) -> list[slice]:
    return row_chunks(rows, columns, max(GRAM_CHUNK, GRAM_CHUNK_HEIGHT * columns**2))

"""The back ends' methods as functions of a bare matrix, for code that uses it once. None changes it."""

import numpy as np
import scipy.sparse as sp

from ...engine.protocols import Vector
from ...tuning.machine import SAME_WEIGHTS
from .backend import Matrix, Triplets, row_chunks
from .choice import backend_of, from_triplets

__all__ = ["Matrix", "from_triplets", "row_chunks"]


def cost(matrix: Matrix) -> float:
    return backend_of(matrix).cost


def column_squares(matrix: Matrix, weights: Vector) -> Vector:
    return backend_of(matrix).column_squares(weights)


def triplets(matrix: Matrix) -> Triplets:
    return backend_of(matrix).triplets()


def to_dense(matrix: Matrix) -> Vector:
    return backend_of(matrix).to_dense()


def scale_rows(matrix: Matrix, by: Vector) -> Matrix:
    return backend_of(matrix).entrywise(np.multiply, by)


def scale_columns(matrix: Matrix, by: Vector) -> Matrix:
    return scale_rows(matrix.T, by).T


def spread(block: Vector, places: Vector, size: int, axis: int) -> Vector:
    """The block with its rows (or columns) added into their places. Place `size` is dropped."""
    if len(places) == size and (places == np.arange(size)).all():
        return block
    counts = np.bincount(places, minlength=size + 1)[:size]
    if counts.max() > 1:
        adder = sp.csc_array(
            (np.ones(len(places)), places, np.arange(len(places) + 1)), (size + 1, len(places))
        )
        return (adder @ block)[:size] if axis == 0 else (block @ adder.T)[:, :size]
    source = np.zeros(size + 1, np.intp)
    source[places] = np.arange(len(places))
    placed = block.take(source[:size], axis)
    placed.swapaxes(0, axis)[counts == 0] = 0
    return placed


def is_close(a: Vector, b: Vector) -> bool:
    """Whether two vectors of weights agree up to rounding."""
    return len(a) == len(b) and bool((np.abs(a - b) <= SAME_WEIGHTS * b).all())

"""Adding up the blocks of a Hessian in their places."""

from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp

from ...engine.protocols import Vector
from ...tuning.linear_algebra import THIN_BLOCK
from ..maps import matrices as mx
from .congruence import Block


def dense_sum(diagonal: Vector, blocks: Iterable[Block]) -> Vector:
    size, total = len(diagonal), None
    for rows, columns, block in blocks:
        if block.ndim == 1:
            diagonal = diagonal + np.bincount(rows, block, size + 1)[:-1]
        elif total is not None and block.shape[0] * block.shape[1] * THIN_BLOCK < size**2:
            places = np.ix_(rows[rows < size], columns[columns < size])
            np.add.at(total, places, mx.to_dense(block)[np.ix_(rows < size, columns < size)])
        else:
            if sp.issparse(block) and max(block.shape) > size:  # drop the other columns while it is sparse
                block = block[rows < size][:, columns < size]
                rows, columns = rows[rows < size], columns[columns < size]
            placed = mx.spread(mx.spread(mx.to_dense(block), rows, size, 0), columns, size, 1)
            total = np.ascontiguousarray(placed, dtype=float) if total is None else total + placed
    total = np.zeros((size, size)) if total is None else total
    total.flat[:: size + 1] += diagonal
    return total


def sparse_sum(diagonal: Vector, blocks: list[Block]) -> sp.csr_array:
    size = len(diagonal)
    entries = [(np.arange(size), np.arange(size), diagonal)]
    for rows, columns, block in blocks:
        if block.ndim == 1:
            entries.append((rows, columns, block))
        else:
            row, column, value = mx.triplets(block)
            entries.append((rows[row], columns[column], value))
    row, column, value = map(np.concatenate, zip(*entries))
    kept = (row < size) & (column < size) & ((value != 0) | (row == column))
    return sp.csr_array((value[kept], (row[kept], column[kept])), (size, size))

"""A quasi-definite system that falls into small blocks without its few long rows, as a factor model's does.

The long rows are a dense border. BLAS forms their Schur complement several times faster than QDLDL can.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ...engine.protocols import Vector
from ...model import costs
from ...tuning import linear_algebra as tuning
from ...tuning.machine import CALL_COST, DENSE_ROW_ENTRIES, SPARSE_COST
from .cholesky import cholesky
from .quasi_definite import Pattern, QuasiDefinite, SolvePair, SparseLDL


def _is_long(pattern: Pattern) -> Vector:
    return np.diff(pattern.matrix.indptr) > DENSE_ROW_ENTRIES


def _blocks_of(matrix: sp.csr_array) -> Vector:
    """A label for each column. Those that share a row have the same."""
    reads = abs(matrix)
    return connected_components(reads.T @ reads, directed=False)[1]


class Bordered(QuasiDefinite):
    def __init__(self, pattern: Pattern) -> None:
        self._is_long = _is_long(pattern)
        short, self._border = pattern.matrix[~self._is_long], pattern.matrix[self._is_long].T.toarray("C")
        self._inner, labels = SparseLDL(Pattern(None, short, ())), _blocks_of(short)
        size, order = len(labels), np.argsort(labels, kind="stable")
        self._places = np.empty(size, np.intp)  # of each column in its block
        self._places[order] = np.arange(size) - np.searchsorted(labels[order], labels[order])
        members = sp.csr_array((np.ones(size), labels, np.arange(size + 1)))
        self._inverse = members @ members.T  # of the blocks, on their columns
        self._rows = np.repeat(np.arange(size), np.diff(self._inverse.indptr))

    @staticmethod
    def cost(pattern: Pattern) -> float:
        matrix, is_long = pattern.matrix, _is_long(pattern)
        count, size = int(is_long.sum()), matrix.shape[1]
        long_entries = int(np.diff(matrix.indptr)[is_long].sum())
        is_worth_it = (
            long_entries > tuning.LEAST_BORDER and count * size <= tuning.BORDER_RATIO * long_entries
        )
        if pattern.hessian is not None or pattern.tables or not is_worth_it or is_long.all():
            return math.inf
        lengths = np.bincount(_blocks_of(matrix[~is_long]))
        if lengths.max() > tuning.LARGEST_BLOCK:
            return math.inf
        inner = tuning.LDL_ENTRY * (sum(matrix.shape) + matrix.nnz - long_entries) * lengths.max()
        across = float(lengths @ lengths) * (count + SPARSE_COST) + 2 * costs.dense_gram(size, count, False)
        return inner + across + costs.cholesky(count) + tuning.SPARSE_CALLS * CALL_COST

    def factorise(self, diagonal: Vector, compliance: Vector, blocks: Sequence[Vector]) -> SolvePair:
        is_long, border, places, inverse = self._is_long, self._border, self._places, self._inverse
        inner, nothing = self._inner.factorise(diagonal, compliance[~is_long], ()), 0 * compliance[~is_long]
        # One solve gives a column of the inverse of every block.
        columns = np.array([inner(1.0 * (places == k), nothing)[0] for k in range(places.max() + 1)])
        inverse.data = columns[places[inverse.indices], self._rows]
        across = inverse @ border
        if (schur := cholesky(border.T @ across + np.diag(compliance[is_long]))) is None:
            raise np.linalg.LinAlgError("Rounding has spoilt the Schur complement.")

        def solve(top: Vector, bottom: Vector) -> tuple[Vector, Vector]:
            short, dy = bottom[~is_long], np.empty(len(bottom))
            dy[is_long] = of_border = schur(inner(top, short)[0] @ border - bottom[is_long])
            dv, dy[~is_long] = inner(top - border @ of_border, short)
            return dv, dy

        return solve

"""Solvers for [P + diag(D), Kᵀ; K, −Θ], factorised many times with new positive D and Θ.

Such a matrix has an LDLᵀ factorisation in any order of pivots, so the order is chosen once. Θ is a diagonal
plus blocks on some of the rows.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg.blas import dtrsv

from ...engine.protocols import Vector
from ...model import costs
from ...model.hessian.fill import multiply_adds
from ...model.maps import matrices as mx
from ...model.maps.choice import backend_of
from ...tuning import linear_algebra as tuning
from ...tuning.machine import CALL_COST, DENSE_RATIO

SolvePair = Callable[[Vector, Vector], tuple[Vector, Vector]]


class Pattern(NamedTuple):
    hessian: sp.csr_array | None  # P, without its diagonal
    matrix: sp.csr_array  # K
    tables: Sequence[Vector]  # for each size of block, a line with the rows of each


class QuasiDefinite(ABC):
    @abstractmethod
    def __init__(self, pattern: Pattern) -> None: ...

    @staticmethod
    @abstractmethod
    def cost(pattern: Pattern) -> float:
        """The operations in one factorisation, or inf where it does not apply."""

    @abstractmethod
    def factorise(self, diagonal: Vector, compliance: Vector, blocks: Sequence[Vector]) -> SolvePair:
        """It raises LinAlgError if rounding has spoilt a pivot."""


def _upper_triangle(pattern: Pattern) -> tuple[Vector, Vector, Vector]:
    """The diagonal, then the blocks, then all that never changes."""
    (height, size), hessian = pattern.matrix.shape, pattern.hessian
    entries = [(np.arange(size + height), np.arange(size + height), np.ones(size + height))]
    for table in pattern.tables:
        i, j = (size + table[:, index].ravel() for index in np.triu_indices(table.shape[1], 1))
        entries.append((np.minimum(i, j), np.maximum(i, j), np.ones(len(i))))
    row, column, value = mx.triplets(pattern.matrix)
    entries.append((column, size + row, value))
    if hessian is not None:
        row, column, value = mx.triplets(hessian)
        entries.append((row[row < column], column[row < column], value[row < column]))
    row, column, value = map(np.concatenate, zip(*entries))
    return row, column, value


class SparseLDL(QuasiDefinite):
    """QDLDL, which keeps its ordering and its elimination tree."""

    def __init__(self, pattern: Pattern) -> None:
        row, column, self._values = _upper_triangle(pattern)
        self._size, order = pattern.matrix.shape[1], sum(pattern.matrix.shape)
        self._upper = sp.csc_matrix((np.arange(len(row)), (row, column)), (order, order))
        self._places = self._upper.data
        self._factor: Any = None
        self._above = [np.triu_indices(table.shape[1], 1) for table in pattern.tables]
        self._tables = pattern.tables

    @staticmethod
    def cost(pattern: Pattern) -> float:
        order = sum(pattern.matrix.shape)
        entries = order + pattern.matrix.nnz + (0 if pattern.hessian is None else pattern.hessian.nnz / 2)
        blocks = sum(len(table) * float(table.shape[1]) ** 3 / 3 for table in pattern.tables)
        # Eliminating all rows first, or all columns, bounds the cost from above.
        by_rows, by_columns = np.diff(pattern.matrix.indptr), np.bincount(pattern.matrix.indices)
        bound = float(by_rows @ (1.0 * by_rows)) / 2 + pattern.matrix.shape[1] ** 3 / 6
        if pattern.hessian is None:
            bound = min(bound, float(by_columns @ (1.0 * by_columns)) / 2 + pattern.matrix.shape[0] ** 3 / 6)
        enough = tuning.WORTH_ESTIMATING * entries + tuning.ESTIMATING_COST
        if (
            bound > enough
            and entries + sum(table.size * table.shape[1] for table in pattern.tables) < tuning.MAX_ENTRIES
        ):
            row, column, _ = _upper_triangle(pattern)
            upper = sp.csr_array((np.ones(len(row), bool), (row, column)), (order, order))
            bound = min(bound, multiply_adds(upper + upper.T, max(enough, tuning.ROUGH_ENOUGH)))
        return tuning.LDL_ENTRY * entries + tuning.LDL_PAIR * max(bound, blocks)

    def factorise(self, diagonal: Vector, compliance: Vector, blocks: Sequence[Vector]) -> SolvePair:
        compliance = compliance.copy()
        for table, block in zip(self._tables, blocks):
            compliance[table] += block.diagonal(axis1=1, axis2=2)
        fresh = np.concatenate(
            [diagonal, -compliance, *(-b[:, i, j].ravel() for b, (i, j) in zip(blocks, self._above))]
        )
        self._values[: len(fresh)] = fresh
        self._upper.data = self._values[self._places]
        try:
            if self._factor is None:
                self._factor = qdldl.Solver(self._upper, upper=True)
            else:
                self._factor.update(self._upper, upper=True)
        except (RuntimeError, ValueError) as error:
            raise np.linalg.LinAlgError(str(error)) from None
        return self._solve

    def true_cost(self) -> float:
        """Known once it has factorised."""
        assert self._factor is not None
        counts = 1.0 * np.diff(self._factor.factors()[0].indptr)
        return tuning.LDL_ENTRY * len(self._values) + tuning.LDL_PAIR * float(counts @ counts) / 2

    def _solve(self, top: Vector, bottom: Vector) -> tuple[Vector, Vector]:
        assert self._factor is not None
        both = self._factor.solve(np.concatenate([top, bottom]))
        return both[: self._size], both[self._size :]


class _NormalEquations(QuasiDefinite):
    """Dense Cholesky on the smaller side, after the other has been eliminated."""

    def _keep(self, matrix: sp.sparray) -> None:
        is_full = math.prod(matrix.shape) <= DENSE_RATIO * matrix.nnz
        self._tall = backend_of(matrix.toarray() if is_full else sp.csr_array(matrix))

    @staticmethod
    def _cost(counts: Vector, order: int) -> float:
        """`counts` are the entries in each eliminated line."""
        if order**2 > tuning.MAX_ENTRIES or not (order and len(counts)):
            return math.inf
        by_pairs = costs.sparse_gram(len(counts), float(counts.sum()), costs.crowding_of(counts))
        return costs.cholesky(order) + min(costs.dense_gram(len(counts), order, False), by_pairs)

    def _gram(self, weights: Vector) -> Vector:
        """Its lower triangle is all that is read."""
        gram = self._tall.gram(weights)
        return np.diag(gram) if gram.ndim == 1 else mx.to_dense(gram)

    def _solver(self, kept: Vector, eliminated: Vector, rest: Vector | float = 0.0) -> SolvePair:
        """For [diag(kept) + rest, Aᵀ; A, −diag(eliminated)]."""
        tall, normal = self._tall, self._gram(1 / eliminated) + rest
        normal.flat[:: len(kept) + 1] += kept
        upper = np.linalg.cholesky(normal).T

        def solve(top: Vector, bottom: Vector) -> tuple[Vector, Vector]:
            first = dtrsv(upper, dtrsv(upper, top + tall.adjoint(bottom / eliminated), trans=1))
            return first, (tall @ first - bottom) / eliminated

        return solve


class OnColumns(_NormalEquations):
    def __init__(self, pattern: Pattern) -> None:
        self._keep(pattern.matrix)
        self._hessian = 0.0 if pattern.hessian is None else pattern.hessian.toarray()

    @staticmethod
    def cost(pattern: Pattern) -> float:
        matrix = pattern.matrix
        return math.inf if pattern.tables else OnColumns._cost(np.diff(matrix.indptr), matrix.shape[1])

    def factorise(self, diagonal: Vector, compliance: Vector, blocks: Sequence[Vector]) -> SolvePair:
        return self._solver(diagonal, compliance, self._hessian)


class OnPairs(OnColumns):
    """For short rows. The products within each are formed once, so that a Gram matrix is one product."""

    def __init__(self, pattern: Pattern) -> None:
        super().__init__(pattern)
        matrix = pattern.matrix.sorted_indices()
        size, counts = matrix.shape[1], np.diff(matrix.indptr)
        self._tall, self._tables = backend_of(matrix), []
        for count in np.unique(counts):  # rows of one length make a table
            rows = np.flatnonzero(counts == count)
            entries, (first, second) = matrix.indptr[rows, None] + np.arange(count), np.tril_indices(count)
            columns, values = matrix.indices[entries], matrix.data[entries]
            places = (columns * size).take(first, 1) + columns.take(second, 1)
            products = values.take(first, 1) * values.take(second, 1)
            ends = len(first) * np.arange(len(rows) + 1, dtype=places.dtype)
            self._tables.append(
                (rows, sp.csc_array((products.ravel(), places.ravel(), ends), (size**2, len(rows))))
            )

    @staticmethod
    def cost(pattern: Pattern) -> float:
        counts, size = np.diff(pattern.matrix.indptr), pattern.matrix.shape[1]
        pairs = float(counts @ (counts + 1.0)) / 2
        if pattern.tables or not 0 < pairs <= tuning.MAX_PAIRS or size**2 > pairs:
            return math.inf
        return (
            costs.cholesky(size)
            + tuning.STORED_PAIR * pairs
            + len(np.unique(counts)) * (size**2 + tuning.TABLE_CALLS * CALL_COST)
        )

    def _gram(self, weights: Vector) -> Vector:
        size = self._tall.shape[1]
        parts = (table @ weights[rows] for rows, table in self._tables)
        return sum(parts, np.zeros(size * size)).reshape(size, size)


class OnRows(_NormalEquations):
    def __init__(self, pattern: Pattern) -> None:
        self._keep(pattern.matrix.T)

    @staticmethod
    def cost(pattern: Pattern) -> float:
        matrix, applies = pattern.matrix, pattern.hessian is None and not pattern.tables
        return OnRows._cost(np.bincount(matrix.indices), matrix.shape[0]) if applies else math.inf

    def factorise(self, diagonal: Vector, compliance: Vector, blocks: Sequence[Vector]) -> SolvePair:
        solve = self._solver(compliance, diagonal)
        return partial(_turned, solve)


def _turned(solve: SolvePair, top: Vector, bottom: Vector) -> tuple[Vector, Vector]:
    dy, negated = solve(-bottom, top)
    return -negated, dy

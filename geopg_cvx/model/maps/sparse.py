"""The back end of SciPy's CSR and CSC arrays. Its other layouts and its counts are made once, on demand."""

from collections.abc import Callable
from copy import copy
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ...engine.protocols import Vector
from ...tuning.machine import GRAM_CHUNK, GRAM_CHUNK_HEIGHT, HALVED_SPARSE, LONG_COLUMN
from .. import costs
from ..cores import on_both
from .backend import Matrix, Task, Triplets
from .stored import Stored, gram_chunks, weight_roots

EXACT_IN_SINGLE = 2**24  # float32 holds every whole number up to this


class Sparse(Stored):
    def __init__(self, array: Matrix) -> None:
        self.array, self.shape, self.entries = array, array.shape, int(array.nnz)
        self.cost = costs.sparse_product(self.entries)
        self._parts: Parts | None = None

    @cached_property
    def _transpose(self) -> Matrix:
        """A view. SciPy takes longer to make it than to multiply by a small one."""
        return self.array.T

    @cached_property
    def _by_rows(self) -> Matrix:
        return self.array.tocsr()

    @cached_property
    def by_columns(self) -> Matrix:
        return self.array.tocsc()

    @cached_property
    def _row_counts(self) -> Vector:
        return _row_counts(self.array)

    @cached_property
    def _column_counts(self) -> Vector:
        return _row_counts(self._transpose)

    @cached_property
    def _crowding(self) -> float:
        """A few full rows, as common words give, hold most pairs of entries."""
        return costs.crowding_of(self._row_counts)

    @cached_property
    def _halves(self) -> "Halves":
        return Halves.of(self.array)

    def __matmul__(self, x: Vector) -> Vector:
        return self.array @ x if self.entries < HALVED_SPARSE else self._halves.times(x)

    def adjoint(self, y: Vector) -> Vector:
        return self._transpose @ y if self.entries < HALVED_SPARSE else self._halves.transposed().times(y)

    def column_squares(self, weights: Vector) -> Vector:
        array = self.array
        has_long_columns = array.format == "csc" and self.entries > LONG_COLUMN * self.shape[1]
        if has_long_columns and weights.min() == weights.max():
            columns = (array.data[start:end] for start, end in pairwise(array.indptr.tolist()))
            return weights[0] * np.array([np.einsum("i,i", column, column) for column in columns], float)
        if self.entries < HALVED_SPARSE:
            return weights @ _with_entries(array, array.data**2)
        return self._halves.transposed().times(weights, lambda half: _with_entries(half, half.data**2))

    def combine_rows(self, mixer: sp.csc_array, used: Vector) -> Vector:
        combined = mixer @ self.array
        return (combined if len(used) == self.shape[1] else combined[:, used]).toarray()

    def map_rows(self, task: Task) -> list[Any]:
        return [task(self.array)]

    def picks_entries(self) -> bool:
        return self.entries <= self.shape[0] and bool(self._row_counts.max(initial=0) <= 1)

    def column_counts(self) -> Vector:
        return self._column_counts

    def triplets(self) -> Triplets:
        array = self.array
        major = np.repeat(np.arange(len(array.indptr) - 1), np.diff(array.indptr))
        minor = array.indices.astype(np.intp)
        return (major, minor, array.data) if array.format == "csr" else (minor, major, array.data)

    def to_dense(self) -> Vector:
        return self.array.toarray()

    def take_rows(self, rows: Vector) -> Matrix:
        return self._by_rows[rows]  # so that a loop over all rows takes linear time

    def submatrix(self, index: Vector) -> Matrix:
        return self.array[index][:, index]

    def entrywise(self, act: Callable[[Vector, Vector], Vector], by: Vector) -> Matrix:
        array = self.array
        spread = np.repeat(by, np.diff(array.indptr)) if array.format == "csr" else by.take(array.indices)
        return _with_entries(array, act(array.data, spread))

    def entries_in(self, columns: Vector) -> float:
        """Counted for a large matrix, and taken in proportion for a small one."""
        if self.is_large and len(columns) < self.shape[1]:
            return float(self._column_counts[columns].sum())
        return self.entries * len(columns) / self.shape[1]

    def row_counts(self, columns: Vector) -> Vector:
        return self._row_counts * (self.entries_in(columns) / max(self.entries, 1))

    def gram_cost(self, rows: int, columns: Vector, is_single: bool) -> float:
        counts = self._column_counts[columns] * (rows / self.shape[0])
        return plan(counts, rows, is_single, self._crowding).cost

    def _gram(self, weights: Vector, dtype: Any) -> Matrix:
        """It is sparse only if no column is worth treating as dense."""
        array, rows = self.array, self.shape[0]
        is_even = rows > 0 and weights.min() == weights.max()
        if is_even and _has_small_integers(array):
            dtype = np.float32  # exact, for counts and one-hot codes
        full = plan(self._column_counts, rows, dtype == np.float32, self._crowding).dense
        if len(full) == 0:
            return array.T.tocsr() @ Sparse(array.tocsr()).entrywise(np.multiply, weights)
        self._parts = parts = self._parted(full, dtype)  # other weights may follow
        total = (parts if is_even else parts.with_rows_scaled(weight_roots(weights, dtype))).gram()
        total *= weights.max()
        return total

    def _parted(self, full: Vector, dtype: Any) -> "Parts":
        kept = self._parts
        if kept is not None and kept.dense.dtype == dtype and np.array_equal(kept.full, full):
            return kept
        return Parts.of(_with_entries(self.array, self.array.data.astype(dtype, copy=False)), full)


class Halves(NamedTuple):
    """Two views with about as many entries each: the rows of a CSR matrix, or the columns of a CSC one."""

    views: tuple[Matrix, Matrix]
    turned: tuple[Matrix, Matrix]  # their transposes

    @classmethod
    def of(cls, array: Matrix) -> "Halves":
        middle = int(np.searchsorted(array.indptr, array.nnz // 2))
        lines = slice(0, middle), slice(middle, len(array.indptr) - 1)
        pairs = [
            (_lines(array, lines[0], kind), _lines(array, lines[1], kind))
            for kind in (sp.csr_array, sp.csc_array)
        ]
        return cls(*(pairs if array.format == "csr" else pairs[::-1]))

    def transposed(self) -> "Halves":
        return Halves(self.turned, self.views)

    def times(self, x: Vector, changed: Callable[[Matrix], Matrix] = lambda half: half) -> Vector:
        first, second = self.views
        if first.format == "csr":
            return np.concatenate(on_both(lambda half: changed(half) @ x, first, second))
        left, right = np.split(x, [first.shape[1]])
        return np.add(*on_both(lambda pair: changed(pair[0]) @ pair[1], (first, left), (second, right)))


class Plan(NamedTuple):
    """How to form the Gram matrix of sparse data: its fullest columns are treated as dense."""

    dense: Vector
    cost: float


def plan(counts: Vector, rows: int, is_single: bool, crowding: float) -> Plan:
    """The cheapest of all splits. `counts` has each column's number of entries."""
    order = np.argsort(-counts, kind="stable")
    dense = np.arange(len(counts) + 1.0)
    rest = counts.sum() - np.concatenate([[0.0], np.cumsum(counts[order])])
    totals = costs.sparse_gram(rows, rest, crowding)
    totals += costs.dense_gram(rows, dense, is_single) + costs.mixed_product(rest, dense, is_single)
    totals[1:] += costs.densifying(rest[0] - rest[1:], len(counts))
    totals[1:-1] += costs.splitting_columns()
    best = int(totals.argmin())
    return Plan(np.sort(order[:best]), float(totals[best]))


class Parts(NamedTuple):
    """The columns `full`, which are made dense one chunk of rows at a time, and the rest. Both are CSR."""

    full: Vector
    rest: Vector
    dense: Matrix
    sparse: Matrix

    @classmethod
    def of(cls, array: Matrix, full: Vector) -> "Parts":
        rest = np.delete(np.arange(array.shape[1]), full)
        return cls(full, rest, (array[:, full] if len(rest) else array).tocsr(), array[:, rest].tocsr())

    def with_rows_scaled(self, scale: Vector) -> "Parts":
        dense, sparse = (Sparse(part).entrywise(np.multiply, scale) for part in (self.dense, self.sparse))
        return self._replace(dense=dense, sparse=sparse)

    def gram(self) -> Vector:
        full, rest, dense, sparse = self
        rows, columns = dense.shape[0], len(full) + len(rest)
        corner, side = np.zeros((len(full), len(full))), np.zeros((len(rest), len(full)))
        chunks = gram_chunks(rows, len(full))
        space = np.empty((min(chunks[0].stop, rows), len(full)), dense.dtype)  # fresh memory is slow to touch
        for chunk in chunks:
            block = _lines(dense, chunk).toarray(out=space[: rows - chunk.start])
            corner += block.T @ block
            if len(rest):
                side += _lines(sparse, chunk).T @ block
        total, sparse = (
            np.empty((columns, columns)),
            _with_entries(sparse, sparse.data.astype(float, copy=False)),
        )
        total[np.ix_(full, full)], total[np.ix_(rest, rest)] = corner, (sparse.T.tocsr() @ sparse).toarray()
        total[np.ix_(rest, full)], total[np.ix_(full, rest)] = side, side.T
        return total


def _has_small_integers(array: Matrix) -> bool:
    """Whether no sum of products over a chunk of rows can be rounded in float32."""
    small = array.data.astype(np.int8)
    rows = min(array.shape[0], max(GRAM_CHUNK, GRAM_CHUNK_HEIGHT * array.shape[1]))
    largest = max(int(small.max(initial=0)), -int(small.min(initial=0)))
    return largest**2 * rows < EXACT_IN_SINGLE and bool((small == array.data).all())


def _lines(array: Matrix, lines: slice, kind: Any = sp.csr_array) -> Matrix:
    """A view of some rows of a CSR matrix or columns of a CSC one. In the other kind it is transposed."""
    ends = array.indptr[lines.start : lines.stop + 1]
    entries, shape = slice(ends[0], ends[-1]), (len(ends) - 1, array.shape[array.format == "csr"])
    view = kind(shape if kind is sp.csr_array else shape[::-1])  # given the entries, it would copy them
    view.data, view.indices, view.indptr = array.data[entries], array.indices[entries], ends - ends[0]
    return view


def _with_entries(array: Matrix, entries: Vector) -> Matrix:
    twin = copy(array)  # SciPy's constructor would check the indices, and copy those of a view
    twin.data = entries
    return twin


def _row_counts(array: Matrix) -> Vector:
    if array.format == "csr":
        return np.diff(array.indptr)
    ones = _with_entries(array, np.ones(len(array.data), np.int32))  # bincount would widen every index first
    return ones @ np.ones(array.shape[1], np.int32)

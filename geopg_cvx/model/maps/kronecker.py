"""The back end of `A @ X` and `X @ A`: one matrix, the *core*, repeated for each column or row of X."""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ...engine.protocols import Vector
from ...tuning.machine import MAX_KRONECKER
from . import matrices as mx
from .backend import Backend, Matrix
from .choice import backend_of, from_triplets
from .operators import Operator
from .sparse import Sparse


class Kronecker(Operator):
    """vec(X) → vec(A @ X) for X with `copies` columns, or vec(X) → vec(X @ A.T) with `copies` rows."""

    def __init__(self, matrix: Matrix | Backend, copies: int, on_columns: bool) -> None:
        self._core, self.copies, self.on_columns = backend_of(matrix), copies, on_columns
        self.shape = (matrix.shape[0] * copies, matrix.shape[1] * copies)
        self.cost = self._core.block_cost(copies)

    @property
    def core(self) -> Backend:
        return self._core

    def by_copy(self, v: Vector) -> Vector:
        return v.reshape(self.copies, -1) if self.on_columns else v.reshape(-1, self.copies).T

    def _flat(self, table: Vector) -> Vector:
        return (table if self.on_columns else table.T).ravel()

    def _on_block(self, act: Callable[[Vector], Vector], v: Vector) -> Vector:
        return self._flat(act(self.by_copy(v).T).T)

    def __matmul__(self, x: Vector) -> Vector:
        return self._on_block(self._core.times_block, x)

    def adjoint(self, y: Vector) -> Vector:
        return self._on_block(self._core.adjoint_block, y)

    def column_squares(self, weights: Vector) -> Vector:
        if weights.min() < weights.max():
            return self._on_block(self._core.column_squares_block, weights)
        once = self._core.column_squares(np.full(self._core.shape[0], weights[0]))
        return self._flat(np.tile(once, (self.copies, 1)))

    def row_squares(self, weights: Vector) -> Vector:
        return self._on_block(self._core.row_squares_block, weights)

    def combine_rows(self, mixer: sp.csc_array, used: Vector) -> Vector:
        """The mixer's parts for the copies in use are stacked, so that one product serves all."""
        if self._core.is_operator:
            return super().combine_rows(mixer, used)
        (copy, column), (row, own, value), height = self._located(used), mx.triplets(mixer), mixer.shape[0]
        (copies, copy), (columns, column) = (np.unique(each, return_inverse=True) for each in (copy, column))
        of_copy, own = self._located(own, axis=0)
        is_used = np.isin(of_copy, copies)
        places = np.searchsorted(copies, of_copy[is_used]) * height + row[is_used], own[is_used]
        stacked = sp.csc_array((value[is_used], places), (len(copies) * height, self._core.shape[0]))
        return self._core.combine_rows(stacked, columns).reshape(len(copies), height, -1)[copy, :, column].T

    def _located(self, columns: Vector, axis: int = 1) -> tuple[Vector, Vector]:
        """Their copies, and their places in the core."""
        if self.on_columns:
            return np.divmod(columns, self._core.shape[axis])
        return np.divmod(columns, self.copies)[::-1]

    def core_columns(self, columns: Vector) -> Vector:
        return np.flatnonzero(np.bincount(self._located(columns)[1]))

    def with_core(self, core: Backend, held: Vector) -> tuple[Backend, Vector]:
        columns = self._flat(self.by_copy(np.arange(self.shape[1]))[:, held])
        return Kronecker(core, self.copies, self.on_columns), columns

    def with_rows(self, rows: Vector) -> tuple[Backend, Vector] | None:
        """As for a transpose, or a slice that takes the same from each copy."""
        if self._core.is_operator or not 0 < len(rows) <= self.shape[0] or len(rows) % self.copies:
            return None
        for on_columns in (True, False):
            layout = Kronecker(self._core, self.copies, on_columns)
            copy, own = self._located(layout.by_copy(rows), axis=0)
            if (np.arange(self.copies) == copy.T).all() and (own == own[0]).all():
                is_whole = np.array_equal(own[0], np.arange(self._core.shape[0]))
                core = self._core if is_whole else self._core.take_rows(own[0])
                columns = layout._flat(self.by_copy(np.arange(self.shape[1])))
                return Kronecker(core, self.copies, on_columns), columns
        return None

    def formed_if_small(self) -> Matrix:
        core = self._core
        if core.is_operator or core.entries * self.copies > MAX_KRONECKER:
            return self
        row, column, value = core.triplets()
        rows, columns = (self.by_copy(np.arange(size)) for size in self.shape)
        entries = rows[:, row].ravel(), columns[:, column].ravel(), np.tile(value, self.copies)
        formed = from_triplets(*entries, self.shape)
        return formed if backend_of(formed).is_dense else _Formed(formed, self.copies * core.shape[1] ** 2)


class _Formed(Sparse):
    """It remembers that its Gram matrix is block diagonal."""

    def __init__(self, array: Matrix, gram_entries: float = math.inf) -> None:
        super().__init__(array)
        self.gram_entries = gram_entries

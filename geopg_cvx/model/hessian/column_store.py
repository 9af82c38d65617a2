"""The columns of a large matrix that working sets have asked for, and their Gram matrix.

This is the only Gram matrix that is kept, and it grows by blocks as columns are admitted. Column j has the
slot `_slot[j]`, or −1, and `_order` lists the columns by slot. The Gram matrix covers the first slots, and
so do the gathered copies of dense columns.
"""

from abc import ABC, abstractmethod
from typing import Any, cast

import numpy as np

from ...engine.protocols import Vector
from ...tuning import machine
from .. import costs
from ..maps import matrices as mx
from ..maps.backend import Backend, Matrix
from ..maps.dense import Dense, Single
from ..maps.sparse import Sparse
from .gram import cross, gram


def store_for(backend: Backend, dtype: Any) -> "ColumnStore":
    return (
        _DenseColumns(backend, dtype) if isinstance(backend, Dense) else _SparseColumns(cast(Sparse, backend))
    )


class ColumnStore(ABC):
    def __init__(self, width: int, dtype: Any, whole_share: float) -> None:
        self._width, self._dtype, self._whole_share = width, dtype, whole_share
        self._clear()

    @abstractmethod
    def serves(self, dtype: Any) -> bool:
        """Whether it suits a Hessian in this precision."""

    @abstractmethod
    def covering(self, index: Vector, may_copy: bool = True) -> tuple[Backend, Vector]:
        """A matrix with these columns and perhaps a few more, and which columns it has."""

    @abstractmethod
    def product_cost(self, index: Vector) -> float: ...

    @abstractmethod
    def _split(self, slot: int) -> tuple[Matrix, Matrix]:
        """The admitted columns before this slot, and those from it on."""

    def _clear(self) -> None:
        self._slot, self._order, self._is_whole = np.full(self._width, -1), np.zeros(0, np.intp), False
        self._gram, self._weights = np.zeros((0, 0)), np.zeros(0)

    def _wants_all(self, count: int) -> bool:
        """Whether so many columns are better served by the whole matrix, with no gathering."""
        return count > self._width * self._whole_share

    def _admit(self, index: Vector) -> None:
        fresh = index[self._slot[index] < 0]
        if self._wants_all(len(index)):
            if not self._is_whole:
                self._clear()
                self._order = self._slot = np.arange(self._width)
                self._is_whole = True
        elif len(fresh):
            count = len(self._order) + len(fresh)
            if count > max(machine.STALE_RATIO * len(index), machine.STALE_COLUMNS) or self._wants_all(count):
                self._keep_only(index[self._slot[index] >= 0])
            self._slot[fresh] = len(self._order) + np.arange(len(fresh))
            self._order = np.concatenate([self._order, fresh])

    def _keep_only(self, index: Vector) -> None:
        """Drop the leftovers of earlier working sets."""
        slots = np.sort(self._slot[index])
        with_gram = slots[slots < len(self._gram)]
        self._gram = self._gram.take(with_gram, 0).take(with_gram, 1)
        self._order = self._order[slots]
        self._slot[:] = -1
        self._slot[self._order] = np.arange(len(slots))

    def gram_to_add(self, index: Vector, weights: Vector) -> tuple[int, int]:
        """The order of the kept Gram matrix now, and once it holds these columns."""
        slots = self._slot[index]
        done = len(self._gram) if mx.is_close(self._weights * weights.max(), weights) else 0
        is_known = (slots >= 0) & (slots < done)
        if is_known.all():
            return done, done
        if self._is_whole or self._wants_all(len(index)):
            return 0, self._width
        count = len(self._order) + int((slots < 0).sum())
        if count - done > machine.GRAM_SURPLUS * len(index):
            return int(is_known.sum()), len(index)
        return done, count

    def gram(self, index: Vector, weights: Vector) -> Vector:
        """The Gram matrix of these columns, for weights that stay the same, up to a factor, between calls."""
        done, wanted = self.gram_to_add(index, weights)
        if done < wanted:
            self._gram = self._gram if done else np.zeros((0, 0))
            self._admit(index)
            if len(self._order) - len(self._gram) > machine.GRAM_SURPLUS * len(index) and not self._is_whole:
                self._keep_only(index)
            self._weights = weights / weights.max()
            self._grow()
        slots = self._slot[index]
        block = self._gram.take(slots, axis=0).take(slots, axis=1)
        block *= weights.max()
        return block

    def _grow(self) -> None:
        old, new = self._split(len(self._gram))
        corner = mx.to_dense(gram(new, self._weights, self._dtype))
        if len(self._gram) == 0:
            self._gram = corner
            return
        side = mx.to_dense(old.T @ new if self._weights.min() == 1 else cross(old, self._weights, new))
        self._gram = np.block([[self._gram, side], [side.T, corner]])


class _SparseColumns(ColumnStore):
    """Columns are cheap to slice from one copy in CSC form. Sparse products gain nothing from float32."""

    def __init__(self, matrix: Sparse) -> None:
        self._matrix = matrix
        super().__init__(matrix.shape[1], float, machine.WHOLE_SHARE)

    def serves(self, dtype: Any) -> bool:
        return True

    def covering(self, index: Vector, may_copy: bool = True) -> tuple[Backend, Vector]:
        if len(index) == self._width or not may_copy:
            return self._matrix, np.arange(self._width)
        return Sparse(self._matrix.by_columns[:, index]), index

    def product_cost(self, index: Vector) -> float:
        return costs.gathered_sparse_product(self._matrix.entries_in(index))

    def _split(self, slot: int) -> tuple[Matrix, Matrix]:
        columns = self._matrix.by_columns
        new = self._matrix.array if self._is_whole else columns[:, self._order[slot:]]
        return columns[:, self._order[:slot]], new


class _DenseColumns(ColumnStore):
    """Gathering from a row-major array reads all of it, so each column is gathered once, in `dtype`."""

    _whole: Vector | None  # all columns, once products need them

    def __init__(self, matrix: Dense, dtype: Any) -> None:
        self._matrix, self._rows, (rows, width) = matrix, matrix.shape[0], matrix.shape
        self._whole_dtype = dtype if rows <= machine.VERY_TALL * width else float
        super().__init__(
            width, dtype, machine.WHOLE_SHARE_IN_PLACE if dtype is float else machine.WHOLE_SHARE
        )

    def serves(self, dtype: Any) -> bool:
        return dtype == self._dtype

    def covering(self, index: Vector, may_copy: bool = True) -> tuple[Backend, Vector]:
        if self._is_whole and may_copy and not self._wants_all(len(index)) and len(self._gram) == 0:
            self._clear()
        self._admit(index)
        if self._is_whole and may_copy and self._whole is None:
            self._whole = self._matrix.array.astype(self._whole_dtype, copy=False)
        if not may_copy or self._is_whole or len(index) > machine.WHOLE_SHARE * len(self._order):
            array, index = self._admitted().T, self._order
        else:
            array = self._admitted()[self._slot[index]].T
        return (Single if array.dtype == np.float32 else Dense)(array), index

    def product_cost(self, index: Vector) -> float:
        if self._wants_all(len(index)):
            return costs.gathered_dense_product(self._matrix.entries, self._whole_dtype is not float)
        return costs.gathered_dense_product(self._rows * len(index), self._dtype is not float)

    def _split(self, slot: int) -> tuple[Matrix, Matrix]:
        columns = self._admitted()
        return columns[:slot].T, columns[slot:].T

    def _clear(self) -> None:
        super()._clear()
        self._gathered, self._filled = np.zeros((0, self._rows), self._dtype), 0
        self._whole = None

    def _keep_only(self, index: Vector) -> None:
        slots = np.sort(self._slot[index])
        slots = slots[slots < self._filled]
        self._gathered, self._filled = self._gathered[slots], len(slots)
        super()._keep_only(index)

    def _admitted(self) -> Vector:
        """One row for each admitted column."""
        done, count = self._filled, len(self._order)
        if self._is_whole:
            return (self._matrix.array if self._whole is None else self._whole).T
        if done < count:
            if count > len(self._gathered):
                wanted = max(machine.STORE_GROWTH * count, machine.STORE_COLUMNS)
                room = min(wanted, max(count, int(machine.STORE_SHARE * self._width)))
                grown = np.empty((room, self._rows), self._dtype)
                grown[:done] = self._gathered[:done]
                self._gathered = grown
            self._matrix.gather(self._order[done:], self._gathered[done:count])
        self._filled = count
        return self._gathered[:count]

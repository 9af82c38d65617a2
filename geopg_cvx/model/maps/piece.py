"""One piece of a linear map: x → scale * (A @ x[columns]), with A behind a back end.

A piece never changes. Scaling it copies no matrix, and neither does any operation on a large one that can
be left as a product.
"""

import numpy as np
import scipy.sparse as sp

from ...engine.protocols import Vector
from ...tuning.machine import CANCELLED, MAX_FORMED, MAX_GROWTH, SMALL
from . import matrices as mx
from . import uniform
from .backend import Backend, Matrix, Triplets
from .choice import backend_of
from .identity import Identity
from .operators import Product


class Piece:
    """With no matrix it is a selection: scale * x[columns]. Columns may repeat."""

    __slots__ = ("backend", "columns", "is_selection", "scale", "_span")

    def __init__(self, matrix: Matrix | Backend | None, columns: Vector, scale: Vector) -> None:
        self.backend = Identity(len(columns)) if matrix is None else backend_of(matrix)
        self.columns, self.scale, self.is_selection = columns, scale, matrix is None
        self._span: slice | Vector | None = None

    @property
    def span(self) -> slice | Vector:
        if self._span is None:
            self._span = as_span(self.columns)
        return self._span

    def __matmul__(self, x: Vector) -> Vector:
        return self.scale * (self.backend @ x[self.span])

    def add_to(self, total: Vector, values: Vector) -> None:
        """Add a value for each of the columns in its place."""
        if isinstance(span := self.span, slice):
            total[span] += values
        else:
            total += np.bincount(span, values, len(total))

    @property
    def matrix(self) -> Matrix | None:
        """The bare matrix, or None for a selection."""
        return self.backend if self.backend.is_operator else self.backend.array

    def with_scale(self, scale: Vector) -> "Piece":
        return Piece(None if self.is_selection else self.backend, self.columns, scale)

    def with_columns(self, columns: Vector) -> "Piece":
        return Piece(None if self.is_selection else self.backend, columns, self.scale)

    def compact(self) -> "Piece":
        """A matrix keeps its very `columns`, by which `add` knows its twins."""
        if self.is_selection:
            return Piece(None, uniform.compact(self.columns), uniform.compact(self.scale))
        return self.with_scale(uniform.compact(self.scale))

    def triplets(self) -> Triplets:
        if self.is_selection:
            return np.arange(len(self.scale)), self.columns, self.scale
        row, column, value = self.backend.triplets()
        return row, self.columns[column], value * self.scale[row]

    def gathered(self, used: Vector) -> Vector:
        """Some of a stored matrix's own columns, scaled, one in each row of a new array."""
        block = backend_of(self.backend.take_columns(used)).to_dense().T
        block *= self.scale
        return block

    def take(self, rows: Vector) -> "Piece":
        backend, scale, count = self.backend, self.scale[rows], len(rows)
        if self.is_selection:
            return Piece(None, self.columns[rows], scale)
        if (alike := backend.with_rows(rows)) is not None:
            return Piece(alike[0], self.columns[alike[1]], scale)
        if backend.is_operator or (backend.is_large and count > MAX_GROWTH * len(self.scale)):
            picker = sp.csr_array((scale, rows, np.arange(count + 1)), (count, len(self.scale)))
            return Piece(Product(picker, backend), self.columns, np.ones(count))
        return Piece(backend.take_rows(rows), self.columns, scale)

    def keeping(self, is_kept: Vector) -> "Piece":
        """The piece with no part in the unmarked ones of its columns."""
        if self.is_selection:
            return self.with_scale(self.scale * is_kept)
        if self.backend.is_operator:
            mask = sp.diags_array(1.0 * is_kept, format="csr")
            return Piece(Product(self.backend, mask), self.columns, self.scale)
        return Piece(self.backend.take_columns(np.flatnonzero(is_kept)), self.columns[is_kept], self.scale)

    def after(self, left: Backend) -> "Piece":
        """The piece x → left @ self(x)."""
        scale, rows = self.scale, left.shape[0]
        if self.is_selection and scale.min() == scale.max():
            return Piece(left, self.columns, np.full(rows, scale[0]))
        if left.is_operator:
            inner = sp.diags_array(scale, format="csr")
            product = Product(left, inner if self.is_selection else Product(inner, self.backend))
        else:
            scaled = mx.scale_columns(left.array, scale)
            product = scaled if self.is_selection else _multiplied(backend_of(scaled), self.backend)
        return Piece(product, self.columns, np.ones(rows))

    def without_repeats(self) -> "Piece":
        """A piece that has a matrix, with each of its columns once. An operator stays as it is."""
        if self.backend.is_operator or (np.diff(self.columns) > 0).all():
            return self
        columns, slot = np.unique(self.columns, return_inverse=True)
        count = len(slot)
        if len(columns) == count:
            return self
        adder = sp.csr_array((np.ones(count), slot, np.arange(count + 1)), (count, len(columns)))
        return Piece(self.backend.array @ adder, columns, self.scale)


def as_span(index: Vector) -> slice | Vector:
    """A slice if the entries are consecutive: that gathers and scatters several times faster."""
    is_run = len(index) and index[-1] - index[0] == len(index) - 1 and (index[1:] > index[:-1]).all()
    return slice(int(index[0]), int(index[-1]) + 1) if is_run else index


def _multiplied(left: Backend, right: Backend) -> Matrix:
    """left @ right for a stored left, formed unless it would be far larger than its factors."""
    if right.is_operator:
        return right.adjoint(left.to_dense()[0])[None] if left.shape[0] == 1 else Product(left, right)
    entries, size = left.entries + right.entries, left.shape[0] * right.shape[1]
    if (left.is_dense or right.is_dense) and size > max(MAX_FORMED, MAX_GROWTH * entries):
        return Product(left, right)
    if left.is_dense and right.is_dense and entries <= SMALL:
        return without_rounding(left.array @ right.array, np.abs(left.array) @ np.abs(right.array))
    return left.array @ right.array


def without_rounding(total: Vector, size: Vector) -> Vector:
    """A sum, given the sum of its terms' magnitudes, with an exact zero wherever they cancel."""
    return np.where(np.abs(total) < CANCELLED * size, 0.0, total)

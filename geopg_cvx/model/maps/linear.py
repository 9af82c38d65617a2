"""Linear maps of the flat vector x, as sums of pieces that keep the user's matrices in place.

A map never changes, so what is computed from it can be kept in its workspace. It does not know the length
of x: the methods that need it take a `width`.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...engine.protocols import Vector
from ...tuning.machine import MAX_PIECES
from .. import costs
from ..workspace import Workspace
from . import matrices as mx
from . import uniform
from .backend import Matrix, Triplets
from .choice import backend_of
from .piece import Piece, without_rounding
from .repetition import Repetition

__all__ = ["LinearMap", "add", "stack", "without_rounding"]


class LinearMap:
    def __init__(self, rows: int, pieces: Sequence[Piece] = ()) -> None:
        self.rows, self.pieces = rows, tuple(pieces)

    @cached_property
    def workspace(self) -> Workspace:
        return Workspace()

    @classmethod
    def selecting(cls, columns: Vector, scale: Vector | None = None) -> "LinearMap":
        return cls(len(columns), [Piece(None, columns, np.ones(len(columns)) if scale is None else scale)])

    @classmethod
    def of(cls, matrix: Matrix, columns: Vector) -> "LinearMap":
        return cls(matrix.shape[0], [Piece(matrix, columns, np.ones(matrix.shape[0]))])

    @classmethod
    def from_triplets(cls, rows: int, row: Vector, column: Vector, value: Vector) -> "LinearMap":
        row, column, value = _repeats_added(row, column, value)
        if not (present := value != 0).all():
            row, column, value = row[present], column[present], value[present]
        if len(row) == 0:
            return cls(rows)
        if len(row) <= rows and np.bincount(row).max() == 1:
            columns, scale = np.full(rows, column[0]), np.zeros(rows)
            columns[row], scale[row] = column, value
            return cls.selecting(columns, scale)
        columns, local = _renumbered(column)
        return cls.of(mx.from_triplets(row, local, value, (rows, len(columns))), columns)

    # Products

    def __matmul__(self, x: Vector) -> Vector:
        total = None
        for piece in self.pieces:
            total = piece @ x if total is None else total + piece @ x
        return np.zeros(self.rows) if total is None else total

    def adjoint(self, y: Vector, width: int) -> Vector:
        total = np.zeros(width)
        for piece in self.pieces:
            piece.add_to(total, piece.backend.adjoint(piece.scale * y))
        return total

    def column_squares(self, weights: Vector, width: int) -> Vector:
        """Σᵢ weightsᵢ·Aᵢⱼ², exact unless pieces overlap or an operator has to be probed."""
        total = np.zeros(width)
        for piece in self.pieces:
            piece.add_to(total, piece.backend.column_squares(weights * piece.scale**2))
        return total

    def row_squares(self, weights: Vector) -> Vector:
        total = np.zeros(self.rows)
        for piece in self.pieces:
            total += piece.scale**2 * piece.backend.row_squares(weights[piece.span])
        return total

    # Structure

    @cached_property
    def cost(self) -> float:
        return sum(costs.piece_overhead(self.rows) + piece.backend.cost for piece in self.pieces)

    @property
    def selection(self) -> Piece | None:
        """The only piece, if each row picks one entry of x."""
        return self.pieces[0] if len(self.pieces) == 1 and self.pieces[0].is_selection else None

    @property
    def is_explicit(self) -> bool:
        return not any(piece.backend.is_operator for piece in self.pieces)

    @property
    def has_exact_squares(self) -> bool:
        """Whether no two pieces overlap, and none has to be probed."""
        counts = (np.count_nonzero(np.bincount(piece.columns)) for piece in self.pieces)
        return self.is_explicit and sum(counts) == len(self.support)

    @property
    def has_columns(self) -> bool:
        """Whether a product with a few entries of x costs less than one with all."""
        return not any(piece.backend.core.is_operator for piece in self.pieces)

    @cached_property
    def repeated(self) -> "tuple[LinearMap, Repetition] | None":
        """One copy and the layout of all, if it does the same to each column or row of a matrix variable."""
        found = Repetition.of(self.pieces)
        return found and (LinearMap(len(found.pieces[0].scale), found.pieces), found)

    @property
    def is_large(self) -> bool:
        return any(piece.backend.is_large for piece in self.pieces)

    @property
    def takes_passes(self) -> bool:
        return any(piece.backend.takes_passes for piece in self.pieces)

    @cached_property
    def support(self) -> Vector:
        """The entries of x that the map reads, sorted."""
        if len(self.pieces) == 1 and (np.diff(columns := self.pieces[0].columns) > 0).all():
            return columns
        read = (each[:1] if uniform.is_view(each := piece.columns) else each for piece in self.pieces)
        return _renumbered(np.concatenate([np.zeros(0, np.intp), *read]))[0]

    def triplets(self) -> Triplets:
        return _joined([piece.triplets() for piece in self.pieces])

    @cached_property
    def merged(self) -> "LinearMap":
        """The same map with its small pieces added up, and as a selection if it is one."""
        present = [piece for piece in self.pieces if piece.scale.any()]
        if self.selection is not None and present:
            return self
        apart = [piece for piece in present if piece.backend.is_large and not piece.backend.picks_entries()]
        small = [piece for piece in present if piece not in apart]
        large = [piece.without_repeats() for piece in apart]
        if not small or (len(small) == 1 and small[0].is_selection and small[0].scale.all()):
            return LinearMap(self.rows, [*large, *small])
        rest = LinearMap.from_triplets(self.rows, *_joined([piece.triplets() for piece in small]))
        return LinearMap(self.rows, [*large, *rest.pieces])

    def explicit(self, width: int) -> Matrix:
        """The map as one matrix. Operators cannot give it."""
        return mx.from_triplets(*self.triplets(), (self.rows, width))

    def columns(self, index: Vector) -> Matrix:
        """The columns of these sorted entries of x. They are sparse if all that holds them is."""
        only = self.pieces[0] if len(self.pieces) == 1 else None
        if only and only.backend.array is not None and np.array_equal(only.columns, index):
            return mx.scale_rows(only.matrix, only.scale)
        total: Matrix = sp.csr_array((self.rows, len(index)))
        for piece in self.pieces:
            columns = piece.columns
            places = np.searchsorted(index, columns).clip(max=len(index) - 1)
            if len(used := np.flatnonzero(index[places] == columns)) == 0:
                continue
            picker = sp.csr_array((np.ones(len(used)), (used, places[used])), (len(columns), len(index)))
            total = total + mx.scale_rows(piece.backend.combine_columns(picker, used), piece.scale)
        return total

    def gathered(self, index: Vector, width: int) -> Vector:
        """The columns of these entries of x, one in each row of a new array. The map must be explicit."""
        position, total = np.full(width, -1), None
        position[index] = order = np.arange(len(index))
        for piece in self.pieces:
            (used,) = ((places := position[piece.span]) >= 0).nonzero()
            if total is None and not piece.is_selection and np.array_equal(places[used], order):
                total = piece.gathered(used)
                continue
            total = np.zeros((len(index), self.rows)) if total is None else total
            if piece.is_selection:
                total[places[used], used] += piece.scale[used]
            elif len(used):
                total += mx.spread(piece.gathered(used), places[used], len(index), 0)
        return np.zeros((len(index), self.rows)) if total is None else total

    # Algebra

    def scaled(self, by: Any) -> "LinearMap":
        pieces = [piece.with_scale(uniform.times(piece.scale, by)) for piece in self.pieces]
        return LinearMap(self.rows, pieces)

    def take(self, rows: Vector) -> "LinearMap":
        """The map made of these rows."""
        if len(rows) == self.rows and (rows == np.arange(self.rows)).all():
            return self
        return LinearMap(len(rows), [piece.take(rows) for piece in self.pieces])

    def after(self, left: Matrix) -> "LinearMap":
        """The map x → left @ self(x)."""
        backend = backend_of(left)
        return LinearMap(left.shape[0], [piece.after(backend) for piece in self.pieces if self.rows])


def _renumbered(column: Vector) -> tuple[Vector, Vector]:
    """The columns in use, and each entry's place among them. Unless they are few, counting beats sorting."""
    if column.max(initial=0) > len(column):
        return np.unique(column, return_inverse=True)
    is_used = np.bincount(column) > 0
    return np.flatnonzero(is_used), (is_used.cumsum() - 1)[column]


def _repeats_added(row: Vector, column: Vector, value: Vector) -> Triplets:
    place = row * (column.max(initial=0) + 1) + column
    if (place[1:] > place[:-1]).all():
        return row, column, value
    order = np.argsort(place, kind="stable")
    place, value = place[order], value[order]
    first = np.flatnonzero(np.concatenate([[True], place[1:] != place[:-1]]))
    if len(first) < len(value):
        value = without_rounding(np.add.reduceat(value, first), np.add.reduceat(np.abs(value), first))
    return row[order[first]], column[order[first]], value


def add(maps: Sequence[LinearMap]) -> LinearMap:
    present = [each for each in maps if each.pieces]
    if len(present) <= 1:
        return (present or maps)[0]
    pieces: dict[tuple[int, int], Piece] = {}
    for piece in (piece for each in present for piece in each.pieces):
        twin = pieces.get(key := (id(piece.backend.handle), id(piece.columns)))
        if twin is not None:
            piece = twin.with_scale(without_rounding(twin.scale + piece.scale, np.abs(twin.scale)))
        pieces[key] = piece
    total = LinearMap(maps[0].rows, list(pieces.values()))
    return total.merged if len(total.pieces) > MAX_PIECES else total


def stack(maps: Sequence[LinearMap]) -> LinearMap:
    """The maps one below the other."""
    if len(maps) == 1:
        return maps[0]
    rows = sum(each.rows for each in maps)
    selections = [piece for each in maps if (piece := each.selection) is not None]
    if len(selections) == len(maps):
        columns, scales = [p.columns for p in selections], [p.scale for p in selections]
        return LinearMap.selecting(np.concatenate(columns), np.concatenate(scales))
    apart: list[Piece] = []
    entries, top = [], 0
    for each in maps:
        for piece in each.pieces:
            if piece.backend.is_operator:
                lower = sp.eye_array(rows, each.rows, k=-top, format="csr")
                apart += LinearMap(each.rows, [piece]).after(lower).pieces
            else:
                row, column, value = piece.triplets()
                entries.append((row + top, column, value))
        top += each.rows
    return LinearMap(rows, [*apart, *LinearMap.from_triplets(rows, *_joined(entries)).pieces])


def _joined(entries: Sequence[Triplets]) -> Triplets:
    if len(entries) == 1:
        return entries[0]
    if not entries:
        return np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0)
    row, column, value = map(np.concatenate, zip(*entries))
    return row, column, value

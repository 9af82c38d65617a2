"""All linear constraints of a model in one table, however many parts they were written in."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...engine.protocols import Vector
from ...model.maps.affine import Affine
from ...model.maps.linear import LinearMap
from ...model.maps.piece import Piece
from ...tuning.presolve import MAX_GAIN, MAX_READ
from ..parts import Part
from .model import Model, is_box

WHOLE = -1  # in `Rows.block`: the table has all entries of the row


class Rows:
    """lower ≤ A·x ≤ upper. A's entries are listed row by row, but for those of large matrices."""

    def __init__(self, model: Model) -> None:
        self.model, self.parts = model, [part for part in model.sets if is_linear(part)]
        sizes = [part.argument.size for part in self.parts]
        self.starts, self.count = np.cumsum([0, *sizes]), sum(sizes)
        self.owner = np.repeat(np.arange(len(sizes)), sizes)
        self.lower = joined([part.atom.lower for part in self.parts], float)
        self.upper = joined([part.atom.upper for part in self.parts], float)

        self.block = np.full(self.count, WHOLE)  # the part whose large matrices hold the rest of a row
        self.unread: dict[int, list[Piece]] = {}
        found = []
        for place, part in enumerate(self.parts):
            for piece in part.argument.map.pieces:
                if is_readable(piece):
                    row, column, value = piece.triplets()
                    found.append((row + self.starts[place], column, value))
                else:
                    self.unread.setdefault(place, []).append(piece)
                    self.block[self.span(place)] = place
        row, column, value = (joined([each[k] for each in found], (int, int, float)[k]) for k in range(3))
        matrix = sp.csr_array((value, (row, column)), (self.count, model.size))
        matrix.eliminate_zeros()
        self.first, self.length = matrix.indptr[:-1], np.diff(matrix.indptr)
        self.row, self.value = np.repeat(np.arange(self.count), self.length), matrix.data
        self.column = matrix.indices.astype(np.intp)
        self.is_bound = (self.length == 1) & (self.block == WHOLE)

    def span(self, place: int) -> slice:
        return slice(self.starts[place], self.starts[place + 1])

    def entries(self, rows: Vector) -> tuple[Vector, Vector]:
        """The entries of these rows, and for each the place of its row among them."""
        lengths = self.length[rows]
        local = np.repeat(np.arange(len(rows)), lengths)
        return np.arange(len(local)) + (self.first[rows] - np.cumsum(lengths) + lengths)[local], local

    def can_take(self, rows: Vector) -> bool:
        """Whether `take` needs no copy of a large matrix."""
        if (place := int(self.block[rows].max())) == WHOLE:
            return True
        return np.array_equal(rows, np.arange(self.count)[self.span(place)])

    def take(self, rows: Vector, without: Vector | None = None) -> Affine:
        """These rows of A·x, each without its entry in the column that `without` names for it."""
        entries, local = self.entries(rows)
        if without is not None:
            is_kept = self.column[entries] != without[local]
            entries, local = entries[is_kept], local[is_kept]
        listed = LinearMap.from_triplets(len(rows), local, self.column[entries], self.value[entries])
        pieces = [*self.unread.get(self.block[rows[0]], ()), *listed.pieces]
        return Affine(LinearMap(len(rows), pieces), np.zeros(len(rows)))

    def solved_for(self, entries: Vector, limits: Vector) -> Affine:
        """The value of each entry's variable at which its row meets the limit."""
        rest = self.take(self.row[entries], self.column[entries])
        return rest.shifted(-limits).times(-1 / self.value[entries])

    def is_pivot(self, entries: Vector) -> Vector:
        """Whether the entries are large enough in their rows to be divided by."""
        return MAX_GAIN * np.abs(self.value[entries]) >= self._largest[self.row[entries]]

    @cached_property
    def _largest(self) -> Vector:
        largest = np.zeros(self.count)
        np.maximum.at(largest, self.row, np.abs(self.value))
        for place, pieces in self.unread.items():
            own = largest[self.span(place)]
            np.maximum(
                own, np.sqrt(LinearMap(len(own), pieces).row_squares(np.ones(self.model.size))), out=own
            )
        return largest

    def products(self, x: Vector) -> tuple[Vector, Vector]:
        """A·x, and the size of the terms in each row."""
        terms = self.value * x[self.column]
        total, size = (np.bincount(self.row, each, self.count) + 0.0 for each in (terms, np.abs(terms)))
        for place, pieces in self.unread.items():
            large = LinearMap(self.parts[place].argument.size, pieces)
            total[self.span(place)] += large @ x
            size[self.span(place)] += np.sqrt(large.row_squares(x**2))
        return total, size

    def sources(self, rows: Vector) -> list[Any]:
        return [source for place in np.unique(self.owner[rows]) for source in self.parts[place].sources]

    # The entries of x

    def per_column(self, entries: Vector | slice) -> Vector:
        """How many of these entries, or of the marked ones, each column has."""
        return np.bincount(self.column[entries], minlength=self.model.size)

    @cached_property
    def others(self) -> list[Part]:
        """The parts that are not in the table."""
        return self.model.terms + [part for part in self.model.sets if not is_linear(part)]

    @cached_property
    def uses(self) -> Vector:
        """How often the other parts read each column. A matrix counts once."""
        columns = [read_columns(piece) for part in self.others for piece in part.argument.map.pieces]
        return np.bincount(joined(columns, int), minlength=self.model.size)

    @cached_property
    def is_in_unread(self) -> Vector:
        """Marks the columns in which the rows may have more entries than the table lists."""
        columns = [piece.columns for pieces in self.unread.values() for piece in pieces]
        return np.bincount(joined(columns, int), minlength=self.model.size) > 0

    @cached_property
    def is_pinned(self) -> Vector:
        """Marks the columns that a large matrix reads, or a map with an operator."""
        pinned = self.is_in_unread.copy()
        for part in self.others:
            for piece in (linear := part.argument.map).pieces:
                pinned[piece.columns] |= not (linear.is_explicit and is_readable(piece))
        return pinned


def is_linear(part: Part) -> bool:
    return is_box(part) and part.argument.map.is_explicit and not part.argument.offset.any()


def is_readable(piece: Piece) -> bool:
    backend = piece.backend
    return not backend.is_large or not (backend.is_operator or backend.is_dense or backend.entries > MAX_READ)


def read_columns(piece: Piece) -> Vector:
    return piece.columns[piece.scale != 0] if piece.is_selection else piece.columns


def joined(vectors: list[Vector], dtype: type) -> Vector:
    return np.concatenate([np.zeros(0, dtype), *vectors])


def groups(*keys: Vector) -> list[Vector]:
    """The places at which all keys agree, in their order."""
    order = np.lexsort(keys)
    ends = np.flatnonzero(np.diff(np.array(keys)[:, order]).any(axis=0)) + 1
    return np.split(order, ends) if len(order) else []

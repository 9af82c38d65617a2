"""A linear map on the columns of a working set. Nothing is gathered until it is needed.

Its vectors are *padded*: they have one more entry than the working set, a zero. A piece that holds other
columns too points those at it, so that it need not be copied.
"""

from functools import cached_property
from typing import Any

import numpy as np

from ...engine.protocols import Vector
from .. import costs
from ..maps.backend import Matrix
from ..maps.linear import LinearMap
from ..maps.piece import Piece
from .column_store import ColumnStore


class Restriction:
    def __init__(self, linear: LinearMap, position: Vector, size: int, dtype: Any) -> None:
        """`position` is each entry's place in the working set, or `size` if it has none."""
        self.map, self.position, self.size, self.dtype = linear, position, size, dtype
        found = (np.flatnonzero(position[piece.columns] < size) for piece in linear.pieces)
        # For each piece that is in use, which of its own columns are.
        self.chosen = {number: chosen for number, chosen in enumerate(found) if len(chosen)}

    def store(self, number: int) -> ColumnStore | None:
        """Where the columns of a large stored piece are kept."""
        backend = self.map.pieces[number].backend.core
        if not backend.is_large or backend.is_operator:
            return None
        return self.map.workspace.store(number, backend, self.dtype)

    def _piece(self, number: int, may_copy: bool = True) -> Piece:
        piece, chosen = self.map.pieces[number], self.chosen[number]
        if (store := self.store(number)) is not None:
            core, held = store.covering(piece.backend.core_columns(chosen), may_copy)
            backend, held = piece.backend.with_core(core, held)
            return Piece(backend, self.position[piece.columns[held]], piece.scale)
        if piece.backend.is_dense and len(chosen) < len(piece.columns):
            return Piece(
                piece.backend.take_columns(chosen), self.position[piece.columns[chosen]], piece.scale
            )
        return piece.with_columns(self.position[piece.columns])

    @cached_property
    def pieces(self) -> dict[int, Piece]:
        return {number: self._piece(number) for number in self.chosen}

    def times(self, padded: Vector, is_once: bool = False) -> Vector:
        """With `is_once`, columns are not copied for the sake of this product."""
        is_lazy = is_once and "pieces" not in self.__dict__
        total: Any = 0.0 if self.chosen else np.zeros(self.map.rows)
        for piece in (self._piece(n, False) for n in self.chosen) if is_lazy else self.pieces.values():
            total = total + piece @ padded
        return total

    def adjoint(self, y: Vector) -> Vector:
        total = np.zeros(self.size + 1)
        for piece in self.pieces.values():
            piece.add_to(total, piece.backend.adjoint(piece.scale * y))
        return total

    def normal(self, weights: Vector, padded: Vector) -> Vector:
        """Aᵀ·diag(weights)·A·padded. A lone piece in row blocks is read once, not twice."""
        if (
            len(self.map.pieces) > 1
            or (piece := self.pieces.get(0)) is None
            or not piece.backend.takes_passes
        ):
            return self.adjoint(weights * self.times(padded))
        product = piece.backend.normal(weights * piece.scale**2, padded[piece.columns])
        return np.bincount(piece.columns, product, self.size + 1)

    def as_map(self) -> LinearMap:
        return LinearMap(self.map.rows, list(self.pieces.values()))

    def unpadded(self, linear: LinearMap) -> Matrix:
        """The matrix of an explicit map of padded vectors."""
        return linear.explicit(self.size + 1)[:, :-1]

    def row_counts(self) -> Vector:
        """About how many entries each row has."""
        counts = (
            self.map.pieces[number].backend.row_counts(chosen) for number, chosen in self.chosen.items()
        )
        return sum(counts, np.zeros(self.map.rows))

    @cached_property
    def product_cost(self) -> float:
        total = 0.0
        for number, chosen in self.chosen.items():
            store, backend = self.store(number), self.map.pieces[number].backend
            share = store.product_cost(backend.core_columns(chosen)) / backend.core.cost if store else 1.0
            total += share * backend.cost + costs.restricted_overhead(self.map.rows)
        return total

"""The Hessian of a quadratic, known on the rows that have been asked for.

With the rows of the entries that moved, the gradient of the whole problem needs no pass over the data.
A reduced Hessian cannot give that: it knows nothing outside its working set. Rows are in float64.
"""

import numpy as np

from ...engine.protocols import Vector
from ...tuning import linear_algebra as tuning
from ...tuning.machine import BLAS3_COST
from ...tuning.paths import LEAST_ROOM
from ..maps import matrices as mx
from ..smooth import SmoothSum
from .reduced import ReducedHessian


class HessianRows:
    """The ridge is left out."""

    def __init__(self, f: SmoothSum) -> None:
        self.f, self._point = f, f.without_ridge().at(np.zeros(f.size))
        self._whole = ReducedHessian(self._point, np.arange(f.size))
        room = (tuning.SPARE_ROW_ENTRIES + sum(part.stored for part in self._whole.parts)) // f.size
        self._rows = np.empty((int(min(room, f.size)), f.size))
        self._slot, self._order = np.full(f.size, -1), np.zeros(0, np.intp)
        self._square = np.zeros((0, 0))  # the known rows on their own columns

    @property
    def is_complete(self) -> bool:
        return len(self._order) == self.f.size

    @property
    def has_room(self) -> bool:
        """For a fair share of the entries that may come to move, which are no more than the data has rows."""
        return len(self._rows) >= LEAST_ROOM * min(self.f.size, self._point.image.size)

    def cost_of_all(self) -> float:
        return self._whole.marked_up_cost if len(self._rows) == self.f.size else np.inf

    def add_all(self) -> None:
        self._rows = self._square = self._whole.dense()
        self._slot = self._order = np.arange(self.f.size)

    def missing(self, index: Vector) -> Vector:
        return index[self._slot[index] < 0]

    def cost_of(self, count: int) -> float:
        """Of so many more rows at once."""
        if len(self._order) + count > len(self._rows):
            return np.inf
        passes = self._whole.product_cost
        return passes + count * (
            BLAS3_COST * passes + tuning.ROW_ENTRY * (self.f.size + self._point.image.size)
        )

    def add(self, index: Vector) -> None:
        done, size = len(self._order), self.f.size
        for chunk in mx.row_chunks(len(index), max(size, self._point.image.size), tuning.ROW_CHUNK):
            total = self._rows[done : done + len(index)][chunk]
            total[:] = 0
            for term, curvature in zip(self.f.terms, self._point.curvatures or ()):
                bent = np.array([curvature @ column for column in term.map.gathered(index[chunk], size)])
                for piece in term.map.pieces:
                    scaled = bent * piece.scale
                    total += mx.spread(
                        scaled if piece.is_selection else scaled @ piece.matrix, piece.columns, size, 1
                    )
        self._slot[index] = done + np.arange(len(index))
        self._order = np.concatenate([self._order, index])
        fresh = self._rows[done : len(self._order)].take(self._order, axis=1)
        self._square = np.block([[self._square, fresh[:, :done].T], [fresh]])

    def __matmul__(self, v: Vector) -> Vector:
        """For a v that is zero wherever the row is missing."""
        return v[self._order].dot(self._rows[: len(self._order)])

    def block(self, index: Vector) -> Vector:
        slots = self._slot[index]
        return self._square.take(slots, axis=0).take(slots, axis=1)

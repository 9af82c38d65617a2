"""An affine function of x, with its rows in column-major order. Each operation returns a new one."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ...engine.protocols import Vector
from ...tuning.machine import OFFSET_MARGIN
from . import linear, uniform
from .backend import Matrix
from .linear import LinearMap


class Affine(NamedTuple):
    map: LinearMap
    offset: Vector

    @classmethod
    def constant(cls, values: Vector) -> "Affine":
        return cls(LinearMap(len(values)), values)

    @classmethod
    def selecting(cls, columns: Vector, scale: Vector | None = None) -> "Affine":
        return cls(LinearMap.selecting(columns, scale), np.zeros(len(columns)))

    @property
    def size(self) -> int:
        return self.map.rows

    @property
    def is_constant(self) -> bool:
        return not self.map.pieces

    def compact(self) -> "Affine":
        """The same function, with views for its uniform vectors."""
        pieces = [piece.compact() for piece in self.map.pieces]
        return Affine(LinearMap(self.size, pieces), uniform.compact(self.offset))

    def times(self, by: Any) -> "Affine":
        return Affine(self.map.scaled(by), uniform.times(self.offset, by))

    def shifted(self, by: Any) -> "Affine":
        return Affine(self.map, self.offset + by)

    def minus(self, other: "Affine") -> "Affine":
        return add([self, other.times(-1.0)])

    def take(self, rows: Vector) -> "Affine":
        return Affine(self.map.take(rows), self.offset[rows])

    def after(self, left: Matrix) -> "Affine":
        """left @ self."""
        return Affine(
            self.map.after(left), left @ self.offset if self.offset.any() else np.zeros(left.shape[0])
        )

    def summed(self, labels: Vector, count: int) -> "Affine":
        """The sums of the rows that share a label."""
        if count == 1:
            return self.after(np.ones((1, self.size)))
        if self.map.is_large:
            return self.after(
                sp.csc_array((np.ones(self.size), labels, np.arange(self.size + 1)), (count, self.size))
            )
        row, column, value = self.map.triplets()
        return Affine(
            LinearMap.from_triplets(count, labels[row], column, value),
            np.bincount(labels, self.offset, count),
        )


def add(parts: Sequence[Affine]) -> Affine:
    offsets = [part.offset for part in parts if part.offset.any()] or [parts[0].offset]
    offset = sum(offsets[1:], offsets[0])
    if len(offsets) > 1:
        offset = linear.without_rounding(offset, np.abs(offsets[0]) / OFFSET_MARGIN)
    return Affine(linear.add([part.map for part in parts]), offset)


def interleave(parts: Sequence[Affine]) -> Affine:
    """The first row of each, then the second of each, and so on."""
    whole = stack(parts)
    return whole.take(np.arange(whole.size).reshape(len(parts), -1).T.ravel())


def stack(parts: Sequence[Affine]) -> Affine:
    if len(parts) == 1:
        return parts[0]
    return Affine(linear.stack([part.map for part in parts]), np.concatenate([part.offset for part in parts]))

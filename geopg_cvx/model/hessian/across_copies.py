"""The Hessian of a loss on `A @ X` that takes each row by itself, as a softmax does: Σᵢ Cᵢ ⊗ aᵢ·aᵢᵀ."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...engine.protocols import Vector
from ..maps import matrices as mx
from ..maps.backend import Matrix
from ..maps.repetition import Repetition
from .forms import DiagonalPlusLowRank, Symmetric
from .gram import cross


class RowCurvatures(NamedTuple):
    """The Cᵢ, as tables with a line for each copy and a column for each row of A."""

    diagonal: Vector
    layers: list[tuple[Vector, Vector]]  # the vectors of rank-one terms, and a weight for each row

    @classmethod
    def of(cls, curvature: Symmetric, layout: Repetition) -> "RowCurvatures | None":
        """None if it couples rows."""
        if not isinstance(curvature, DiagonalPlusLowRank) or curvature.cuts or curvature.ties:
            return None
        layers = []
        for layer in curvature.layers:
            labels = layout.by_copy(layer.labels)
            if (labels != labels[0]).any() or np.bincount(labels[0]).max() > 1:
                return None
            layers.append((layout.by_copy(layer.values), layer.weights[labels[0]]))
        return cls(layout.by_copy(curvature.diagonal), layers)

    def between(self, one: int, other: int) -> Vector:
        """That entry of each Cᵢ."""
        own = self.diagonal[one] * (one == other)
        return sum((weights * values[one] * values[other] for values, weights in self.layers), own)

    def total(self) -> Vector:
        """Σᵢ Cᵢ."""
        layers = ((values * weights) @ values.T for values, weights in self.layers)
        return sum(layers, np.diag(self.diagonal.sum(axis=1)))

    def traces(self) -> Vector:
        layers = (weights * np.square(values).sum(axis=0) for values, weights in self.layers)
        return np.maximum(sum(layers, self.diagonal.sum(axis=0)), 0.0)

    def congruence(self, matrix: Matrix, table: Vector, size: int) -> Vector:
        """The Hessian. `table` has each copy's places of A's columns, and `size` for those left out."""
        total, used = np.zeros((size, size)), [np.flatnonzero(line < size) for line in table]
        matrix = matrix.tocsc() if sp.issparse(matrix) else np.asfortranarray(matrix)
        copies = [copy for copy, columns in enumerate(used) if len(columns)]
        for count, one in enumerate(copies):
            left = matrix[:, used[one]]
            for other in copies[: count + 1] if self.layers else [one]:
                block = mx.to_dense(cross(left, self.between(one, other), matrix[:, used[other]]))
                rows, columns = table[one, used[one]], table[other, used[other]]
                total[np.ix_(rows, columns)], total[np.ix_(columns, rows)] = block, block.T
        return total


class KroneckerProduct(NamedTuple):
    """across ⊗ gram, on the places of `table`."""

    across: Vector
    gram: Vector
    table: Vector

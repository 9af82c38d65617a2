"""Newton systems whose smooth part is I ⊗ G: one factor for all copies if they agree, or else one batch.

Rank-one terms from h, such as those of group norms, enter by Woodbury's identity.
"""

import math
from typing import cast

import numpy as np

from ...engine.protocols import Vector
from ...model import costs
from ...model.hessian.forms import GroupedRankOne
from ...model.hessian.repeated import RepeatedBlocks
from ...model.maps import matrices as mx
from ...model.maps.matrices import spread
from ...tuning.linear_algebra import MAX_ENTRIES
from .system import NewtonSystem, Shape, Solve


class ByCopies:
    def cost(self, shape: Shape) -> float:
        if shape.copies is None:
            return math.inf
        (count, width), rank = shape.copies, shape.rank
        own = min(shape.order / count, width)  # entries in a copy
        if shape.order == count * width or 0 < rank <= own:  # whole rows of X are free, as under a group norm
            return (1 + bool(rank)) * costs.inverse(own) + costs.repeated_product(count, own)
        if max(count * own**2, rank**2) > MAX_ENTRIES:
            return math.inf
        return costs.batched_cholesky(count, own) * (1 + rank / max(own, 1)) + costs.inverse(rank)

    def factorise(self, system: NewtonSystem) -> Solve | None:
        matrix = cast(RepeatedBlocks, system.matrix)
        added = matrix.added + system.diagonal
        try:
            is_shared = (matrix.table < matrix.size).all() and _agree(matrix.by_copy(added / matrix.unit**2))
            factor = (_Shared if is_shared else _Batch)(matrix, added)
            return _woodbury(system, factor, matrix.layers) if matrix.layers else factor
        except np.linalg.LinAlgError:
            return None


def _agree(table: Vector) -> bool:
    return len(table) > 0 and mx.is_close(table, np.broadcast_to(table[0], table.shape))


class _Factor:
    """Of the system without its layers. It works in the units of G."""

    def __init__(self, matrix: RepeatedBlocks, added: Vector) -> None:
        self._matrix, self._added = matrix, added
        self._diagonals = matrix.by_copy(added / matrix.unit**2, missing=1.0)
        if (added[matrix.labels == len(matrix.table)] <= 0).any():
            raise np.linalg.LinAlgError

    def _solved(self, table: Vector) -> Vector:
        raise NotImplementedError

    def __call__(self, b: Vector) -> Vector:
        matrix, unit = self._matrix, self._matrix.unit
        return matrix.flat(self._solved(matrix.by_copy(b / unit)), unit * b / self._added) / unit

    def between(self, left: GroupedRankOne, right: GroupedRankOne) -> Vector:
        """uᵀ·K⁻¹·u' for all vectors of two layers."""
        groups = range(len(right.weights))
        return np.column_stack([left.project(self(right.values * (right.labels == g))) for g in groups])


class _Shared(_Factor):
    def __init__(self, matrix: RepeatedBlocks, added: Vector) -> None:
        super().__init__(matrix, added)
        self._root = np.linalg.inv(np.linalg.cholesky(matrix.gram + np.diag(self._diagonals[0])))

    def _solved(self, table: Vector) -> Vector:
        return table @ self._root.T @ self._root

    def between(self, left: GroupedRankOne, right: GroupedRankOne) -> Vector:
        """For groups that are rows of X, this is the inverse times their inner products, entry by entry."""
        matrix, labels = self._matrix, left.labels[self._matrix.table]
        is_rows = left is right and (labels == labels[0]).all()
        if not is_rows or left.values[matrix.labels == len(labels)].any():
            return super().between(left, right)
        vectors, count = matrix.by_copy(left.values / matrix.unit), len(left.weights)
        total = (self._root.T @ self._root) * (vectors.T @ vectors)
        return spread(spread(total, labels[0], count, 0), labels[0], count, 1)


class _Batch(_Factor):
    """Each copy's entries are moved to the front, and its block is padded with the identity."""

    def __init__(self, matrix: RepeatedBlocks, added: Vector) -> None:
        super().__init__(matrix, added)
        is_used, gram = matrix.table < matrix.size, np.pad(matrix.gram, (0, 1))
        width = int(is_used.sum(axis=1).max(initial=0))
        self._order = order = np.argsort(~is_used, axis=1, kind="stable")[:, :width]
        places = np.where(np.take_along_axis(is_used, order, 1), order, len(gram) - 1)
        blocks = gram.take(places[:, :, None] * len(gram) + places[:, None, :])
        blocks[:, np.arange(width), np.arange(width)] += np.take_along_axis(self._diagonals, order, 1)
        self._lower = np.linalg.cholesky(blocks)

    def _solved(self, table: Vector) -> Vector:
        """NumPy has no batched substitution, so it is done row by row for all copies at once."""
        lower, x = self._lower, np.take_along_axis(table, self._order, 1)
        for i in range(x.shape[1]):
            x[:, i] = (x[:, i] - np.einsum("kj,kj->k", lower[:, i, :i], x[:, :i])) / lower[:, i, i]
        for i in reversed(range(x.shape[1])):
            x[:, i] /= lower[:, i, i]
            x[:, :i] -= lower[:, i, :i] * x[:, i, None]
        np.put_along_axis(table, self._order, x, 1)
        return table


def _woodbury(system: NewtonSystem, factor: _Factor, layers: tuple[GroupedRankOne, ...]) -> Solve:
    """With one step of iterative refinement, since the identity is not backward stable."""
    layers = tuple(layer.compact() for layer in layers)
    weights, ends = (
        np.concatenate([each.weights for each in layers]),
        np.cumsum([len(each.weights) for each in layers]),
    )
    between = np.block([[factor.between(left, right) for right in layers] for left in layers])
    capacitance = np.linalg.solve(np.eye(len(weights)) + weights[:, None] * between, np.diag(weights))

    def roughly(b: Vector) -> Vector:
        x = factor(b)
        shares = np.split(capacitance @ np.concatenate([layer.project(x) for layer in layers]), ends[:-1])
        return x - factor(
            sum((layer.values * own[layer.labels] for layer, own in zip(layers, shares)), 0 * b)
        )

    def refined(b: Vector) -> Vector:
        x = roughly(b)
        return x + roughly(b - system @ x)

    return refined

"""Aᵀ·C·A for one term on a working set: its products, its blocks, and the cost of each.

The blocks add up to the matrix that `times` multiplies by. Behind most operators, they come from products.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ...engine.protocols import Vector
from ..maps.backend import Matrix
from .across_copies import KroneckerProduct, RowCurvatures
from .congruence import BY_FORM, Block
from .forms import DiagonalPlusLowRank, LowRank, Symmetric
from .placing import dense_sum
from .repeated import RepeatedBlocks
from .restriction import Restriction


class TermHessian:
    def __init__(self, linear: Restriction, curvature: Symmetric, is_constant: bool) -> None:
        self.linear, self.curvature, self.is_constant = linear, curvature, is_constant
        self.map, self.size, self._is_explicit = linear.map, linear.size, linear.map.is_explicit
        self._congruence = BY_FORM[type(curvature)](linear, curvature, is_constant)

    def times(self, padded: Vector) -> Vector:
        if not self._is_explicit and self.curvature.is_diagonal():
            return self.linear.normal(self.curvature.weights(), padded)
        return self.linear.adjoint(self.curvature @ self.linear.times(padded))

    @cached_property
    def repeated(self) -> "tuple[TermHessian, Vector] | None":
        """If it is I ⊗ G: the term of one copy, and for each copy its places in the working set."""
        if (rows := self._by_row) is None or rows.layers or (rows.diagonal != rows.diagonal[0]).any():
            return None
        return self._one_copy(rows.diagonal[0])

    @cached_property
    def _by_row(self) -> RowCurvatures | None:
        if self._is_explicit or not (self.linear.chosen and self.map.repeated):
            return None
        return RowCurvatures.of(self.curvature, self.map.repeated[1])

    @cached_property
    def mean_copy(self) -> "tuple[TermHessian, Vector] | None":
        """As `repeated`, if the copies differ in their curvature, or meet in a row of the loss."""
        if self._by_row is None or self.repeated:
            return None
        return self._one_copy(self._by_row.traces() / len(self._by_row.diagonal))

    def _one_copy(self, weights: Vector) -> "tuple[TermHessian, Vector]":
        assert self.map.repeated is not None
        copy, layout = self.map.repeated
        table = self.linear.position[layout.table]
        is_used = (table < self.size).any(axis=0)
        position = np.where(is_used, is_used.cumsum() - 1, count := int(is_used.sum()))
        restricted = Restriction(copy, position, count, float)
        return TermHessian(restricted, DiagonalPlusLowRank(weights), self.is_constant), table[:, is_used]

    def as_repeated(self, added: Vector) -> RepeatedBlocks:
        """With this diagonal."""
        assert self.repeated is not None
        copy, table = self.repeated
        return RepeatedBlocks(copy._dense(), table, np.ones(self.size), added)

    def nearest_kronecker(self) -> KroneckerProduct:
        """It is exact if the rows' curvatures are multiples of one matrix."""
        assert self._by_row is not None and self.mean_copy is not None
        (copy, table), across = self.mean_copy, self._by_row.total()
        return KroneckerProduct(across / (across.diagonal().mean() or 1.0), copy._dense(), table)

    def _dense(self) -> Vector:
        return dense_sum(np.zeros(self.size), self.blocks(None))

    @property
    def can_be_sparse(self) -> bool:
        return self._congruence.can_be_sparse if self._is_explicit else self.repeated is not None

    @property
    def is_diagonal(self) -> bool:
        return self.map.selection is not None and self.curvature.is_diagonal()

    def diagonal(self) -> Vector:
        """The diagonal, roughly: good enough to scale by."""
        return self.linear.as_map().column_squares(self.curvature.rough_diagonal(), self.size + 1)[:-1]

    def blocks(self, low_rank: list[LowRank] | None) -> Iterator[Block]:
        """Given a list, dense rows go there instead."""
        if not self.linear.chosen:
            return
        if self._is_explicit:
            yield from self._congruence.blocks(low_rank)
        else:
            yield np.arange(self.size), np.arange(self.size), self._behind_operator()

    def _behind_operator(self) -> Matrix:
        if self.repeated is not None:
            return self.as_repeated(np.zeros(self.size)).sparse()[0]
        if self._by_row is not None and self.mean_copy is not None:
            copy, table = self.mean_copy
            matrix = copy.map.columns(np.flatnonzero(copy.linear.position < copy.size))
            return self._by_row.congruence(matrix, table, self.size)
        units = (np.eye(1, self.size + 1, j)[0] for j in range(self.size))
        return np.array([self.times(unit)[:-1] for unit in units])

    @property
    def product_cost(self) -> float:
        return 2 * self.linear.product_cost + self.curvature.product_cost()

    def assembly_cost(self) -> float:
        if self.repeated is not None:
            return self.repeated[0].assembly_cost()
        if self.mean_copy is not None:
            copy = self.mean_copy[0]  # about one Gram matrix for each pair of copies
            return copy.assembly_cost() * (self.size / copy.size) ** 2
        return self._congruence.cost() if self._is_explicit else self.size * self.product_cost

    def sparse_entries(self) -> float:
        """About how many entries this term adds to a sparse Hessian, if it `can_be_sparse`."""
        if self.repeated is None:
            return self._congruence.sparse_entries()
        return float(((self.repeated[1] < self.size).sum(axis=1) ** 2).sum())

    @property
    def stored(self) -> int:
        """The entries of the user's data."""
        return sum(piece.backend.core.entries for piece in self.map.pieces) + self.curvature.data_entries()

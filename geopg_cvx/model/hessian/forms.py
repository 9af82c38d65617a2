"""Symmetric matrices in the forms that Hessians and prox Jacobians take. None changes once it is made.

The Newton step relies on one invariant, which a prox must keep and nothing checks. In a Jacobian
D + Σ w·u·uᵀ, the rank-one terms of the layers are orthogonal: uᵀ·D⁻¹·u' = 0 for any two, on the entries
that can move. The step inverts J by Sherman and Morrison's formula, one term at a time, and that is exact
only then. Terms of one layer share no entry, so it holds for them. Between layers it is plain orthogonality
if D is constant on each group, as for a cone. Cuts, and the Hessians of losses, are exempt.

A new form subclasses `Symmetric`, and enters `congruence.BY_FORM` to say how Aᵀ·C·A is assembled.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ...engine.protocols import Vector
from ...tuning.linear_algebra import ACTIVE, EIGENBASIS, MAX_IMPLICIT, STIFF
from ...tuning.machine import CANCELLED, DENSE_RANK_ONE, NEAR_CURVATURE
from .. import costs
from ..maps import matrices as mx


class GroupedRankOne(NamedTuple):
    """Σ_g weights[g]·u_g·u_gᵀ, where u_g holds `values` on the entries with label g and is zero elsewhere."""

    values: Vector
    labels: Vector
    weights: Vector

    @classmethod
    def single(cls, values: Vector, weight: float) -> "GroupedRankOne":
        return cls(values, np.zeros(len(values), np.intp), np.array([weight]))

    def project(self, v: Vector) -> Vector:
        """The inner products ⟨u_g, v⟩."""
        return np.bincount(self.labels, self.values * v, len(self.weights))

    def times(self, v: Vector) -> Vector:
        return self.values * (self.weights * self.project(v))[self.labels]

    def take(self, index: Vector) -> "GroupedRankOne":
        return GroupedRankOne(self.values[index], self.labels[index], self.weights)

    @property
    def rank(self) -> int:
        return int(np.count_nonzero(np.bincount(self.labels)))

    def compact(self) -> "GroupedRankOne":
        """Without the groups that have no entry."""
        groups, labels = np.unique(self.labels, return_inverse=True)
        return GroupedRankOne(self.values, labels, self.weights[groups])

    def rows(self) -> sp.csc_array:
        """The u_g as the rows of a matrix."""
        size = len(self.values)
        return sp.csc_array((self.values, self.labels, np.arange(size + 1)), (len(self.weights), size))

    def dense(self) -> Vector:
        same = self.labels[:, None] == self.labels
        return np.outer(self.values * self.weights[self.labels], self.values) * same


class LowRank(NamedTuple):
    """rowsᵀ·diag(weights)·rows: the few dense rows that would fill a sparse matrix."""

    rows: Vector
    weights: Vector

    def times(self, v: Vector) -> Vector:
        return (self.weights * (self.rows @ v)) @ self.rows


class Ties(NamedTuple):
    """In a Jacobian: groups of entries that move only as one, each along a unit vector u_g with weight 1.

    The function has a kink wherever the level of entry `above[k]` comes down to that of `below[k]`.
    """

    groups: GroupedRankOne
    levels: Vector  # of the entries, unscaled
    below: Vector
    above: Vector


class Merging(NamedTuple):
    """A matrix B with orthonormal columns and one entry in each row: `values`, in the column `labels`."""

    values: Vector
    labels: Vector
    size: int  # the number of columns

    @classmethod
    def of(cls, groups: Vector, values: Vector) -> "Merging":
        """With a column for each group that occurs, along these values."""
        is_present = np.bincount(groups) > 0
        labels = (is_present.cumsum() - 1)[groups]
        return cls(values / np.sqrt(np.bincount(labels, values**2))[labels], labels, int(is_present.sum()))

    def gather(self, v: Vector) -> Vector:
        """Bᵀ·v."""
        return np.bincount(self.labels, self.values * v, self.size)

    def spread(self, v: Vector) -> Vector:
        """B·v."""
        return self.values * v[self.labels]

    def pick(self, v: Vector) -> Vector:
        """One entry of v for each column."""
        picked = np.empty(self.size, v.dtype)
        picked[self.labels] = v
        return picked

    def diagonal(self, diagonal: Vector) -> Vector:
        """Of Bᵀ·diag(diagonal)·B, which has no other entries."""
        return self.gather(self.values * diagonal)

    def matrix(self) -> sp.csr_array:
        rows = len(self.values)
        return sp.csr_array((self.values, self.labels, np.arange(rows + 1)), (rows, self.size))


class Tangent(NamedTuple):
    """A function along its active manifold, where it is smooth, as read from its prox's Jacobian J.

    The range of J is the tangent space: the moves that are orthogonal to the normals. The Hessian along it
    is (J⁻¹ − I)/t = diag(diagonal) + Σ layers.
    """

    diagonal: Vector
    layers: tuple[GroupedRankOne, ...] = ()
    normals: tuple[Vector, ...] = ()
    basis: Vector | None = None  # orthonormal columns; without it the coordinates are the free entries


def split_heavy(rows: sp.csr_array, weights: Vector) -> tuple[sp.csr_array, Vector, LowRank | None]:
    """Of Σ weights·row·rowᵀ, the light rows with their weights, and the heavy ones apart."""
    is_heavy = (np.diff(rows.indptr) > DENSE_RANK_ONE) & (weights != 0)
    heavy, light = np.flatnonzero(is_heavy), np.flatnonzero(~is_heavy & (weights != 0))
    return rows[light], weights[light], LowRank(rows[heavy].toarray(), weights[heavy]) if len(heavy) else None


class Symmetric(ABC):
    @abstractmethod
    def __matmul__(self, v: Vector) -> Vector: ...

    @abstractmethod
    def product_cost(self) -> float:
        """Beyond that of a diagonal, which a map's own cost covers."""

    @abstractmethod
    def weights(self) -> Vector:
        """The diagonal without any rank-one terms, or a typical value where it is unknown."""

    @abstractmethod
    def times(self, weight: float) -> "Symmetric":
        """For a positive weight."""

    def is_same(self, other: "Symmetric") -> bool:
        """Whether the two are known to be equal."""
        return self.is_diagonal() and other.is_diagonal() and np.array_equal(self.weights(), other.weights())

    def rough_diagonal(self) -> Vector:
        """Good enough to scale by."""
        return self.weights()

    def is_diagonal(self) -> bool:
        """Whether it is known to equal diag(weights)."""
        return False

    def data_entries(self) -> int:
        """How many entries of the user's data it holds."""
        return 0

    def is_near(self, other: "Symmetric") -> bool:
        """Whether this curvature can stand in for the other in a quadratic model."""
        return False

    def highest(self, scales: Vector) -> float:
        """About the largest entry of scales·diagonal, or 1 if the diagonal is unknown."""
        return 1.0


@dataclass(frozen=True)
class DiagonalPlusLowRank(Symmetric):
    """diag(`diagonal`) plus a few layers of rank-one terms.

    The Jacobian of a prox under an active constraint also has `cuts`, the layers that remove the
    constraints' `normals` from its range. That of a chain has `ties`, on entries that have nothing else.
    """

    diagonal: Vector
    layers: tuple[GroupedRankOne, ...] = ()
    cuts: tuple[GroupedRankOne, ...] = ()
    normals: tuple[Vector, ...] = ()
    ties: Ties | None = None

    @property
    def _all_layers(self) -> tuple[GroupedRankOne, ...]:
        return self.layers + ((self.ties.groups,) if self.ties else ()) + self.cuts

    def product_cost(self) -> float:
        return len(self.layers) * costs.layer_product(len(self.diagonal))

    def weights(self) -> Vector:
        return self.diagonal

    def rough_diagonal(self) -> Vector:
        added = (np.maximum(layer.weights, 0)[layer.labels] * layer.values**2 for layer in self.layers)
        return sum(added, self.diagonal)  # terms that take curvature away could leave a zero

    def is_diagonal(self) -> bool:
        return not self._all_layers

    def is_near(self, other: Symmetric) -> bool:
        if not other.is_diagonal():
            return False
        return bool(np.abs(other.weights() - self.diagonal).sum() <= NEAR_CURVATURE * self.diagonal.sum())

    def highest(self, scales: Vector) -> float:
        return float((self.diagonal * scales).max())

    def __matmul__(self, v: Vector) -> Vector:
        product = self.diagonal * v
        for layer in self._all_layers:
            product += layer.times(v)
        return product

    def scaled(self, by: Any) -> "DiagonalPlusLowRank":
        """diag(by)·self·diag(by)."""
        tied = (self.ties.groups,) if self.ties else ()
        layers, cuts = (
            tuple(s._replace(values=s.values * by) for s in each) for each in (self.layers + tied, self.cuts)
        )
        return DiagonalPlusLowRank(
            self.diagonal * (by * by), layers, cuts, tuple(n / by for n in self.normals)
        )

    def times(self, weight: float) -> "DiagonalPlusLowRank":
        return self.scaled(np.sqrt(weight))

    def as_curvature(self) -> "DiagonalPlusLowRank":
        """The same matrix in layers alone, as the Hessian of a loss must be."""
        return DiagonalPlusLowRank(self.diagonal, self._all_layers)

    def complement(self) -> "DiagonalPlusLowRank":
        """I − self."""
        return DiagonalPlusLowRank(
            1 - self.diagonal, tuple(s._replace(weights=-s.weights) for s in self._all_layers)
        )

    def cut(self, normal: Vector) -> "DiagonalPlusLowRank":
        """J − J·n·nᵀ·J/(nᵀJn): the Jacobian once ⟨n, x⟩ is held fixed."""
        bent, weight = _cut(self, normal)
        if weight == 0:
            return self
        cuts = (*self.cuts, GroupedRankOne.single(bent, -weight))
        return DiagonalPlusLowRank(self.diagonal, self.layers, cuts, (*self.normals, normal), self.ties)

    def free(self) -> Vector:
        """As a Jacobian: the entries that can move on the active manifold."""
        is_free = self.diagonal > ACTIVE
        for layer in self.layers:  # entries tied at a maximum move together
            is_free |= layer.weights[layer.labels] * layer.values**2 > ACTIVE
        return (is_free | (self.ties.groups.values != 0) if self.ties else is_free).nonzero()[0]

    def merging(self, free: Vector) -> Merging | None:
        """As a Jacobian with ties: a basis of the free entries' moves."""
        if self.ties is None:
            return None
        values, labels, weights = self.ties.groups.take(free)
        is_tied = values != 0
        return Merging.of(np.where(is_tied, labels, len(weights) + free), np.where(is_tied, values, 1.0))

    @property
    def nullity(self) -> int:
        """As a Jacobian: the directions among the free entries that are closed."""
        return len(self.normals)

    def is_projection(self) -> bool:
        """As a Jacobian: whether the function is known to be linear along a flat manifold."""
        return not self.layers and bool(((self.diagonal == 0) | (self.diagonal == 1)).all())

    def rank(self, free: Vector) -> int:
        """As a Jacobian: how many rank-one terms a Newton system gets."""
        return sum(layer.take(free).rank for layer in self.layers)

    def tangent_cost(self) -> float | None:
        """Of a Newton step in the Jacobian's eigenbasis. None if the free entries serve as coordinates."""
        return None

    def tangent(self, free: Vector, t: float) -> Tangent:
        diagonal, layers = self.diagonal[free], []
        if self.ties:  # along its piece the function is linear
            diagonal[self.ties.groups.values[free] != 0] = 1.0
        if self.layers:
            diagonal[diagonal <= ACTIVE] = STIFF
        for layer in (each.take(free) for each in self.layers):  # by Sherman and Morrison, group by group
            values = layer.values / diagonal
            weights = -layer.weights / np.maximum(1 + layer.weights * layer.project(values), STIFF) / t
            layers.append(GroupedRankOne(values, layer.labels, weights))
        return Tangent((1 / diagonal - 1) / t, tuple(layers), tuple(each[free] for each in self.normals))

    def dense(self) -> Vector:
        return sum((layer.dense() for layer in self._all_layers), np.diag(self.diagonal))

    def implicit(self) -> "Implicit":
        size = len(self.diagonal)
        return Implicit(lambda v: v @ self.dense() if v.ndim > 1 else self @ v, size, size)


@dataclass(frozen=True)
class Explicit(Symmetric):
    """A dense or sparse matrix, times a number, so that the user's matrix is never copied."""

    matrix: Any
    factor: float = 1.0

    def __matmul__(self, v: Vector) -> Vector:
        return self.factor * (self.matrix @ v)

    def product_cost(self) -> float:
        return mx.cost(self.matrix)

    def weights(self) -> Vector:
        return np.maximum(self.factor * self.matrix.diagonal(), 0)

    def data_entries(self) -> int:
        return int(self.matrix.size)

    def times(self, weight: float) -> "Explicit":
        return Explicit(self.matrix, weight * self.factor)

    def is_same(self, other: Symmetric) -> bool:
        return isinstance(other, Explicit) and self.matrix is other.matrix and self.factor == other.factor


@dataclass(frozen=True)
class Implicit(Symmetric):
    """Known only by its action on a vector, or on each row of a matrix."""

    apply: Callable[[Vector], Vector]
    size: int
    cost: float  # operations in one product
    typical: float = 1.0  # the size of a diagonal entry, roughly
    nullity: int = 0  # of a Jacobian, as far as it is known

    def __matmul__(self, v: Vector) -> Vector:
        return self.apply(v)

    def product_cost(self) -> float:
        return self.cost

    def weights(self) -> Vector:
        return np.full(self.size, self.typical)

    def scaled(self, by: Any) -> "Implicit":
        return Implicit(lambda v: by * self.apply(by * v), self.size, self.cost, float(np.mean(by * by)))

    def times(self, weight: float) -> "Implicit":
        return replace(self, apply=lambda v: weight * self.apply(v), typical=weight * self.typical)

    def as_curvature(self) -> "Implicit":
        return self

    def complement(self) -> "Implicit":
        return Implicit(lambda v: v - self.apply(v), self.size, self.cost)

    def cut(self, normal: Vector) -> "Implicit":
        u, weight = _cut(self, normal)

        def apply(v: Vector) -> Vector:
            return self.apply(v) - np.multiply.outer(weight * (v @ u), u)

        return Implicit(apply, self.size, self.cost, nullity=self.nullity + 1)

    def free(self) -> Vector:
        return np.arange(self.size)

    def merging(self, free: Vector) -> None:
        return None

    def is_projection(self) -> bool:
        return False

    def rank(self, free: Vector) -> int:
        return 0

    def tangent_cost(self) -> float:
        diagonalising = EIGENBASIS * costs.cholesky(self.size)
        return self.size * self.cost + diagonalising if self.size <= MAX_IMPLICIT else math.inf

    def tangent(self, free: Vector, t: float) -> Tangent:
        values, vectors = np.linalg.eigh(self.dense())
        return Tangent((1 / np.minimum(values[values > STIFF], 1) - 1) / t, basis=vectors[:, values > STIFF])

    def dense(self) -> Vector:
        return self.apply(np.eye(self.size))

    def implicit(self) -> "Implicit":
        return self


Jacobian = DiagonalPlusLowRank | Implicit


def _cut(jacobian: Jacobian, normal: Vector) -> tuple[Vector, float]:
    bent = jacobian @ normal
    length2 = float(bent @ normal)
    return bent, 1 / length2 if length2 > CANCELLED * float((normal * (bent != 0)) @ normal) else 0.0


def block_diagonal(blocks: Sequence[tuple[Vector, Jacobian]], size: int) -> Jacobian:
    """The matrix that holds each block on its own index, and zero elsewhere."""
    structured = [(index, block) for index, block in blocks if isinstance(block, DiagonalPlusLowRank)]
    if len(structured) < len(blocks):
        return _implicit_blocks([(index, block.implicit()) for index, block in blocks], size)
    diagonal, layers = np.zeros(size), []
    for index, block in structured:
        diagonal[index] = block.diagonal
    for depth in range(max((len(block.layers) for _, block in structured), default=0)):
        deep = [(index, block.layers[depth]) for index, block in structured if depth < len(block.layers)]
        layers.append(_side_by_side(deep, size))
    ties = None
    if tied := [(index, block.ties) for index, block in structured if block.ties]:
        levels = np.zeros(size)
        for index, each in tied:
            levels[index] = each.levels
        ties = Ties(
            _side_by_side([(index, each.groups) for index, each in tied], size),
            levels,
            np.concatenate([index[each.below] for index, each in tied]),
            np.concatenate([index[each.above] for index, each in tied]),
        )
    whole = DiagonalPlusLowRank(diagonal, tuple(layers), ties=ties)
    for index, block in structured:
        for normal in block.normals:
            whole = whole.cut(np.bincount(index, normal, size))
    return whole


def _side_by_side(layers: Sequence[tuple[Vector, GroupedRankOne]], size: int) -> GroupedRankOne:
    values, labels, weights = np.zeros(size), np.zeros(size, np.intp), np.zeros(0)
    for index, layer in layers:
        values[index], labels[index] = layer.values, layer.labels + len(weights)
        weights = np.concatenate([weights, layer.weights])
    return GroupedRankOne(values, labels, weights)


def _implicit_blocks(blocks: Sequence[tuple[Vector, Implicit]], size: int) -> Implicit:
    def apply(v: Vector) -> Vector:
        product = np.zeros_like(v)
        for index, block in blocks:
            product[..., index] = block.apply(v[..., index])
        return product

    cost, nullity = sum(block.cost for _, block in blocks), sum(block.nullity for _, block in blocks)
    return Implicit(apply, size, cost, nullity=nullity)

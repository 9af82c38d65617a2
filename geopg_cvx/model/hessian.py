"""The Hessian of a SmoothSum on a set of columns: used through products until forming it pays."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..engine.protocols import Vector
from . import matrices as mx
from .functions import Loss
from .gram import ColumnStore, cross, gram, gram_cost
from .linear import LinearMap, Piece
from .matrices import Matrix
from .row_blocks import RowBlocks
from .smooth import SumPoint, Term
from .symmetric import Explicit, Implicit, Spikes, Structured, Symmetric

ALWAYS_DENSE = 250  # below this many columns, sparse algebra only adds overhead
Block = tuple[Vector, Vector, Matrix]  # rows, columns, entries


class Border(NamedTuple):
    """rowsᵀ·diag(weights)·rows: the few dense rows that would fill a sparse matrix."""

    rows: Vector
    weights: Vector


class TermHessian:
    """Aᵀ·C·A for one term, on the chosen columns. `position` is each entry's place among them, or −1."""

    def __init__(self, term: Term[Loss], curvature: Symmetric, position: Vector, size: int) -> None:
        self.map, self.curvature, self.position, self.size = term.map, curvature, position, size
        self.is_constant = term.atom.is_quadratic

    def _store(self, number: int) -> ColumnStore:
        if (key := f"columns of piece {number}") not in self.map.kept:
            self.map.kept[key] = ColumnStore(self.map.pieces[number].matrix)
        return self.map.kept[key]

    @cached_property
    def _chosen(self) -> list[Vector]:
        """For each piece, which of its own columns are in use."""
        return [np.flatnonzero(self.position[piece.columns] >= 0) for piece in self.map.pieces]

    def _piece(self, number: int) -> Piece:
        """A piece over the chosen columns. Column `size` is a sink for those that are left in place."""
        piece, chosen = self.map.pieces[number], self._chosen[number]
        matrix, places = piece.matrix, self.position[piece.columns]
        if len(chosen) == len(places):
            return Piece(matrix, places, piece.scale)
        if matrix is not None and not piece.is_large:
            return Piece(matrix[:, chosen], places[chosen], piece.scale)
        if matrix is None or piece.is_operator or not self._store(number).worth_gathering(len(chosen)):
            return Piece(matrix, np.where(places < 0, self.size, places), piece.scale)
        return Piece(self._store(number).columns(chosen), places[chosen], piece.scale)

    @cached_property
    def local(self) -> LinearMap:
        return LinearMap(
            self.map.rows, [self._piece(i) for i, chosen in enumerate(self._chosen) if len(chosen)]
        )

    def image(self, padded: Vector) -> Vector:
        """A·v, where `padded` is v with a zero for the sink."""
        if "local" in self.__dict__ or not self.map.is_large or not self.map.is_explicit:
            return self.local @ padded
        total = np.zeros(self.map.rows)
        for number, (piece, chosen) in enumerate(zip(self.map.pieces, self._chosen)):
            if piece.is_large:
                values = padded[self.position[piece.columns[chosen]]]
                total += piece.scale * self._store(number).times(chosen, values)
            elif len(chosen):
                total += LinearMap(self.map.rows, [self._piece(number)]) @ padded
        return total

    def times(self, padded: Vector) -> Vector:
        pieces, curvature = self.local.pieces, self.curvature
        if len(pieces) == 1 and isinstance(pieces[0].matrix, RowBlocks) and isinstance(curvature, Structured):
            matrix, columns, scale = pieces[0]
            if not curvature.spikes:  # one pass in place of two
                return np.bincount(
                    columns, matrix.normal(curvature.diagonal * scale**2, padded[columns]), len(padded)
                )
        return self.local.adjoint(self.curvature @ (self.local @ padded), self.size + 1)

    def diagonal(self) -> Vector:
        """The diagonal, leaving out the curvature's own off-diagonal entries."""
        curvature = self.curvature
        if isinstance(curvature, Structured):
            weights = curvature.diagonal
        elif isinstance(curvature, Explicit):
            weights = curvature.factor * curvature.matrix.diagonal()
        else:
            weights = np.full(curvature.size, curvature.typical)
        return self.local.column_squares(np.maximum(weights, 0), self.size + 1)[:-1]

    @cached_property
    def _shares(self) -> list[float]:
        return [len(chosen) / len(piece.columns) for piece, chosen in zip(self.map.pieces, self._chosen)]

    @property
    def product_cost(self) -> float:
        curvature = self.curvature
        own = mx.cost(curvature.matrix) if isinstance(curvature, Explicit) else getattr(curvature, "cost", 0)
        share = max(self._shares, default=0) if self.map.is_explicit else 1
        return 2 * self.map.cost * share + own + 12 * mx.CALL_COST

    @property
    def stored(self) -> int:
        matrices = [
            piece.matrix for piece in self.map.pieces if piece.matrix is not None and not piece.is_operator
        ]
        return sum(map(mx.stored, matrices)) + (
            mx.stored(self.curvature.matrix) if isinstance(self.curvature, Explicit) else 0
        )

    @property
    def can_be_sparse(self) -> bool:
        return self.map.is_explicit and not isinstance(self.curvature, Implicit)

    def entries(self) -> float:
        """About how many entries this term adds to a sparse Hessian."""
        if isinstance(self.curvature, Explicit):
            selects = self.map.selection is not None
            return mx.stored(self.curvature.matrix) * self._shares[0] ** 2 if selects else self.size**2
        counts = self._row_counts[~self._heavy]
        dense = sum(len(c) for p, c in zip(self.map.pieces, self._chosen) if isinstance(p.matrix, np.ndarray))
        sparse = np.maximum(counts - dense, 0)
        pairs = float(sparse @ sparse + 2 * dense * sparse.sum()) + (dense**2 if len(counts) else 0)
        return (
            pairs * (1 + 3 * len(getattr(self.curvature, "spikes", ()))) + self._heavy.sum() * self.size / 5
        )

    @cached_property
    def _row_counts(self) -> Vector:
        counts = np.zeros(self.map.rows)
        for (matrix, columns, _), share in zip(self.map.pieces, self._shares):
            if matrix is None or isinstance(matrix, np.ndarray):
                counts += share * (1 if matrix is None else len(columns))
            else:
                by_rows = matrix.format == "csr"
                counts += share * (
                    np.diff(matrix.indptr) if by_rows else np.bincount(matrix.indices, None, len(counts))
                )
        return counts

    @cached_property
    def _heavy(self) -> Vector:
        heavy = self._row_counts > max(self.size / 10, 50)
        return heavy if heavy.sum() < self.size / 4 else np.zeros_like(heavy)

    def forming_cost(self) -> float:
        if not self.map.is_explicit:
            return self.size * self.product_cost
        if isinstance(self.curvature, Implicit):
            return self.size * (self.curvature.cost + 2 * mx.BLAS3_COST * self.map.rows * self.size)
        total = 20 * mx.CALL_COST
        for number, (piece, chosen) in enumerate(zip(self.map.pieces, self._chosen)):
            if piece.matrix is None or len(chosen) == 0:
                total += 10 * self.map.rows
                continue
            share = self._shares[number]
            whole = gram_cost(piece.matrix)
            if self._keeps_gram(piece):
                store = self._store(number)
                done = 1 - store.missing(chosen, self._weights * piece.scale**2) / len(chosen)
                share = share if done == 1 or store.worth_gathering(len(chosen)) else 1
                whole *= 1 - done**2 if share < 1 or done == 1 else 1
            elif isinstance(self.curvature, Structured):
                whole *= min(2 * np.count_nonzero(self._weights) / self.map.rows, 1)
            total += whole * share**2
        if isinstance(self.curvature, Explicit) and self.map.selection is None:
            total += 2 * mx.BLAS3_COST * self.size * mx.cost(self.curvature.matrix)
        return total

    @property
    def _weights(self) -> Vector:
        assert isinstance(self.curvature, Structured)
        return self.curvature.diagonal

    def _keeps_gram(self, piece: Piece) -> bool:
        constant = self.is_constant and isinstance(self.curvature, Structured)
        return constant and piece.is_large and bool((self._weights * piece.scale).any())

    def _explicit(self, number: int) -> tuple[Matrix, Vector, Vector]:
        """A piece as a matrix, its distinct columns and its row scale."""
        matrix, columns, scale = self._piece(number)
        if matrix is None:
            rows = np.flatnonzero(columns < self.size)
            columns, local = np.unique(columns[rows], return_inverse=True)
            matrix = mx.from_triplets(rows, local, np.ones(len(rows)), (len(scale), len(columns)))
        return matrix, columns, scale

    def blocks(self, borders: list[Border] | None) -> Iterator[Block]:
        """Blocks that add up to the term. Given a list, dense rows go there instead."""
        curvature, everything = self.curvature, np.arange(self.size)
        if not any(len(chosen) for chosen in self._chosen):
            return
        if not self.map.is_explicit:
            units = (np.eye(1, self.size + 1, j)[0] for j in everything)
            yield everything, everything, np.array([self.times(unit)[:-1] for unit in units])
        elif isinstance(curvature, Structured):
            yield from self._weighted_blocks(curvature, borders)
        elif isinstance(curvature, Explicit) and (selection := self.map.selection) is not None:
            yield _submatrix(curvature, self._chosen[0], selection, self.position)
        else:
            matrix = self._whole(self.local)
            if isinstance(curvature, Explicit):
                yield everything, everything, matrix.T @ (curvature @ matrix)
            else:
                yield everything, everything, curvature.apply(mx.to_dense(matrix).T) @ matrix

    def _whole(self, local: LinearMap) -> Matrix:
        return local.explicit(self.size + 1)[:, :-1]

    def _weighted_blocks(self, curvature: Structured, borders: list[Border] | None) -> Iterator[Block]:
        weights = curvature.diagonal
        if borders is not None and self._heavy.any():
            heavy = np.flatnonzero(self._heavy & (weights > 0))
            if len(heavy):
                borders.append(Border(mx.to_dense(self._whole(self.local.take(heavy))), weights[heavy]))
            weights = np.where(self._heavy, 0.0, weights)
        used = [number for number, chosen in enumerate(self._chosen) if len(chosen)] if weights.any() else []
        for number in used:
            piece, chosen = self.map.pieces[number], self._chosen[number]
            if self._keeps_gram(piece) and (borders is None or isinstance(piece.matrix, np.ndarray)):
                columns = self.position[piece.columns[chosen]]
                yield columns, columns, self._store(number).gram(chosen, weights * piece.scale**2)
            elif piece.matrix is None:
                _, columns, scale = self._piece(number)
                yield columns, columns, weights * scale**2
            else:
                matrix, columns, scale = self._piece(number)
                yield columns, columns, gram(matrix, weights * scale**2)
            for earlier in used[: used.index(number)]:
                (left, rows, a), (right, columns, b) = self._explicit(earlier), self._explicit(number)
                block = cross(left, weights * a * b, right)
                yield rows, columns, block
                yield columns, rows, block.T
        for layer in curvature.spikes:
            yield from self._spike_blocks(layer, borders)

    def _spike_blocks(self, layer: Spikes, borders: list[Border] | None) -> Iterator[Block]:
        if not layer.weights.any():
            return
        small = len(layer.weights) * self.map.rows <= 20_000 and self.size <= ALWAYS_DENSE
        picker = (
            (np.arange(len(layer.weights))[:, None] == layer.labels) * layer.values if small else layer.rows()
        )
        rows, weights = self._whole(self.local.after(picker)), layer.weights
        if borders is not None:
            counts = np.count_nonzero(rows, axis=1) if isinstance(rows, np.ndarray) else np.diff(rows.indptr)
            heavy = (counts > max(self.size / 10, 50)) & (weights != 0)
            if heavy.any():
                borders.append(Border(mx.to_dense(rows[np.flatnonzero(heavy)]), weights[heavy]))
            light = np.flatnonzero(~heavy & (weights != 0))
            rows, weights = sp.csr_array(rows[light]), weights[light]
        yield np.arange(self.size), np.arange(self.size), cross(rows, weights, rows)


def _submatrix(curvature: Explicit, chosen: Vector, selection: Piece, position: Vector) -> Block:
    matrix, scale, columns = curvature.matrix, selection.scale[chosen], position[selection.columns[chosen]]
    if len(chosen) < matrix.shape[0]:
        matrix = (
            matrix[np.ix_(chosen, chosen)] if isinstance(matrix, np.ndarray) else matrix[chosen][:, chosen]
        )
    if scale.min() == scale.max():
        return columns, columns, matrix * (curvature.factor * scale[0] ** 2)
    return columns, columns, mx.scale_columns(mx.scale_rows(matrix, curvature.factor * scale), scale)


class Hessian:
    """∇²f at a point, on the sorted `columns`."""

    def __init__(self, point: SumPoint, columns: Vector) -> None:
        assert point.curvatures is not None
        self.f, self.size, self.ridge = point.f, len(columns), point.f.ridge[columns]
        position = np.full(self.f.size, -1)
        position[columns] = np.arange(self.size)
        self.parts = [
            TermHessian(term, curvature, position, self.size)
            for term, curvature in zip(self.f.terms, point.curvatures)
        ]

    def image(self, v: Vector) -> Vector:
        """The change of f's image when the chosen entries move by v."""
        padded = np.append(v, 0.0)
        self.f.meter.add(self.product_cost / 2, len(self.parts))
        return np.concatenate([np.zeros(0), *(part.image(padded) for part in self.parts)])

    def __matmul__(self, v: Vector) -> Vector:
        padded = np.append(v, 0.0)
        self.f.meter.add(self.product_cost, 2 * len(self.parts))
        return sum((part.times(padded)[:-1] for part in self.parts), self.ridge * v)

    def diagonal(self) -> Vector:
        return sum((part.diagonal() for part in self.parts), self.ridge)

    @cached_property
    def product_cost(self) -> float:
        return sum(part.product_cost for part in self.parts)

    @cached_property
    def entries(self) -> float:
        """About how many entries the formed matrix stores."""
        if self.size > ALWAYS_DENSE and all(part.can_be_sparse for part in self.parts):
            entries = self.size + sum(part.entries() for part in self.parts)
            if entries < self.size**2 / 8:
                return entries
        return self.size**2

    @property
    def is_sparse(self) -> bool:
        return self.entries < self.size**2

    @cached_property
    def forming_cost(self) -> float:
        if self.is_sparse:
            return 100 * self.entries + 200 * mx.CALL_COST
        return 6 * self.entries + sum(part.forming_cost() for part in self.parts)

    @cached_property
    def forming_price(self) -> float:
        """The cost, marked up for a matrix that would dwarf the data."""
        if self.entries > 5e7:
            return np.inf
        room = 1e6 + sum(part.stored for part in self.parts) / 3
        return self.forming_cost * (1 if self.entries <= room or self.is_sparse else 30)

    def form(self) -> tuple[Matrix, Border | None]:
        """The matrix, dense or sparse. A sparse one leaves its dense rows in a border."""
        self.f.meter.add(self.forming_cost)
        if not self.is_sparse:
            return _dense(self.ridge, (block for part in self.parts for block in part.blocks(None))), None
        borders: list[Border] = []
        matrix = _sparse(self.ridge, [block for part in self.parts for block in part.blocks(borders)])
        return matrix, Border(*map(np.concatenate, zip(*borders))) if borders else None

    def dense(self) -> Vector:
        matrix, border = self.form()
        return mx.to_dense(matrix) + (
            0.0 if border is None else (border.rows.T * border.weights) @ border.rows
        )


# In both assemblers, index `size` is the sink, and a one-dimensional block is a diagonal.


def _dense(diagonal: Vector, blocks: Iterator[Block]) -> Vector:
    size, total = len(diagonal), None
    for rows, columns, block in blocks:
        if block.ndim == 1:
            diagonal = diagonal + np.bincount(rows, block, size + 1)[:-1]
            continue
        block = mx.to_dense(block)
        if not (_is_range(rows, size) and _is_range(columns, size)):
            flat = (rows[:, None] * (size + 1) + columns).ravel()
            block = np.bincount(flat, block.ravel(), (size + 1) ** 2).reshape(size + 1, -1)[:-1, :-1]
        total = np.ascontiguousarray(block) if total is None else total + block
    total = np.zeros((size, size)) if total is None else total
    total.flat[:: size + 1] += diagonal
    return total


def _is_range(index: Vector, size: int) -> bool:
    return len(index) == size and bool((index == np.arange(size)).all())


def _sparse(diagonal: Vector, blocks: list[Block]) -> sp.csr_array:
    size = len(diagonal)
    entries = [(np.arange(size), np.arange(size), diagonal)]
    for rows, columns, block in blocks:
        if block.ndim == 1:
            entries.append((rows, columns, block))
        else:
            row, column, value = mx.triplets(block)
            entries.append((rows[row], columns[column], value))
    row, column, value = map(np.concatenate, zip(*entries))
    kept = (row < size) & (column < size) & ((value != 0) | (row == column))
    return sp.csr_array((value[kept], (row[kept], column[kept])), (size, size))

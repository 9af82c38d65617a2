"""The reduced Hessian: ∇²f at one point, on the columns of a working set.

It multiplies through the data until it is told to `assemble`, and then in the cheaper of the two ways.
Both give the same product up to rounding. When to assemble is for the methods to decide.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ...engine.protocols import Vector
from ...tuning import linear_algebra as tuning
from ...tuning.chains import MERGING_CALLS, MERGING_ENTRY
from ...tuning.machine import CALL_COST
from .. import costs
from ..maps.linear import LinearMap
from ..maps.piece import Piece
from ..smooth import SumPoint, join
from .across_copies import KroneckerProduct
from .assembled import Assembled, Copies, DenseSymmetric, SparsePlusLowRank, stacked
from .forms import LowRank, Merging
from .placing import dense_sum, sparse_sum
from .restriction import Restriction
from .term import TermHessian


class ReducedHessian:
    """∇²f at a point, on the sorted `columns`. With `is_single`, large data is read in float32."""

    def __init__(self, point: SumPoint, columns: Vector, is_single: bool = False) -> None:
        assert point.curvatures is not None
        self.f, self.size, self.ridge = point.f, len(columns), point.f.ridge[columns]
        self._image, self._columns = point.image, columns
        position = np.full(self.f.size, self.size)
        position[columns] = np.arange(self.size)
        dtype = np.float32 if is_single else float
        self.parts = [
            TermHessian(Restriction(term.map, position, self.size, dtype), curvature, term.atom.is_quadratic)
            for term, curvature in zip(self.f.terms, point.curvatures)
        ]
        self.product_cost = self._cost_through_data = sum(part.product_cost for part in self.parts)
        self.spent_on_products = 0.0  # through the data
        self._assembled: Assembled | None = None

    def image(self, v: Vector) -> Vector:
        """The change of f's image when the chosen entries move by v."""
        padded = np.append(v, 0.0)
        self.f.ledger.add(self._cost_through_data / 2, len(self.parts))
        return join([part.linear.times(padded, is_once=True) for part in self.parts])

    def __matmul__(self, v: Vector) -> Vector:
        if self._assembled is not None and self.product_cost < self._cost_through_data:
            self.f.ledger.add(self.product_cost, 1)
            return self._assembled @ v
        padded = np.append(v, 0.0)
        self.spent_on_products += self.product_cost
        self.f.ledger.add(self.product_cost, 2 * len(self.parts))
        return sum((part.times(padded)[:-1] for part in self.parts), self.ridge * v)

    def diagonal(self) -> Vector:
        """Exact once assembled, and good enough to scale by before."""
        if self._assembled is not None:
            return self._assembled.diagonal()
        return sum((part.diagonal() for part in self.parts), self.ridge)

    def block(self, index: Vector, unit: Vector | None = None) -> Assembled:
        return self.assemble().block(index, unit)

    def merged(self, index: Vector, merging: Merging) -> Assembled:
        """Unless the matrix is at hand or sparse, the data's columns are added up before they are squared."""
        if (self.is_assembled and not self.copies) or self.is_sparse:
            return self.block(index).in_basis(merging)
        f, entries, zeros = self.f, self._columns[index], np.zeros(merging.size)
        starts = np.searchsorted(entries, np.arange(f.size + 1))
        basis = sp.csr_array((merging.values, merging.labels, starts), (f.size, merging.size))
        terms = [replace(term, map=_combined(term.map, basis)) for term in f.terms]
        narrow = replace(f, linear=zeros, ridge=merging.diagonal(f.ridge[entries]), centre=zeros, terms=terms)
        return ReducedHessian(narrow.at(zeros, self._image), np.arange(merging.size))._from_blocks()

    def merging_cost(self, order: int) -> float:
        calls, share = MERGING_CALLS * CALL_COST, order / self.size
        if (self.is_assembled and not self.copies) or self.is_sparse:
            entry = tuning.SPARSE_ASSEMBLY if self.is_sparse else tuning.DENSE_ASSEMBLY
            return calls + entry * self.entries + (0.0 if self.is_assembled else self.marked_up_cost)
        formed = order * max([order, *(part.map.rows for part in self.parts if not part.map.is_explicit)])
        if formed > tuning.MAX_ENTRIES:
            return np.inf
        adding = (
            part.product_cost * (MERGING_ENTRY if part.map.is_explicit else order) for part in self.parts
        )
        return calls + sum(adding) / 2 + self.assembly_cost * share**2

    def is_near(self, point: SumPoint) -> bool:
        """Whether it can stand in for the Hessian at this point."""
        pairs = zip(self.parts, point.curvatures or ())
        return all(part.is_constant or part.curvature.is_near(now) for part, now in pairs)

    @cached_property
    def _lone(self) -> TermHessian | None:
        """The one term that is not a diagonal."""
        full = [part for part in self.parts if not part.is_diagonal and part.linear.chosen]
        return full[0] if len(full) == 1 else None

    @property
    def _beside_lone(self) -> Vector:
        return sum((part.diagonal() for part in self.parts if part.is_diagonal), self.ridge)

    @property
    def _repeated(self) -> TermHessian | None:
        """The term I ⊗ G, if the rest is a diagonal."""
        return self._lone if self._lone and self._lone.repeated else None

    @cached_property
    def kronecker_cost(self) -> float:
        """Of finding and inverting `nearest_kronecker`."""
        if self._lone is None or self._lone.mean_copy is None:
            return np.inf
        copy, table = self._lone.mean_copy
        if (table == self.size).any() or max(table.shape) ** 2 > tuning.FREE_ENTRIES:
            return np.inf
        return copy.assembly_cost() + sum(map(costs.eigenproblem, table.shape))

    def nearest_kronecker(self) -> tuple[KroneckerProduct, Vector]:
        """With the diagonal beside it."""
        assert self._lone is not None
        self.f.ledger.add(self.kronecker_cost)
        return self._lone.nearest_kronecker(), self._beside_lone

    @property
    def copies(self) -> Copies | None:
        found = self._repeated and self._repeated.repeated
        return Copies(*found[1].shape) if found else None

    @property
    def assembled_product_cost(self) -> float:
        return costs.repeated_product(*self.copies) if self.copies else self.entries

    @cached_property
    def entries(self) -> float:
        """About how many entries the formed matrix stores."""
        if self.copies:
            return self.copies.width**2
        if self.size > tuning.ALWAYS_DENSE and all(part.can_be_sparse for part in self.parts):
            entries = self.size + sum(part.sparse_entries() for part in self.parts)
            if entries < tuning.SPARSE_FILL * self.size**2:
                return entries
        return self.size**2

    @property
    def written_out(self) -> float:
        """The same with every copy of a block."""
        return self.entries * (self.copies.lines if self.copies else 1)

    @property
    def is_sparse(self) -> bool:
        return self.entries < self.size**2 and not self.copies

    def sparse_entries(self, order: int) -> float | None:
        return self.entries * order / self.size if self.is_sparse else None

    @cached_property
    def assembly_cost(self) -> float:
        if self.is_sparse:
            return tuning.SPARSE_ASSEMBLY * self.entries + tuning.SPARSE_CALLS * CALL_COST
        return tuning.DENSE_ASSEMBLY * self.entries + sum(part.assembly_cost() for part in self.parts)

    @cached_property
    def marked_up_cost(self) -> float:
        """That of the assembly, raised for a matrix whose copies would dwarf the data."""
        if self.entries > tuning.MAX_ENTRIES:
            return np.inf
        room = tuning.FREE_ENTRIES + tuning.SHARE_OF_DATA * sum(part.stored for part in self.parts)
        return self.assembly_cost * (1 if self.is_sparse or self.entries <= room else tuning.MARK_UP)

    @cached_property
    def fill_cost(self) -> float:
        """What fill-in would add to a factorisation of the whole matrix. A sparse one is assembled for it."""
        return self.assemble().fill_cost() if self.is_sparse else 0.0

    @property
    def is_assembled(self) -> bool:
        return self._assembled is not None

    def assemble(self) -> Assembled:
        if self._assembled is None:
            self.f.ledger.add(self.assembly_cost)
            self._assembled = self._from_blocks()
            self.product_cost = min(self._assembled.product_cost, self.product_cost)
        return self._assembled

    def dense(self) -> Vector:
        """A new array, which is not kept."""
        return self._from_blocks().dense()

    def _from_blocks(self) -> Assembled:
        if self._repeated is not None:
            return self._repeated.as_repeated(self._beside_lone)
        if not self.is_sparse:
            return DenseSymmetric(
                dense_sum(self.ridge, (b for part in self.parts for b in part.blocks(None)))
            )
        heavy: list[LowRank] = []
        matrix = sparse_sum(self.ridge, [block for part in self.parts for block in part.blocks(heavy)])
        return SparsePlusLowRank(matrix, stacked(heavy))


def _combined(linear: LinearMap, basis: sp.csr_array) -> LinearMap:
    """linear·basis, formed."""
    pieces, columns = [], np.arange(basis.shape[1])
    for piece in linear.pieces:
        mixer = basis[piece.columns]
        if len(used := np.flatnonzero(np.diff(mixer.indptr))):
            pieces.append(Piece(piece.backend.combine_columns(mixer, used), columns, piece.scale))
    return LinearMap(linear.rows, pieces)

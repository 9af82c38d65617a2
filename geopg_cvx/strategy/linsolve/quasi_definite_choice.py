"""Which solver gets a quasi-definite system."""

import math
from collections.abc import Sequence
from operator import itemgetter

from ...engine.protocols import Vector
from ...tuning import linear_algebra as tuning
from .bordered import Bordered
from .quasi_definite import OnColumns, OnPairs, OnRows, Pattern, QuasiDefinite, SolvePair, SparseLDL


class Cheapest:
    """The fill of a sparse factor is only estimated. In doubt it is made once, and its cost decides."""

    def __init__(self, pattern: Pattern) -> None:
        self._pattern = pattern
        self._solver: QuasiDefinite | None = None
        kinds: Sequence[type[QuasiDefinite]] = OnColumns, OnPairs, OnRows, Bordered
        self._dense_cost, self._dense = min(((kind.cost(pattern), kind) for kind in kinds), key=itemgetter(0))
        is_beaten = self._dense is Bordered  # it does the same elimination, with BLAS
        sparse = math.inf if is_beaten else SparseLDL.cost(pattern)
        is_thin = pattern.matrix.nnz < tuning.SPARSE_FILL * math.prod(pattern.matrix.shape)
        is_thin &= (
            pattern.hessian is None
            or pattern.hessian.nnz < tuning.SPARSE_FILL * pattern.hessian.shape[0] ** 2
        )
        is_thin &= self._dense is not OnPairs  # its Gram matrix is full, so no ordering does better
        self.is_sparse = sparse <= self._dense_cost * (tuning.FILL_DOUBT if is_thin else 1)
        self.keeps_sparsity = self.is_sparse or self._dense in (OnPairs, Bordered)
        self.cost = min(sparse, self._dense_cost)

    def factorise(self, diagonal: Vector, compliance: Vector, blocks: Sequence[Vector]) -> SolvePair:
        if self._solver is not None:
            return self._solver.factorise(diagonal, compliance, blocks)
        if not self.is_sparse:
            self._solver = self._dense(self._pattern)
            return self._solver.factorise(diagonal, compliance, blocks)
        self._solver = sparse = SparseLDL(self._pattern)
        solve = sparse.factorise(diagonal, compliance, blocks)
        if self._dense_cost < tuning.FILL_DOUBT * self.cost:
            self.cost = min(sparse.true_cost(), self._dense_cost)
            self._solver = self._dense(self._pattern) if self.cost == self._dense_cost else sparse
        return solve

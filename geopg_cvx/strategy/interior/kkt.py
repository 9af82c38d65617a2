"""The Newton system of the interior path: P·dv + Kᵀ·dy = a and K·dv − Θ·dy = b.

It is factorised with a little added to both diagonals, and iterative refinement takes that out again. Rows of
one entry, such as bounds, go into the diagonal first.
"""

import math
from collections.abc import Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...engine.protocols import Vector
from ...model.maps import matrices as mx
from ...tuning import interior_path as tuning
from ...tuning.machine import DENSE_RATIO, SMALL
from ..linsolve.conjugate_residuals import conjugate_residuals
from ..linsolve.quasi_definite import Pattern
from ..linsolve.quasi_definite_choice import Cheapest
from ..verify.progress import ProgressMonitor


class Units(NamedTuple):
    """Under these, rows have about length one, and the entries of a row are alike."""

    stiffness: Vector  # of each column
    compliance: Vector  # of each row
    least_length: float = 0.0  # of v
    growth: float = 1.0  # of the multipliers against v, since the start

    def rebalanced(self, ratio: float) -> "Units":
        """For a v that is so many times longer than the multipliers in the present ones."""
        return Units(
            self.stiffness / ratio,
            self.compliance * ratio,
            self.least_length / math.sqrt(ratio),
            self.growth / ratio,
        )


class KKT:
    def __init__(self, hessian: sp.csr_array, matrix: sp.csr_array, elements: Sequence[Vector]) -> None:
        """`elements` are the rows of each barrier."""
        (self.height, self.size), counts = matrix.shape, np.diff(matrix.indptr)
        tables, (is_used, in_block) = (
            [rows for rows in elements if rows.ndim > 1],
            np.zeros((2, self.height), bool),
        )
        for rows in elements:
            is_used[rows], in_block[rows] = True, rows.ndim > 1
        self._singles = np.flatnonzero((counts == 1) & ~in_block & is_used)
        self._general = np.flatnonzero(((counts != 1) | in_block) & is_used)
        firsts = matrix.indptr[self._singles]
        self._columns, self._scales = matrix.indices[firsts], matrix.data[firsts]
        self.curvature, self._tables = hessian.diagonal(), tables
        is_diagonal = hessian.nnz == np.count_nonzero(self.curvature)
        self._ridge = self.curvature if is_diagonal else 0.0
        across, general = (
            None if is_diagonal else hessian - sp.diags_array(self.curvature),
            matrix[self._general],
        )
        self._pattern = Pattern(across, general, [np.searchsorted(self._general, table) for table in tables])
        self._across = None if across is None else _stored(across)
        self._rows = _stored(general)
        self._columns_of = self._rows.T
        self._squares = self._rows**2
        self.solver = Cheapest(self._pattern)
        self.product_cost = 2 * mx.cost(self._rows) + (0.0 if across is None else mx.cost(self._across))

    def hessian_times(self, v: Vector) -> Vector:
        return self.curvature * v if self._across is None else self.curvature * v + self._across @ v

    def times(self, v: Vector) -> Vector:
        z = np.zeros(self.height)
        z[self._general], z[self._singles] = self._rows @ v, self._scales * v[self._columns]
        return z

    def adjoint(self, y: Vector) -> Vector:
        return self._columns_of @ y[self._general] + np.bincount(
            self._columns, self._scales * y[self._singles], self.size
        )

    def balance(self) -> Units:
        stiffness, squares = np.ones(self.size), self._squares
        is_curved = self.curvature > 0
        if is_curved.all():
            stiffness = self.curvature
        shares = _rows_per_column(squares)
        for _ in range(tuning.EQUILIBRATIONS):
            rows = self._evened(squares @ (1 / stiffness))
            columns = (1 / rows) @ squares / shares
            if is_curved.any():
                both = is_curved & (columns > 0)
                level = np.exp(np.log(self.curvature[both] / columns[both]).mean()) if both.any() else 1.0
                columns = level * columns + self.curvature
            is_known = columns > 0
            stiffness = np.where(is_known, columns, np.median(columns[is_known]) if is_known.any() else 1.0)
        compliance = np.ones(self.height)
        compliance[self._general] = self._evened(squares @ (1 / stiffness))
        compliance[self._singles] = self._scales**2 / stiffness[self._columns]
        return Units(stiffness, compliance)

    def _evened(self, lengths2: Vector) -> Vector:
        """The rows of a cone share their unit."""
        for table in self._pattern.tables:
            if table.shape[1] > 2:
                lengths2[table] = lengths2[table].max(axis=1, keepdims=True)
        return np.where(lengths2 > 0, lengths2, 1.0)

    def factorise(self, compliance: Vector, blocks: Sequence[Vector], units: Units, shift: float) -> None:
        """Up to `shift` times the units is added to the diagonals."""
        self._compliance, self._blocks, self._units = compliance, blocks, units
        self._of_singles = compliance[self._singles] + tuning.SINGLE_SHIFT * units.compliance[self._singles]
        held = (
            np.bincount(self._columns, self._scales**2 / self._of_singles, self.size)
            + shift * units.stiffness
        )
        # A pivot may be as small as rounding allows beside what its elimination adds to the diagonal.
        needed = tuning.PIVOT_SHARE * shift * (self._squares @ (1 / (held + self._ridge)))
        floor = (
            np.minimum(needed, shift * units.compliance[self._general])
            + tuning.TINY_SHIFT * units.compliance[self._general]
        )
        blocks = [b + tuning.BLOCK_SHIFT * b * np.eye(b.shape[1]) for b in blocks]
        self._solve = self.solver.factorise(held + self.curvature, compliance[self._general] + floor, blocks)

    def _roughly(self, a: Vector, b: Vector) -> tuple[Vector, Vector]:
        of_singles, dy = b[self._singles], np.zeros(self.height)
        top = a + np.bincount(self._columns, self._scales * of_singles / self._of_singles, self.size)
        dv, dy[self._general] = self._solve(top, b[self._general])
        dy[self._singles] = (self._scales * dv[self._columns] - of_singles) / self._of_singles
        return dv, dy

    def _left_sides(self, dv: Vector, dy: Vector) -> tuple[Vector, Vector]:
        given = self._compliance * dy
        for table, block in zip(self._tables, self._blocks):
            given[table] = np.einsum("kij,kj->ki", block, dy[table])
        return self.hessian_times(dv) + self.adjoint(dy), self.times(dv) - given

    def solve(self, a: Vector, b: Vector, enough: float = math.inf) -> tuple[Vector, Vector]:
        """It is refined until it misses by `enough`. An answer worse than zero raises LinAlgError."""
        if enough == math.inf:
            return self._roughly(a, b)
        size, units = self.size, np.sqrt(np.concatenate([self._units.stiffness, self._units.compliance]))

        def times(step: Vector) -> Vector:
            return np.concatenate(self._left_sides(step[:size], step[size:])) / units

        def roughly(sides: Vector) -> Vector:
            sides = sides * units
            return np.concatenate(self._roughly(sides[:size], sides[size:]))

        answers = conjugate_residuals(times, roughly, wanted := np.concatenate([a, b]) / units)
        best, progress = next(answers), ProgressMonitor(tuning.REFINEMENT_PATIENCE, [tuning.REFINEMENT_GAIN])
        for _ in range(tuning.REFINEMENTS):
            progress.note(best.miss)
            if not best.miss > enough or progress.has_stalled:
                break
            best = min(best, next(answers, best), key=attrgetter("miss"))
        if not best.miss <= np.linalg.norm(wanted) + enough:
            raise np.linalg.LinAlgError("Rounding has spoilt the factor.")
        return best.x[:size], best.x[size:]


def _rows_per_column(squares: mx.Matrix) -> Vector:
    """Each column's squared length if all entries were equal, and all rows had length one.

    Lengths of one cannot be had in a tall block, and each round that aimed at them would scale it further.
    """
    pattern = squares != 0
    shares = (1 / np.maximum(pattern.sum(axis=1), 1)) @ pattern
    return np.where(shares > 0, shares, 1.0)


def _stored(matrix: sp.csr_array) -> mx.Matrix:
    size = math.prod(matrix.shape)
    return matrix.toarray() if size <= max(SMALL, DENSE_RATIO * matrix.nnz) else matrix

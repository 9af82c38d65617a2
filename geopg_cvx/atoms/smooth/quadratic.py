"""zᵀPz. We test P ourselves: CVXPY's test rejects valid matrices and admits invalid ones."""

import math
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack, solve_triangular
from scipy.sparse.linalg import splu

from ... import compat
from ...engine.protocols import Vector
from ...model import matrices as mx
from ...model.functions import Loss
from ...model.matrices import Matrix
from ...model.symmetric import Explicit
from ..prox.domain import add_curve
from ..registry import Node, Reader, Unreadable, enrol, reads
from .powers import Square

enrol(
    "quadratic form",
    "smooth",
    "cp.quad_form(x, P)",
    "cp.matrix_frac(x, P)",
    "cp.matrix_frac(x, cp.Constant(P))",
)

ROUNDING = 1e-10  # an eigenvalue this far below zero, with the diagonal scaled to one, counts as zero


class Form:
    """A constant matrix P, made symmetric. `sign` is 1 if it is PSD, −1 if it is NSD, and else 0."""

    def __init__(self, matrix: Matrix) -> None:
        matrix = sp.csr_array(matrix) if sp.issparse(matrix) else np.atleast_2d(matrix)
        if sp.issparse(matrix) and matrix.shape[0] <= 200:
            matrix = matrix.toarray()
        self.matrix = matrix if _is_symmetric(matrix) else (matrix + matrix.T) / 2
        self.diagonal = self.matrix.diagonal()
        entries = self.matrix.data if sp.issparse(matrix) else self.matrix
        if not math.isfinite(entries.sum()):
            raise ValueError("The matrix of a quad_form contains NaN or inf.")
        self.is_diagonal = np.count_nonzero(entries[:1]) <= 1 and np.count_nonzero(
            entries
        ) == np.count_nonzero(self.diagonal)
        self.is_zero = self.is_diagonal and not self.diagonal.any()
        sign = 1 if self.diagonal.sum() >= 0 else -1
        self.sign = sign if self._is_semidefinite(sign) else 0

    def _is_semidefinite(self, sign: int) -> bool:
        diagonal = sign * self.diagonal
        shift = ROUNDING * np.abs(diagonal) + 1e-14 * diagonal.max()
        if self.is_diagonal or (diagonal + shift).min() <= 0:
            return bool(self.is_diagonal and (diagonal + shift).min() >= 0)
        if isinstance(self.matrix, np.ndarray):
            shifted = self.matrix * float(sign)
            shifted.flat[:: len(shift) + 1] += shift
            return lapack.dpotrf(shifted.T, lower=True, clean=False, overwrite_a=True)[1] == 0
        if (2 * diagonal >= self.row_sums).all():  # Gershgorin
            return True
        try:  # without pivoting, LU has the signs of the eigenvalues on its diagonal
            shifted = sp.csc_array(sign * self.matrix + sp.diags_array(shift))
            factors = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        except RuntimeError:
            return False
        return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())

    @cached_property
    def row_sums(self) -> Vector:
        if not isinstance(self.matrix, np.ndarray):
            return abs(self.matrix).sum(axis=1)
        return np.concatenate(
            [np.abs(self.matrix[rows]).sum(axis=1) for rows in mx.row_chunks(*self.matrix.shape)]
        )

    def root(self) -> Vector:
        """R with RᵀR = sign·P."""
        unit = np.sqrt(np.abs(self.diagonal))
        unit = np.where(unit > 0, unit, 1.0)
        values, vectors = np.linalg.eigh(self.sign * mx.to_dense(self.matrix) / unit / unit[:, None])
        kept = values > 1e-14 * values[-1]
        return (vectors[:, kept] * np.sqrt(values[kept])).T * unit


def _is_symmetric(matrix: Matrix) -> bool:
    if not isinstance(matrix, np.ndarray):
        return (matrix != matrix.T).nnz == 0
    # By tiles, since a whole transposed pass misses the cache on every read.
    tiles = [slice(start, start + 128) for start in range(0, len(matrix), 128)]
    return all((matrix[a, b] == matrix[b, a].T).all() for i, a in enumerate(tiles) for b in tiles[i:])


def form_of(node: Node, reader: Any) -> Form:
    """The matrix of a quad_form, tested once for as long as it does not change."""
    return reader.remember(node.args[1], lambda: Form(reader.constant(node.args[1])))


class Quadratic(Loss):
    """weight·zᵀPz, where weight·P is PSD."""

    name = "quadratic form"
    is_quadratic = True

    def __init__(self, matrix: Matrix, weight: float, form: Form | None = None) -> None:
        self.matrix, self.weight, self.form, self.size = matrix, weight, form, matrix.shape[0]
        self._last = np.zeros(self.size), np.zeros(self.size)  # value and gradient share one product

    def value(self, z: Vector) -> float:
        return float(z @ self.gradient(z)) / 2

    def gradient(self, z: Vector) -> Vector:
        if not np.array_equal(z, self._last[0]):
            self._last = z.copy(), 2 * self.weight * (self.matrix @ z)
        return self._last[1]

    def hessian(self, z: Vector) -> Explicit:
        return Explicit(self.matrix, 2 * self.weight)

    def curvature_range(self) -> tuple[Any, Any]:
        """Gershgorin's bounds."""
        sums = 2 * abs(self.weight) * (self.form.row_sums if self.form else abs(self.matrix).sum(axis=1))
        lowest = 2 * self.row_weights() - sums
        return lowest if lowest.min() >= 0 else 0.0, sums

    def row_weights(self) -> Vector:
        return np.maximum(2 * self.weight * self.matrix.diagonal(), 0.0)

    def recession(self, direction: Vector) -> float:
        root = np.sqrt(self.row_weights())
        flat = np.abs(self.gradient(direction)) <= 1e-9 * root * np.linalg.norm(root * direction)
        return 0.0 if flat.all() else math.inf

    @property
    def stack_key(self) -> Hashable | None:
        return Quadratic if self.size <= 100 else None

    @classmethod
    def stack(cls, parts: Sequence["Quadratic"]) -> "Quadratic":
        starts = np.cumsum([0, *(part.size for part in parts)])
        entries = [(mx.triplets(part.matrix), start, part.weight) for part, start in zip(parts, starts)]
        moved = [
            (row + start, column + start, value * weight) for (row, column, value), start, weight in entries
        ]
        row, column, value = map(np.concatenate, zip(*moved))
        return cls(mx.from_triplets(row, column, value, (starts[-1], starts[-1])), 1.0)


@reads(compat.QUAD_FORM)
def read_quad_form(node: Node, weights: Vector, reader: Reader) -> None:
    form, argument, weight = form_of(node, reader), reader.affine(node.args[0]), float(weights[0])
    if form.is_diagonal:
        add_curve(Square(), np.maximum(weight * form.diagonal, 0.0), argument, reader)
    elif weight:
        reader.add(Quadratic(form.matrix, weight, form), argument)


@reads(cp.MatrixFrac)
def read_matrix_frac(node: Node, weights: Vector, reader: Reader) -> None:
    """tr(XᵀP⁻¹X) is the sum of squares of L⁻¹X, for P = LLᵀ."""
    inner, matrix = node.args
    if not reader.is_constant(matrix):
        raise Unreadable("its matrix varies", "bound it by a Schur complement, written with >>")
    value = mx.to_dense(reader.constant(matrix))
    factor, failed = lapack.dpotrf((value + value.T) / 2, lower=True)
    if failed:
        raise Unreadable("its matrix is not positive definite")
    inverse = solve_triangular(factor, np.eye(len(factor)), lower=True)
    copies = inner.size // len(factor)
    left = inverse if copies == 1 else mx.Kronecker(inverse, copies, on_columns=True)
    add_curve(Square(), np.full(inner.size, weights[0]), reader.affine(inner).after(left), reader)

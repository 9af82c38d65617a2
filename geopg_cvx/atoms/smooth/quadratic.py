"""zᵀPz, as `quad_form` and `matrix_frac` spell it."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.linalg import lapack, solve_triangular

from ... import compat
from ...engine.protocols import Vector
from ...model.functions import DUST, Loss
from ...model.hessian.forms import Explicit
from ...model.maps import matrices as mx
from ...model.maps.kronecker import Kronecker
from ...model.maps.matrices import Matrix
from ..prox.domain import add_curve
from ..registry import Node, Reader, enrol, reads
from .form import Form, form_of
from .powers import Square

enrol(
    "quadratic form",
    "smooth",
    "cp.quad_form(x, P)",
    "cp.matrix_frac(x, P)",
    "cp.matrix_frac(x, cp.Constant(P))",
)


class Quadratic(Loss):
    """weight·zᵀPz, where weight·P is PSD."""

    name = "quadratic form"
    is_quadratic = is_nonnegative = True

    def __init__(self, matrix: Matrix, weight: float, form: Form | None = None) -> None:
        self.matrix, self.weight, self.form, self.size = matrix, weight, form, matrix.shape[0]

    def value(self, z: Vector) -> float:
        return self.value_with(z, lambda: self.gradient(z))

    def value_with(self, z: Vector, gradient: Callable[[], Vector]) -> float:
        return float(z @ gradient()) / 2

    def gradient(self, z: Vector) -> Vector:
        return 2 * self.weight * (self.matrix @ z)

    def hessian(self, z: Vector) -> Explicit:
        return Explicit(self.matrix, 2 * self.weight)

    def curvature_range(self) -> tuple[Any, Any]:
        """Gershgorin's bounds."""
        sums = 2 * abs(self.weight) * (self.form.row_sums if self.form else abs(self.matrix).sum(axis=1))
        lowest = 2 * self.row_weights() - sums
        return lowest if lowest.min() >= 0 else 0.0, sums

    def row_weights(self) -> Vector:
        return np.maximum(2 * self.weight * self.matrix.diagonal(), 0.0)

    def cancellation(self, z: Vector) -> float:
        return float((self.row_weights() * z) @ z) / 2

    def recession(self, direction: Vector) -> float:
        root = np.sqrt(self.row_weights())
        flat = np.abs(self.gradient(direction)) <= DUST * root * np.linalg.norm(root * direction)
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
    failed = not reader.is_constant(matrix)
    if not failed:
        value = mx.to_dense(reader.constant(matrix))
        factor, failed = lapack.dpotrf((value + value.T) / 2, lower=True)
    if failed:
        reader.add_lowered(node, weights)
        return
    inverse = solve_triangular(factor, np.eye(len(factor)), lower=True)
    copies = inner.size // len(factor)
    left = inverse if copies == 1 else Kronecker(inverse, copies, on_columns=True)
    add_curve(Square(), np.full(inner.size, weights[0]), reader.affine(inner).after(left), reader)

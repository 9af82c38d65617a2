"""Dense Cholesky factorisation."""

import math

import numpy as np
from scipy.linalg.blas import dtrsv

from ...engine.protocols import Vector
from ...model import costs
from ...tuning.linear_algebra import MAX_ENTRIES
from .system import NewtonSystem, Shape, Solve


class Cholesky:
    def cost(self, shape: Shape) -> float:
        fits = shape.sparse_entries is None and shape.order**2 <= MAX_ENTRIES
        return costs.cholesky(shape.order) if fits else math.inf

    def factorise(self, system: NewtonSystem) -> Solve | None:
        matrix = system.matrix.dense()
        own, on_diagonal = matrix.diagonal().copy(), slice(None, None, len(matrix) + 1)
        matrix.flat[on_diagonal] = own + system.diagonal  # and put back below, which spares a copy
        try:
            return cholesky(matrix)
        finally:
            matrix.flat[on_diagonal] = own


def cholesky(matrix: Vector) -> Solve | None:
    try:  # NumPy's, not SciPy's: each brings a pool of BLAS threads, and two busy pools halve the speed
        upper = np.linalg.cholesky(matrix.T).T  # in the order in which LAPACK reads it
    except np.linalg.LinAlgError:
        return None
    return lambda b: dtrsv(upper, dtrsv(upper, b, trans=1))

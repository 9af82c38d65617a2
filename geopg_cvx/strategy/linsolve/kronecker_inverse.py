"""The inverse of C ⊗ G + I ⊗ diag(d), from two small eigenproblems.

It preconditions a softmax of `A @ X`. C matters as much as G: it holds the flat direction, in which all
classes move together.
"""

import numpy as np

from ...engine.protocols import Vector
from ...model.hessian.across_copies import KroneckerProduct
from .system import Solve


def kronecker_inverse(product: KroneckerProduct, added: Vector) -> Solve | None:
    """`added` is a positive diagonal, of which the mean over the copies counts."""
    across, gram, table = product
    shift = added[table].mean(axis=0)
    try:  # by NumPy alone: the threads of SciPy's own BLAS would spin against those of the products
        of_across, turn = np.linalg.eigh(across)
        root = np.linalg.inv(np.linalg.cholesky(gram + np.diag(shift)))
        of_gram, basis = np.linalg.eigh(root @ gram @ root.T)
    except np.linalg.LinAlgError:
        return None
    basis = root.T @ basis
    spectrum = np.outer(of_across.clip(0), of_gram.clip(0)) + shift @ np.square(basis)

    def solve(b: Vector) -> Vector:
        x = b / added
        x[table] = turn @ (turn.T @ b[table] @ basis / spectrum) @ basis.T
        return x

    return solve

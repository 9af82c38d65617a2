"""Minimise ⟨r, d⟩ + ½⟨d, K·d⟩ over low ≤ d ≤ high for a small dense K, by block principal pivoting.

Júdice, Pires: A block principal pivoting algorithm for large-scale strictly monotone linear complementarity
problems. Comput. Oper. Res. 21(5), 1994.
"""

import numpy as np

from ...engine.protocols import Vector
from ...tuning.pivoting import PATIENCE
from .cholesky import cholesky


def solve_in_box(matrix: Vector, residual: Vector, low: Vector, high: Vector) -> tuple[Vector | None, int]:
    """The minimiser, and how many factorisations it took. Pivoting may cycle, and then gives None.

    Each pivot fixes all entries that are outside, and frees all that are pulled inwards.
    """
    move, forces = np.zeros(len(low)), residual
    sides = np.sign(-residual) * (np.where(residual > 0, low, high) == 0)  # −1 or 1 where an entry is fixed
    fewest, failures, count = len(low) + 1, 0, 0
    while failures < PATIENCE:
        (free,), count = (sides == 0).nonzero(), count + 1
        if len(free) == 0 or (solve := cholesky(matrix.take(free, 0).take(free, 1))) is None:
            break
        move[free] -= solve(forces[free])
        inside = np.minimum(np.maximum(move, low), high)
        last, sides = sides, np.sign(move - inside) + sides * (sides * (residual + matrix.dot(move)) <= 0)
        if (misplaced := int(np.count_nonzero(sides != last))) == 0:
            return move, count
        failures, fewest = failures + (misplaced >= fewest), min(fewest, misplaced)
        move, forces = inside, residual + matrix.dot(inside)
    return None, count

"""The first penalties of the method of multipliers: one for each row, and free of the data's units.

They err on the low side. A low penalty costs a few easy rounds; a high one makes subproblems hard.
"""

import numpy as np

from ..engine.protocols import Vector
from ..model.composite import Composite, inside
from .scaling import variation_of


def balanced_penalties(problem: Composite, x: Vector) -> list[Vector]:
    """Penalties under which each row curves the objective about as much as the objective curves itself."""
    own = problem.f.typical_diagonal
    if own.all():
        return _row_penalties(problem, own)
    columns = _equilibrated_columns(problem, len(x))
    if (is_known := own > 0).any():
        level = float(np.median(own[is_known] / columns[is_known]))
    else:
        level = _natural_curvature(problem, x, columns) or 1.0
    return _row_penalties(problem, np.where(is_known, own, level * columns))


def _row_penalties(problem: Composite, curvatures: Vector) -> list[Vector]:
    penalties = []
    for term in problem.coupled:
        lengths2 = term.map.row_squares(1 / curvatures)
        typical = float(lengths2.mean()) or 1.0
        penalties.append(1 / term.atom.even_out(np.where(lengths2 > 0, lengths2, typical)))
    return penalties


def _equilibrated_columns(problem: Composite, size: int) -> Vector:
    """The squared column scales under which the maps have rows and columns of about unit length."""
    columns = np.ones(size)
    for _ in range(3):
        rows = _row_penalties(problem, columns)
        found = sum((t.map.column_squares(row, size) for t, row in zip(problem.coupled, rows)), np.zeros(size))
        columns = np.where(found > 0, found, columns)
    return columns


def _natural_curvature(problem: Composite, x: Vector, columns: Vector) -> float:
    """For an objective without curvature: its change over a typical distance, over that distance squared."""
    unit, rows = 1 / np.sqrt(columns), _row_penalties(problem, columns)
    distances, walls = [np.abs(x) / unit], [np.abs(wall - x) / unit for wall in problem.h.limits(x) or ()]
    for term, penalty in zip(problem.coupled, rows):
        z = term.argument(x)
        nearest = inside(term.atom, z)
        distances += [np.abs(each) * np.sqrt(penalty) for each in (term.offset, z - nearest)]
        walls += [np.abs(wall - z) * np.sqrt(penalty) for wall in term.atom.limits(nearest) or ()]
    known = np.concatenate(distances + walls)
    known = known[(known > 0) & (known < np.inf)]
    reach = float(np.quantile(known, 0.75)) if len(known) else 1.0
    variation = float(np.abs(problem.f.linear) @ unit) * reach + variation_of(problem.h, x, reach * unit)
    for term, penalty in zip(problem.coupled, rows):
        variation += variation_of(term.atom, term.argument(x), reach / np.sqrt(penalty))
    return variation / (len(x) * reach**2)

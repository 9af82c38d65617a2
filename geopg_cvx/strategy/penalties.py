"""The penalties of the method of multipliers: one for each row, and free of the data's units.

They start on the low side. A low penalty costs a few easy rounds; a high one makes subproblems hard.
"""

from collections.abc import Sequence

import numpy as np

from ..engine.protocols import Vector
from ..model.composite import Composite, inside
from .scaling import variation_of

LOWEST, HIGHEST = 1e-4, 1e14  # times the base


class Penalties:
    def __init__(self, problem: Composite, x: Vector) -> None:
        self._atoms = [term.atom for term in problem.coupled]
        self.base = _balanced(problem, x)
        self.rows = [10 * row for row in self.base]

    @property
    def can_fall(self) -> bool:
        return max(float((row / base).max()) for row, base in zip(self.rows, self.base)) > LOWEST

    def lower(self) -> None:
        self.rows = [row / 10 for row in self.rows]

    def lift(self, growth: float, misses: Sequence[Vector]) -> None:
        """By `growth` for the row that misses most, and by its square root for those that are met."""
        worst = max(float(miss.max()) for miss in misses) or 1.0
        for number, (atom, base, miss) in enumerate(zip(self._atoms, self.base, misses)):
            lifted = self.rows[number] * growth ** ((1 + np.sqrt(miss / worst)) / 2)
            self.rows[number] = 1 / atom.even_out(1 / np.minimum(lifted, HIGHEST * base))


def _balanced(problem: Composite, x: Vector) -> list[Vector]:
    """Penalties under which each row curves the objective about as much as the objective curves itself."""
    own = problem.f.typical_diagonal
    if not own.all():
        columns, is_known = _equilibrated_columns(problem, len(x)), own > 0
        if not is_known.any():
            level = _natural_curvature(problem, x, columns, 0.75, 1.0)
            return _row_penalties(problem, (level or 1.0) * columns)
        own = np.where(is_known, own, float(np.median(own[is_known] / columns[is_known])) * columns)
    # A token ridge on a linear objective says nothing of the scale.
    boost = max(1e-2 * _natural_curvature(problem, x, own, 1.0, 0.0), 1.0)
    return _row_penalties(problem, boost * own)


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
        found = sum(
            (t.map.column_squares(row, size) for t, row in zip(problem.coupled, rows)), np.zeros(size)
        )
        columns = np.where(found > 0, found, columns)
    return columns


def _natural_curvature(
    problem: Composite, x: Vector, columns: Vector, quantile: float, default: float
) -> float:
    """The change of the flat terms over a distance found in the data, divided by that distance squared."""
    unit, rows = 1 / np.sqrt(columns), _row_penalties(problem, columns)
    distances, walls = [np.abs(x) / unit], [np.abs(wall - x) / unit for wall in problem.h.limits(x) or ()]
    for term, penalty in zip(problem.coupled, rows):
        z = term.argument(x)
        nearest = inside(term.atom, z)
        distances += [np.abs(each) * np.sqrt(penalty) for each in (term.offset, z - nearest)]
        walls += [np.abs(wall - z) * np.sqrt(penalty) for wall in term.atom.limits(nearest) or ()]
    known = np.concatenate(distances + walls)
    known = known[(known > 0) & (known < np.inf)]
    reach = float(np.sort(known)[int(quantile * (len(known) - 1) + 0.5)]) if len(known) else default
    if reach == 0:
        return 0.0
    variation = float(np.abs(problem.f.linear) @ unit) * reach + variation_of(problem.h, x, reach * unit)
    for term, penalty in zip(problem.coupled, rows):
        variation += variation_of(term.atom, term.argument(x), reach / np.sqrt(penalty))
    return variation / (len(x) * reach**2)

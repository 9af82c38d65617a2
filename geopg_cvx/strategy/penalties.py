"""The first penalties of the method of multipliers: one for each row, and free of the data's units."""

import numpy as np

from ..engine.protocols import Vector
from ..model.composite import Composite, inside
from .scaling import variation_of


def balanced_penalties(problem: Composite, x: Vector) -> list[Vector]:
    """Penalties under which each row curves the objective about as much as the objective curves itself."""
    own = problem.f.typical_diagonal
    columns = np.ones(len(x))
    for _ in range(4):  # equilibrate the maps alone
        rows = _row_penalties(problem, columns)
        found = sum(term.map.column_squares(row, len(x)) for term, row in zip(problem.coupled, rows))
        columns = np.where(found > 0, found, columns)
    natural = _natural_curvature(problem, x, columns) * columns
    is_known = (own > 0) & (found > 0)
    if is_known.any():
        like_the_rest = float(np.median(own[is_known] / columns[is_known])) * columns
        own = np.where(own > 0, own, like_the_rest)
    return _row_penalties(
        problem,
        np.maximum(own, natural * (0.1 if is_known.any() else 1.0))
        if natural.any() or is_known.any()
        else columns,
    )


def _row_penalties(problem: Composite, columns: Vector) -> list[Vector]:
    penalties = []
    for term in problem.coupled:
        lengths2 = term.map.row_squares(1 / np.where(columns > 0, columns, np.inf))
        typical = float(lengths2.mean()) or 1.0
        penalties.append(1 / term.atom.even_out(np.where(lengths2 > 0, lengths2, typical)))
    return penalties


def _natural_curvature(problem: Composite, x: Vector, columns: Vector) -> float:
    """The change of the flat terms over a typical distance, divided by that distance squared."""
    unit, distances = 1 / np.sqrt(columns), [np.abs(x) * np.sqrt(columns)]
    rows = _row_penalties(problem, columns)
    for term, penalty in zip(problem.coupled, rows):
        z = term.argument(x)
        walls = [wall - z for wall in term.atom.limits(inside(term.atom, z)) or ()]
        distances += [
            np.abs(each) * np.sqrt(penalty) for each in (term.offset, z - inside(term.atom, z), *walls)
        ]
    own = problem.f.typical_diagonal
    if own.all():  # where the smooth part alone would go
        distances.append(np.abs(problem.f.at(x).gradient - problem.f.linear) / own / unit)
    known = np.concatenate(distances)
    known = known[(known > 0) & (known < np.inf)]
    if len(known) == 0 and own.any():
        return 0.0
    reach = float(np.median(known)) if len(known) else 1.0
    variation = float(np.abs(problem.f.linear) @ unit) * reach + variation_of(problem.h, x, reach * unit)
    for term, penalty in zip(problem.coupled, rows):
        variation += variation_of(term.atom, term.argument(x), reach / np.sqrt(penalty))
    return variation / (len(x) * reach**2)

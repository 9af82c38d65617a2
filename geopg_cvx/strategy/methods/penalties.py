"""The penalties of the augmented Lagrangian: one for each row, and free of the data's units.

They start on the low side. A low penalty costs a few easy rounds; a high one makes subproblems hard.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ...engine.protocols import Vector
from ...model.composite import Composite, inside
from ...model.functions import Prox
from ...model.smooth import Term
from ...tuning import augmented_lagrangian as tuning
from ...tuning.augmented_lagrangian import STIFFEST
from ..prepare.scaling import variation_of


class Balance(NamedTuple):
    """Penalties under which each row curves the objective about as much as the objective curves itself."""

    rows: list[Vector]
    energy: float  # the objective's change over a distance found in the data


_BALANCES: "WeakKeyDictionary[Composite, tuple[Vector, Balance]]" = WeakKeyDictionary()


def balance(problem: Composite, x: Vector, is_rough: bool = False) -> Balance:
    """It costs as much as a small solve, so the last one is kept. With `is_rough`, that of any x will do."""
    kept = _BALANCES.get(problem)
    if kept is None or not (is_rough or np.array_equal(kept[0], x)):
        kept = _BALANCES[problem] = x, _balanced(problem, x)
    return kept[1]


class Penalties:
    def __init__(self, problem: Composite, base: list[Vector]) -> None:
        self._atoms, self.base = [term.atom for term in problem.coupled], base
        self.rows = [tuning.FIRST_PENALTY * row for row in base]

    @property
    def can_fall(self) -> bool:
        return (
            max(float((row / base).max()) for row, base in zip(self.rows, self.base)) > tuning.LOWEST_PENALTY
        )

    def lower(self) -> None:
        self.rows = [row / tuning.PENALTY_FALL for row in self.rows]

    def lift(self, growth: float, misses: Sequence[Vector]) -> None:
        """By `growth` for the row that misses most, and by its square root for those that are met."""
        worst = max(float(miss.max()) for miss in misses) or 1.0
        for number, (atom, base, miss) in enumerate(zip(self._atoms, self.base, misses)):
            lifted = self.rows[number] * growth ** ((1 + np.sqrt(miss / worst)) / 2)
            self.rows[number] = 1 / atom.even_out(1 / np.minimum(lifted, tuning.HIGHEST_PENALTY * base))


def _balanced(problem: Composite, x: Vector) -> Balance:
    own = problem.f.typical_diagonal
    is_known = own > 0
    if not is_known.all():
        columns = _equilibrated_columns(problem, len(x))
        borrowed = _borrowed_curvature(problem, x, columns) if is_known.any() else 1.0
        own = np.where(is_known, own, borrowed * columns)
    rows = _row_penalties(problem, own)
    if is_known.any():  # a token ridge on a linear objective says nothing of the scale
        reach = _reach(problem, x, own, rows, 1.0)
        level = max(tuning.TOKEN_RIDGE * _natural_curvature(problem, x, own, rows, reach), 1.0)
        curved = sum(map(abs, problem.f.at(x).value_parts[1:]))
        energy = max(level * reach**2, curved if math.isfinite(curved) else 0.0)
    else:
        reach = _reach(problem, x, own, rows, tuning.REACH_QUANTILE) or 1.0
        level = _natural_curvature(problem, x, own, rows, reach) or 1.0
        energy = level * reach**2
    return Balance(
        [_capped(term, x, level * row, energy) for term, row in zip(problem.coupled, rows)], energy
    )


def _borrowed_curvature(problem: Composite, x: Vector, columns: Vector) -> float:
    """For the entries that have none. The others' may be in unrelated units, so their own slopes cap it."""
    own = problem.f.typical_diagonal
    flat = np.where(own > 0, np.inf, columns)  # only those entries move
    rows = [1 / term.map.row_squares(1 / flat) for term in problem.coupled]
    natural = _natural_curvature(
        problem, x, flat, rows, _reach(problem, x, flat, rows, tuning.REACH_QUANTILE)
    )
    return min(float(np.median((own / columns)[own > 0])), tuning.MOST_BORROWED * natural or math.inf)


def _capped(term: Term[Prox], x: Vector, penalty: Vector, energy: float) -> Vector:
    """A tiny row's penalty would be so high that rounding its constant, or its step, loses its multiplier."""
    if energy == 0:
        return penalty
    atom, highest = term.atom, STIFFEST * energy / term.offset**2
    if atom.domain() is None:  # its slopes are bounded, and so is the use of a penalty
        far = np.abs(term.offset) + STIFFEST * np.sqrt(energy / penalty)
        steps = atom.even_out(far**2 / (STIFFEST**2 * energy))
        slopes = np.max([np.abs(v - atom.prox(v, steps)) / steps for v in (far, -far)], axis=0)
        slopes = slopes if atom.is_separable else np.full(len(far), slopes.max())
        highest = np.minimum(highest, np.where(slopes > 0, STIFFEST * slopes**2 / energy, np.inf))
    elif atom.is_separable and (limits := atom.limits(z := term.argument(x))) is not None:
        room = np.maximum(np.minimum(z - limits[0], limits[1] - z), 0.0)  # an idle row should curve nothing
        highest = np.minimum(highest, STIFFEST**2 * energy / np.minimum(room, tuning.WIDEST_ROOM) ** 2)
    return penalty if (penalty <= highest).all() else 1 / atom.even_out(1 / np.minimum(penalty, highest))


def _row_penalties(problem: Composite, curvatures: Vector) -> list[Vector]:
    penalties = []
    for term in problem.coupled:
        lengths2, even_out = term.map.row_squares(1 / curvatures), term.atom.even_out
        if not (term.atom.is_separable or lengths2.all()):  # a constant row takes the units of its own cone
            labels = term.atom.groups()
            means = np.bincount(labels, lengths2)[labels] / np.bincount(labels)[labels]
            lengths2 = np.where(lengths2 > 0, lengths2, means)
        lengths2 = np.where(lengths2 > 0, lengths2, float(lengths2.mean()) or 1.0)
        even = even_out(lengths2)
        is_tiny = lengths2 < tuning.TINY_ROW * even
        if is_tiny.any():  # the geometric mean of the others, group by group
            share = np.log(even_out(np.exp(1.0 * ~is_tiny)))
            even = even_out(np.where(is_tiny, 1.0, lengths2)) ** (1 / share)
        penalties.append(1 / even)
    return penalties


def _equilibrated_columns(problem: Composite, size: int) -> Vector:
    """The squared column scales under which the maps have rows and columns of about unit length."""
    columns = np.ones(size)
    for _ in range(tuning.EQUILIBRATIONS):
        rows = _row_penalties(problem, columns)
        found = sum(
            (t.map.column_squares(row, size) for t, row in zip(problem.coupled, rows)), np.zeros(size)
        )
        columns = np.where(found > 0, found, columns)
    return columns


def _reach(problem: Composite, x: Vector, columns: Vector, rows: list[Vector], quantile: float) -> float:
    """A distance found in the data, or zero.

    Huge bounds, levels and dust give distances on scales of their own. Of several scales we take the one
    nearest to the user's unit.
    """
    unit = 1 / np.sqrt(columns)
    distances = [np.abs(end - x) / unit for end in (0.0, *(problem.h.limits(x) or ()))]
    for term, penalty in zip(problem.coupled, rows):
        z = term.argument(x)
        nearest = inside(term.atom, z)
        ends = z - term.offset, nearest, *(term.atom.limits(nearest) or ())
        distances += [np.abs(end - z) * np.sqrt(penalty) for end in ends]
    known = np.concatenate(distances)
    known = np.sort(known[(known > tuning.SHORTEST_REACH) & (known < np.inf)])
    scales = (
        np.split(known, np.flatnonzero(known[1:] > tuning.SCALE_GAP * known[:-1]) + 1) if len(known) else []
    )
    reaches = [float(each[int(quantile * (len(each) - 1) + 1 / 2)]) for each in scales]
    return min(reaches, key=lambda reach: abs(math.log(reach)), default=0.0)


def _natural_curvature(
    problem: Composite, x: Vector, columns: Vector, rows: list[Vector], reach: float
) -> float:
    """The change of the flat terms over this distance, divided by its square."""
    if reach == 0:
        return 0.0
    unit = 1 / np.sqrt(columns)
    variation = float(np.abs(problem.f.linear) @ unit) * reach + variation_of(problem.h, x, reach * unit)
    for term, penalty in zip(problem.coupled, rows):
        variation += variation_of(term.atom, term.argument(x), reach / np.sqrt(penalty))
    return variation / (len(x) * reach**2)

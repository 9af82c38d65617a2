"""Slacks, which the objective presses onto linear rows.

Each row says u ≥ e. So u is the largest e: a hinge, an absolute value or a maximum. The rows share the
objective's slope in u, as the new term's subgradient says.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...atoms.prox.largest import largest_magnitude, sum_of_largest
from ...atoms.rules.curve import OneSided
from ...atoms.rules.entrywise import Entrywise
from ...atoms.rules.separable import Kinks, Separable
from ...atoms.smooth.powers import Square
from ...engine.protocols import Vector
from ...model.maps import affine
from ...model.maps.affine import Affine
from ...tuning.accuracy import ROUNDING, VISIBLE
from ...tuning.presolve import MAX_PEAKS, MAX_SHIFT
from .folding import Folding
from .model import at, merged
from .reduction import Note, Subgradients
from .rows import WHOLE, groups


class Fold(NamedTuple):
    """u[columns] is the largest of its floor and of its rows in `heights`, which come from `entries`."""

    columns: Vector
    entries: Vector
    heights: list[Affine]
    shares: Callable[[Subgradients, Vector], Vector]  # of the slope in u, for each entry


class Slacks(Folding):
    """A variable that linear rows hold. Of several in one row, the one with the fewest rows is the slack."""

    def find(self) -> None:
        rows = self.rows
        if (rows.is_bound | (rows.lower == rows.upper)).all():
            return
        self.survey()
        is_candidate = self.is_pressed & (self.other_uses == 0) & ~rows.is_pinned
        if not len(entries := np.flatnonzero(is_candidate[rows.column] & ~rows.is_bound[rows.row])):
            return
        self.find_floors()
        self.folds: list[Fold] = []
        count, fewest = rows.per_column(entries), np.full(rows.count, rows.count)
        row, own = rows.row[entries], count[rows.column[entries]]
        np.minimum.at(fewest, row, own)
        rivals = np.bincount(row, own == fewest[row], rows.count)[row]
        rivals = np.where(own > 2, np.bincount(row)[row], rivals)  # a maximum must be the only reading
        has_lost = rows.per_column(entries[(own > fewest[row]) | (rivals > 1) | ~rows.is_pivot(entries)]) > 0
        has_lost |= np.isfinite(self.floor) & (np.abs(self.floor) > MAX_SHIFT)
        has_lost |= (self.square > 0) & ((count > 1) | (self.floor > 0))
        entries = entries[~has_lost[rows.column[entries]]]
        entries = entries[np.argsort(rows.column[entries], kind="stable")]

        own = count[rows.column[entries]]
        for batch in self._batches(entries[own == 1][None]):
            self._fold_one(*batch)
        for batch in self._batches(entries[own == 2].reshape(-1, 2).T):
            self._fold_two(*batch)
        if len(peaks := np.unique(rows.column[entries[own > 2]])) <= MAX_PEAKS:
            for column in peaks:
                self._fold_many(entries[rows.column[entries] == column])
        if self.folds:
            self.drop_columns()

    def _batches(self, entries: Vector) -> list[Vector]:
        """A column of `entries` for each slack. Those that become alike terms go together."""
        rows, columns = self.rows, self.rows.column[entries[0]]
        is_plain = (rows.length[rows.row[entries]] == 2).all(axis=0)
        kind = is_plain + 2 * (self.square[columns] > 0) + 4 * np.isfinite(self.floor[columns])
        alike = (entries[:, group] for group in groups(kind, *rows.block[rows.row[entries]]))
        ordered = (batch[:, np.argsort(batch[0])] for batch in alike)
        return [batch for batch in ordered if all(map(rows.can_take, rows.row[batch]))]

    def _height(self, entries: Vector) -> Affine:
        return self.rows.solved_for(entries, self.limit[entries]).times(self.sign[self.rows.column[entries]])

    def _fold(self, name: str, fold: Fold) -> None:
        self.folds.append(fold)
        self.notes.append(Note(f"folded into {name}", fold.columns))

    def _fold_one(self, entries: Vector) -> None:
        columns, e = self.rows.column[entries], self._height(entries)
        cost, floor, sources = (
            self.cost[columns],
            self.floor[columns],
            self.rows.sources(self.rows.row[entries]),
        )
        if (square := self.square[columns]).any():
            loss = self.add_term(Entrywise(OneSided(Square()), square), e, sources).atom
            self._fold(loss.name, Fold(columns, entries, [e], lambda _, x: loss.gradient(at(e, x))))
        elif np.isfinite(floor[0]):
            self.add_cost(Affine.constant(floor), cost)
            hinge = self.add_term(Separable.kinked("hinge", 0 * cost, cost), e.shifted(-floor), sources)
            self._fold("hinge", Fold(columns, entries, [e], lambda y, _: y[hinge]))
        else:
            self.add_cost(e, cost)
            self._fold("linear", Fold(columns, entries, [e], lambda *_: cost))

    def _fold_two(self, first: Vector, second: Vector) -> None:
        """max(a, b) = m + |a − m| for their mean m. Under a floor, a constant mean leaves a dead zone."""
        columns, entries = self.rows.column[first], np.concatenate([first, second])
        a, b, cost, floor = self._height(first), self._height(second), self.cost[columns], self.floor[columns]
        mean, sources = _mean(a, b), self.rows.sources(self.rows.row[entries])
        if np.abs(mean.offset).max() > MAX_SHIFT or (np.isfinite(floor[0]) and not mean.is_constant):
            return
        width = np.maximum(floor - mean.offset, 0.0)
        atom, none = Separable.kinked("ℓ1", cost, cost), 0 * cost
        if width.any():
            kinks = Kinks(np.array([-width, width]), np.array([cost, none]), np.array([none, cost]))
            atom = Separable("ε-insensitive", kinks, atom.lower, atom.upper)
        self.add_cost(mean.shifted(width), cost)
        term = self.add_term(
            atom, a.shifted(-mean.offset) if mean.is_constant else _mean(a, b.times(-1.0)), sources
        )

        def shares(y: Subgradients, _: Vector) -> Vector:
            total = np.where(width > 0, np.abs(y[term]), cost)
            return np.concatenate([total + y[term], total - y[term]]) / 2

        self._fold(atom.name, Fold(columns, entries, [a, b], shares))

    def _fold_many(self, entries: Vector) -> None:
        """A maximum, or ℓ∞ if the second half of the rows mirrors the first."""
        rows, columns = self.rows, self.rows.column[entries[:1]]
        cost, floor = float(self.cost[columns[0]]), self.floor[columns]
        sources, halves = rows.sources(rows.row[entries]), np.array_split(entries, 2)
        if len(entries) % 2 == 0 and floor[0] <= 0 and all(rows.can_take(rows.row[each]) for each in halves):
            a, b = map(self._height, halves)
            if (mean := _mean(a, b)).is_constant and not mean.offset.any():
                norm = self.add_term(largest_magnitude(a.size, cost), a, sources)

                def shares(y: Subgradients, _: Vector) -> Vector:
                    sides = np.maximum(np.concatenate([y[norm], -y[norm]]), 0.0)
                    return sides + max(cost - sides.sum(), 0.0) / len(sides)  # at zero, every row is tight

                self._fold("ℓ∞", Fold(columns, entries, [a, b], shares))
                return
        has_floor, is_whole = np.isfinite(floor[0]), (rows.block[rows.row[entries]] == WHOLE).all()
        if is_whole or (rows.can_take(rows.row[entries]) and not has_floor):
            e = self._height(entries)
            argument = affine.stack([e, Affine.constant(floor)]) if has_floor else e
            if not argument.is_constant:
                peak = self.add_term(sum_of_largest(argument.size, 1, cost), argument, sources)
                self._fold("max", Fold(columns, entries, [e], lambda y, _: y[peak][: e.size]))

    def restore(self, x: Vector, tol: float) -> None:
        for columns, _, heights, _ in self.folds:
            u = np.concatenate([at(e, x) for e in heights]).reshape(-1, len(columns)).max(axis=0)
            floor = np.where(self.square[columns] > 0, 0.0, self.floor[columns])
            if len(columns) == heights[0].size and np.isfinite(floor[0]):
                size = np.sqrt(heights[0].map.row_squares(x**2)) + np.abs(heights[0].offset)
                u = np.where(u - floor <= ROUNDING * size + tol * np.minimum(size, VISIBLE), floor, u)
            x[columns] = self.sign[columns] * np.maximum(u, floor)

    def complete(self, y: Subgradients, x: Vector) -> None:
        entries, shares = [], []
        for fold in self.folds:
            own, floors = np.maximum(fold.shares(y, x), 0.0), self.floor_entry[fold.columns]
            left = np.maximum(self.cost[fold.columns] - own.reshape(-1, len(floors)).sum(axis=0), 0.0)
            entries += [fold.entries, floors[floors >= 0]]
            shares += [own, left[floors >= 0]]
        held = np.concatenate(entries)
        self.credit(y, self.rows.row[held], -np.concatenate(shares) / self.slope[held])


def _mean(a: Affine, b: Affine) -> Affine:
    return merged(affine.add([a, b])).times(0.5)

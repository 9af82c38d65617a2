"""Rows that say nothing new: the bounds on their variables imply them, or another row is parallel."""

import numpy as np

from ...engine.protocols import Vector
from ...tuning.accuracy import ROUNDING
from .reduction import Note, Reduction, Subgradients
from .rows import WHOLE


class IdleRows(Reduction):
    """The prox keeps the bounds exactly, so these rows hold with no multiplier."""

    def find(self) -> None:
        rows = self.rows
        is_plain = np.array([part.argument.map.selection is not None for part in rows.parts], bool)[
            rows.owner
        ]
        is_free = (rows.lower == -np.inf) & (rows.upper == np.inf)
        is_idle = is_free if not rows.is_bound.any() else self._is_implied(is_plain)
        is_idle = (is_idle & ~is_plain | is_free) & (rows.block == WHOLE)
        if (is_idle & ~is_plain).any():
            self.drop_rows(np.flatnonzero(is_idle))
            self.notes.append(Note("dropped as idle", rows=int(is_idle.sum())))

    def _is_implied(self, is_plain: Vector) -> Vector:
        rows, size = self.rows, self.before.size
        bounds = np.flatnonzero(is_plain[rows.row])
        low, high = _ends(rows.lower[rows.row[bounds]], rows.upper[rows.row[bounds]], 1 / rows.value[bounds])
        lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
        np.maximum.at(lower, rows.column[bounds], low)
        np.minimum.at(upper, rows.column[bounds], high)
        low, high = _ends(lower[rows.column], upper[rows.column], rows.value)
        least = np.bincount(rows.row, low - ROUNDING * np.abs(low), rows.count)
        most = np.bincount(rows.row, high + ROUNDING * np.abs(high), rows.count)
        return (rows.lower <= least) & (most <= rows.upper)

    def restore(self, x: Vector, tol: float) -> None:
        pass

    def complete(self, y: Subgradients, x: Vector) -> None:
        pass


class ParallelRows(Reduction):
    """The longest of them takes the tightest bounds of all. The row that sets a bound gets its multiplier."""

    def find(self) -> None:
        rows = self.rows
        members, labels = self._classes()
        if not len(members):
            return
        lead = rows.value[rows.first[members]]
        longest = _best(labels, np.abs(lead))
        ratio = lead[longest][labels] / lead  # takes a row to the longest of its class
        low, high = _ends(rows.lower[members], rows.upper[members], ratio)
        highest, lowest = _best(labels, low), _best(labels, -high)
        if not (meets := low[highest] <= high[lowest]).any():  # the solve will find the certificate
            return
        self.kept = members[longest[meets]]
        self.setters = [(members[each[meets]], ratio[each[meets]]) for each in (highest, lowest)]
        lower, upper, is_kept = rows.lower.copy(), rows.upper.copy(), np.ones(rows.count, bool)
        lower[self.kept], upper[self.kept] = low[highest[meets]], high[lowest[meets]]
        is_kept[members[meets[labels]]], is_kept[self.kept] = False, True
        for place in np.unique(rows.owner[members]):
            self.keep_rows(place, np.flatnonzero(is_kept[rows.span(place)]), lower, upper)
        self.notes.append(Note("merged with parallel ones", rows=int((~is_kept).sum())))

    def _classes(self) -> tuple[Vector, Vector]:
        """The rows that have a twin, and their classes. A hash proposes twins, and the entries decide."""
        rows = self.rows
        unit = rows.value / rows.value[rows.first[rows.row]]
        hashes = np.bincount(
            rows.row, unit * np.random.default_rng(0).random(self.before.size)[rows.column], rows.count
        )
        order = np.flatnonzero((rows.length > 1) & (rows.block == WHOLE))
        if np.diff(np.sort(hashes[order])).all():  # which is ten times faster than finding their order
            return order[:0], order[:0]
        order = order[np.argsort(hashes[order], kind="stable")]
        pairs = np.flatnonzero((np.diff(hashes[order]) == 0) & (np.diff(rows.length[order]) == 0))
        if not len(pairs):
            return pairs, pairs
        (one, local), (other, _) = rows.entries(order[pairs]), rows.entries(order[pairs + 1])
        differs = (rows.column[one] != rows.column[other]) | (unit[one] != unit[other])
        pairs = pairs[np.bincount(local, differs, len(pairs)) == 0]
        places = np.union1d(pairs, pairs + 1)
        return order[places], np.cumsum(~np.isin(places - 1, pairs)) - 1

    def restore(self, x: Vector, tol: float) -> None:
        pass

    def complete(self, y: Subgradients, x: Vector) -> None:
        found = np.concatenate([y[part] for part in self.rows.parts])[self.kept]
        self.credit(y, self.kept, -found)
        for (setters, ratio), side in zip(self.setters, (np.minimum, np.maximum)):
            self.credit(y, setters, ratio * side(found, 0.0))


def _ends(lower: Vector, upper: Vector, factor: Vector) -> Vector:
    """Of an interval times a factor."""
    return np.where(factor > 0, (lower, upper), (upper, lower)) * factor


def _best(labels: Vector, score: Vector) -> Vector:
    """For each label, the first place with the highest score."""
    order = np.lexsort((-score, labels))
    return order[np.flatnonzero(np.diff(labels[order], prepend=-1))]

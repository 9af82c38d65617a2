"""Variables that an equality defines. Two patterns let them go without adding an entry to any matrix."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from ...atoms.rules.constrained import LevelSet
from ...atoms.rules.entrywise import Entrywise
from ...atoms.rules.radial import Radial
from ...atoms.rules.separable import Separable, add_up
from ...engine.protocols import Vector
from ...model.functions import Loss
from ...model.maps.affine import Affine
from ...model.maps.linear import LinearMap
from ...tuning.accuracy import ROUNDING, VISIBLE
from ...tuning.presolve import MAX_SHIFT
from ..parts import Part
from .model import Model, at, box, is_box, merged
from .reduction import Note, Reduction, Subgradients, terms_of
from .rows import WHOLE, groups, joined, read_columns


class Substitution(Reduction):
    """Each pivot's variable takes the value at which its equality holds. No definition reads another."""

    def find(self) -> None:
        rows = self.rows
        self.is_equality = (rows.lower == rows.upper) & np.isfinite(rows.lower) & ~rows.is_bound
        self.definitions: list[tuple[Vector, Affine]] = []  # pivots, and the values of their variables
        if self.is_equality.any():
            self.substitute()
        if self.definitions:
            self.pivots = np.concatenate([pivots for pivots, _ in self.definitions])
            self.notes.append(Note("substituted", rows.column[self.pivots]))

    @abstractmethod
    def substitute(self) -> None: ...

    def define(self, pivots: Vector) -> Affine:
        rows = self.rows
        value = rows.solved_for(pivots, rows.lower[rows.row[pivots]])
        self.definitions.append((pivots, value))
        self.add_cost(value, self.before.linear[rows.column[pivots]])
        return value

    def _take_over(self, model: Model, lost: Vector) -> bool:
        old, self.before, self._costs = self.before, model, []
        for pivots, value in self.definitions:
            self.add_cost(value, model.linear[self.rows.column[pivots]])
        return not model.linear[lost][old.linear[lost] == 0].any()  # a slack must stay without a cost

    def restore(self, x: Vector, tol: float) -> None:
        rows, own = self.rows, self._own_terms
        for pivots, value in self.definitions:
            x[rows.column[pivots]] = at(value, x)
        if len(own.kinks.at) or own.domain() is not None:
            size = np.concatenate(
                [np.sqrt(value.map.row_squares(x**2)) + np.abs(value.offset) for _, value in self.definitions]
            )
            margin = ROUNDING * size + tol * np.minimum(size, VISIBLE / np.abs(rows.value[self.pivots]))
            exact = found = x[rows.column[self.pivots]]
            for stop in (*own.kinks.at, own.lower, own.upper):
                found = np.where(np.abs(exact - stop) <= margin, stop, found)
            x[rows.column[self.pivots]] = np.clip(found, own.lower, own.upper)

    @cached_property
    def _own_terms(self) -> Separable:
        """The kinks and bounds that the lost entries had, an ℓ1 ball's among them."""
        place = np.full(self.before.size, -1)
        place[self.rows.column[self.pivots]] = np.arange(len(self.pivots))
        found = []
        for part in self._successors:
            atom = part.atom.inner if isinstance(part.atom, LevelSet) else part.atom
            if isinstance(atom, Separable) and (picks := part.argument.map.selection) is not None:
                own = np.flatnonzero((place[picks.columns] >= 0) & (picks.scale != 0))
                on_entries = atom.restricted(own).pulled_back(picks.scale[own], part.argument.offset[own])
                found.append((place[picks.columns[own]], on_entries))
        return add_up(len(self.pivots), found)

    def complete(self, y: Subgradients, x: Vector) -> None:
        rows, force = self.rows, self.before.linear.copy()
        for part in (part for part, successors in self._successors.items() if successors):
            slope = part.atom.gradient(at(part.argument, x)) if isinstance(part.atom, Loss) else y[part]
            force += part.argument.map.adjoint(slope, len(x))
        self.credit(y, rows.row[self.pivots], -force[rows.column[self.pivots]] / rows.value[self.pivots])


class Singletons(Substitution):
    """r == Ax − b, where r is in no other row and in at most one term or bound. The row moves into that term.

    Of several such variables a row defines the one on the longest diagonal, as r is beside the first x in
    r == diff(x). Then the kind of term decides. With no winner, as in sum(w) == 1, it defines none.
    """

    FREE, SMOOTH, KINKED, BOUNDED, KEPT = range(5)

    def substitute(self) -> None:
        rows = self.rows
        in_bounds = rows.per_column(rows.first[rows.is_bound])
        is_single = (
            (rows.per_column(slice(None)) - in_bounds == 1) & (in_bounds + rows.uses <= 1) & ~rows.is_pinned
        )
        if not len(entries := np.flatnonzero(self.is_equality[rows.row] & is_single[rows.column])):
            return
        parts, (user, place, rank) = self.before.parts, self._users()
        entries = entries[rank[rows.column[entries]] < self.KEPT]
        diagonal, best = rows.column[entries] - rows.row[entries] + rows.count, np.zeros(rows.count, np.intp)
        score = self.KEPT * np.bincount(diagonal)[diagonal] - rank[rows.column[entries]]
        np.maximum.at(best, rows.row[entries], score)
        entries = entries[score == best[rows.row[entries]]]
        entries = entries[np.bincount(rows.row[entries], minlength=rows.count)[rows.row[entries]] == 1]
        entries = entries[rows.is_pivot(entries)] if len(entries) else entries

        moved: dict[Part, list[tuple[Part, Vector]]] = {}
        for group in groups(user[rows.column[entries]], rows.block[rows.row[entries]]):
            pivots, columns = entries[group], rows.column[entries[group]]
            part = parts[user[columns[0]]] if rank[columns[0]] != self.FREE else None
            if part is not None and not isinstance(part.atom, Entrywise | Separable):
                if len(pivots) < part.argument.size:
                    continue
                pivots = pivots[np.argsort(place[columns])]
            if rows.can_take(rows.row[pivots]):
                value, own = self.define(pivots), place[rows.column[pivots]]
                if part is not None:
                    moved.setdefault(part, []).append((_behind(part, own, value), own))
        if self.definitions:
            self.drop_rows(rows.row[np.concatenate([pivots for pivots, _ in self.definitions])])
        for part, successors in moved.items():
            self.drop_entries(part, np.concatenate([own for _, own in successors]))
            self._successors[part] += successors

    def _users(self) -> tuple[Vector, Vector, Vector]:
        """For a column with one use: the part, the row in it, and the rank of that use."""
        rows, size = self.rows, self.before.size
        user, place = np.full(size, -1), np.zeros(size, np.intp)
        rank = np.where(rows.uses + rows.per_column(rows.is_bound[rows.row]) > 0, self.KEPT, self.FREE)
        for number, part in enumerate(self.before.parts):
            if (picks := part.argument.map.selection) is not None:
                own = np.flatnonzero(picks.scale)
                columns = picks.columns[own]
                user[columns], place[columns], rank[columns] = number, own, self._rank(part, own, columns)
        return user, place, rank

    def _rank(self, part: Part, own: Vector, columns: Vector) -> Vector | int:
        """Curves and sets keep their variables, which the prox holds inside their domains."""
        atom = part.atom
        if isinstance(atom, Loss):
            return self.SMOOTH
        if is_box(part):  # a slack with a cost would add its row to the objective, to cancel there
            is_slack = (atom.lower[own] < atom.upper[own]) & (self.before.linear[columns] == 0)
            return np.where(is_slack, self.BOUNDED, self.KEPT)
        is_norm = isinstance(atom, Radial) and atom.profile.size == 1 and atom.domain() is None
        return self.KINKED if is_norm or (isinstance(atom, Separable) and atom.bend is None) else self.KEPT


def _behind(part: Part, own: Vector, value: Affine) -> Part:
    """These rows of a part on plain entries, with `value` in place of the entries."""
    argument = value.times(part.argument.map.pieces[0].scale[own]).shifted(part.argument.offset[own])
    if is_box(part):
        return box(argument, part.atom.lower[own], part.atom.upper[own], part.sources)
    atom = terms_of(part.atom, own) if isinstance(part.atom, Entrywise | Separable) else part.atom
    return Part(atom, argument, part.sources)


class Doubletons(Substitution):
    """new == trade + held: one entry is a multiple of another plus a constant, and hands it all its terms."""

    def substitute(self) -> None:
        rows, size = self.rows, self.before.size
        if not len(pivots := self._pivots()):
            return
        columns, partners = rows.column[pivots], self._partners(pivots)
        target, factor, shift = np.arange(size), np.ones(size), np.zeros(size)
        target[columns], factor[columns] = rows.column[partners], -rows.value[partners] / rows.value[pivots]
        shift[columns] = rows.lower[rows.row[pivots]] / rows.value[pivots]
        is_lost = target != np.arange(size)

        self.drop_rows(rows.row[pivots])
        for part in self.before.parts:
            for each, own in self._successors.get(part, [(part, slice(None))]):
                if any(is_lost[piece.columns].any() for piece in each.argument.map.pieces):
                    argument = _renamed(each.argument, is_lost, target, factor, shift)
                    if argument.is_constant and not isinstance(part.atom, Loss | Separable):
                        return  # it would be placed nowhere, and leave no subgradient
                    new = Part(each.atom, argument, part.sources)
                    if is_box(each):
                        new = box(argument, each.atom.lower, each.atom.upper, part.sources)
                    self._successors[part] = [(new, own)]
        self.define(pivots)

    def restore(self, x: Vector, tol: float) -> None:
        super().restore(
            x, 0.0
        )  # the kinks and bounds have stayed in the prox, so only rounding is in the way

    def _partners(self, entries: Vector) -> Vector:
        return 2 * self.rows.first[self.rows.row[entries]] + 1 - entries

    def _pivots(self) -> Vector:
        """Of two entries, the one that fewer rows read goes. A chain of ties loses one link at a time."""
        rows = self.rows
        first = rows.first[self.is_equality & (rows.length == 2) & (rows.block == WHOLE)]
        if not len(first):
            return first
        weight = rows.per_column(~rows.is_bound[rows.row]) + 0.0
        is_in_block = np.zeros(len(weight), bool)
        for part in rows.others:
            atom, columns = part.atom, joined([*map(read_columns, part.argument.map.pieces)], int)
            atom = atom.inner if isinstance(atom, LevelSet) else atom
            if part.argument.map.selection is None:
                weight[columns] += part.argument.size
            elif isinstance(atom, Separable):  # near a pole, a curve needs every digit of its argument
                weight[columns] += np.inf if atom.bend is not None and atom.domain() is not None else 0.0
            elif not isinstance(atom, Loss):
                is_in_block[columns] = True  # other terms on its entries would push it behind a map
        weight[rows.is_pinned] = np.inf

        pivots = first + (weight[rows.column[first + 1]] <= weight[rows.column[first]])
        lost, kept = rows.column[pivots], rows.column[self._partners(pivots)]
        is_safe = np.isfinite(weight[lost]) & ~is_in_block[lost] & ~is_in_block[kept]
        is_safe &= rows.is_pivot(pivots) & rows.is_pivot(self._partners(pivots))
        is_safe &= np.abs(rows.lower[rows.row[pivots]]) <= MAX_SHIFT * np.abs(rows.value[pivots])
        pivots = pivots[is_safe][np.unique(lost[is_safe], return_index=True)[1]]
        return pivots[rows.per_column(pivots)[rows.column[self._partners(pivots)]] == 0]


def _renamed(argument: Affine, is_lost: Vector, target: Vector, factor: Vector, shift: Vector) -> Affine:
    """The argument with factor·x[target] + shift in place of x."""
    count, offset, pieces = argument.size, argument.offset, []
    for piece in argument.map.pieces:
        if not is_lost[piece.columns].any():
            pieces.append(piece)
            continue
        row, column, value = piece.triplets()
        offset = offset + np.bincount(row, value * shift[column], count)
        pieces += LinearMap.from_triplets(count, row, target[column], value * factor[column]).pieces
    renamed = Affine(LinearMap(count, pieces), offset)
    return merged(renamed) if len(pieces) > 1 else renamed

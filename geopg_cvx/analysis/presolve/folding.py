"""What makes a variable an epigraph variable: the objective presses it, and only constraints hold it."""

from functools import cached_property

import numpy as np

from ...atoms.rules.entrywise import Entrywise
from ...engine.protocols import Vector
from ..parts import Part
from .reduction import Reduction
from .rows import joined


class Folding(Reduction):
    """Each column t is seen as u = ±t, with which the objective rises. Its bounds are a floor under u."""

    def survey(self) -> None:
        rows, linear = self.rows, self.before.linear
        self.cost, self.sign = np.abs(linear), np.where(linear < 0, -1.0, 1.0)
        self.square = np.zeros(len(linear))  # the weight of t², where that is its only cost
        for part in self._squares:
            picks = part.argument.map.pieces[0]
            own = np.flatnonzero((part.argument.offset == 0) & (picks.scale != 0))
            self.square[picks.columns[own]] = (part.atom.weights * picks.scale**2)[own]
        self.square[linear != 0] = 0.0
        self.is_pressed = (self.cost > 0) | (self.square > 0)
        self.other_uses = rows.uses - (self.square > 0)
        if self.is_pressed.any():
            self.is_pressed &= rows.per_column(~self.holds) == 0

    @cached_property
    def slope(self) -> Vector:
        """Of each entry's row in u."""
        return self.rows.value * self.sign[self.rows.column]

    @cached_property
    def limit(self) -> Vector:
        """The side of each entry's row that keeps u from falling."""
        rows = self.rows
        return np.where(self.slope > 0, rows.lower[rows.row], rows.upper[rows.row])

    @cached_property
    def holds(self) -> Vector:
        """Marks the entries whose row has that side and no other."""
        rows = self.rows
        return ((rows.lower == -np.inf) | (rows.upper == np.inf))[rows.row] & np.isfinite(self.limit)

    def find_floors(self) -> None:
        """The tightest bound on each u, and the entry that sets it."""
        rows = self.rows
        bounds = np.flatnonzero(self.holds & rows.is_bound[rows.row])
        heights = self.limit[bounds] / self.slope[bounds] + 0.0
        self.floor, self.floor_entry = np.full(len(self.cost), -np.inf), np.full(len(self.cost), -1)
        np.maximum.at(self.floor, rows.column[bounds], heights)
        tightest = bounds[heights == self.floor[rows.column[bounds]]]
        self.floor_entry[rows.column[tightest]] = tightest

    @cached_property
    def _squares(self) -> list[Part]:
        return [
            part
            for part in self.before.terms
            if isinstance(part.atom, Entrywise) and part.atom.is_quadratic and part.argument.map.selection
        ]

    def drop_columns(self) -> None:
        """With their rows and their squares."""
        is_lost = np.zeros(self.before.size, bool)
        is_lost[joined([note.columns for note in self.notes], int)] = True
        self.drop_rows(self.rows.row[is_lost[self.rows.column]])
        for part in self._squares:
            if len(own := np.flatnonzero(is_lost[part.argument.map.pieces[0].columns])):
                self.drop_entries(part, own[part.argument.map.pieces[0].scale[own] != 0])

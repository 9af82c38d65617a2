"""Which prox parts fit into one exact prox h, and which must stay behind their maps.

The rules, in order:
1. Kinks and bounds on single entries always add up.
2. A curve or an ℓ1-type ball joins them on its entries, if no other block has those.
3. Any other atom of plain entries becomes a block if those entries carry nothing else. Group norms
   also take signs and ℓ1 with them.
4. Kinks and bounds on the differences along paths become chains, if no block has those entries and their
   own kinks and bounds are the same all along, and if that leaves no matrix for the multipliers.
5. A single linear row wraps the blocks that it touches, and the chains if it has one sign on them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..atoms.prox.spectral import OfEigenvalues, Spectral
from ..atoms.rules.constrained import Budget, Capped, LevelSet, OneConstraint
from ..atoms.rules.radial import Radial
from ..atoms.rules.separable import Separable, add_up
from ..atoms.rules.wrappers import Moved, OnSubspace
from ..engine.protocols import EPS, Vector
from ..model.blocks import side_by_side
from ..model.composite import inside
from ..model.functions import Prox
from ..model.maps.matrices import is_close
from .chains import Chains, as_differences, find_chains
from .entries import Entries
from .memo import Memo
from .parts import Part, stack_alike

MAX_KINKS = 8  # on one entry; the prox makes a pass for each
MAX_BUDGETS = 4
BOUND_TOLERANCE = 64 * EPS  # bounds nearer than this share of their size, or of 1, are taken to be equal
# A bound may be what is left of larger constants, as in x + 1000.1 == 1000.4. This share of its size, and at
# most of 1, allows for seven lost digits, and is a tenth of what a row behind a map may miss by.
CANCELLED_BOUND = 1e-9
CONSTANT_ROW_TOLERANCE = 1e-12  # of its size or of 1, after the sums that cancelled a row's variables
MAX_EXCUSED_MISS = 10 * CANCELLED_BOUND  # of such a row, if large constants cancelled along with them
SEARCH_TOLERANCE = 64 * EPS  # of its terms: a constraint that a prox misses by more stays behind its map


@dataclass(frozen=True, eq=False)
class Block:
    index: Vector
    atom: Prox
    part: Part


class Placement:
    def __init__(
        self, parts: list[Part], size: int, memo: Memo, rounding: Callable[[list[Any]], float]
    ) -> None:
        """`rounding` bounds the error of a part's offset, given its sources."""
        self.size = size
        self._place(parts, memo, with_chains=True)
        # The interior path takes differences with the other rows at no cost, and has no use for their prox.
        if self.chains and self.coupled and all(part.argument.map.is_explicit for part in self.coupled):
            self._place(parts, memo, with_chains=False)
        for part, miss in self._constant_misses:
            self._note_empty(part, miss * (np.abs(miss) > min(rounding(part.sources), MAX_EXCUSED_MISS)))

    def _place(self, parts: list[Part], memo: Memo, with_chains: bool) -> None:
        size, self.constant = self.size, 0.0
        self.empty: tuple[Part, Vector] | None = None  # a part with no point, and a normal that shows it
        self.crossed: int | None = None  # an entry whose bounds contradict each other
        self.coupled: list[Part] = []
        self.entries: list[Entries] = []
        self.blocks: list[Block] = []
        self.chains: Chains | None = None
        self.budgets: list[Block] = []
        self._taken = np.zeros(size, bool)
        self._constant_misses: list[tuple[Part, Vector]] = []

        parts = [part for part in parts if not self._folds_into_constant(part)]
        picking = stack_alike([part for part in parts if part.argument.map.selection is not None], memo)
        picking = [part for part in picking if not self._joins_entries(part)]
        self.separable = self._add_up()
        for part in sorted(picking, key=_is_not_separable):
            if not (self._becomes_block(part) or self._is_implied(part, picking)):
                self.coupled.append(part)
        top = list(self.blocks)
        general = [part for part in parts if part.argument.map.selection is None]
        general = self._join_chains(general, top, memo) if with_chains else general
        rows = sorted(filter(_is_linear_row, general), key=_budget_priority)[: 2 * MAX_BUDGETS]
        self.coupled += stack_alike([part for part in general if part not in rows], memo)
        self.coupled.sort(key=_is_not_separable)
        for part in rows:
            if len(self.budgets) == MAX_BUDGETS or self.is_infeasible or not self._becomes_budget(part, top):
                self.coupled.append(part)
        self.coupled = stack_alike(self.coupled, memo)
        unblocked = np.flatnonzero(~self._taken)
        free = [(unblocked, self._plain(unblocked))] if len(unblocked) or not top else []
        self.h = side_by_side([*((block.index, block.atom) for block in top), *free], size)

    @property
    def is_infeasible(self) -> bool:
        return self.empty is not None or self.crossed is not None

    def _plain(self, index: Vector) -> Separable:
        is_whole = len(index) == self.size and bool((np.diff(index) > 0).all())
        return self.separable if is_whole else self.separable.restricted(index)

    def _folds_into_constant(self, part: Part) -> bool:
        atom = part.atom
        if isinstance(atom, LevelSet) and atom.is_empty:
            self._note_empty(part, np.ones(atom.size))
        if isinstance(atom, Radial):
            self._note_empty(part, 1.0 * (atom.profile.upper < 0)[atom.labels])
        if isinstance(atom, Separable):
            self._note_empty(part, _cross(atom.lower, atom.upper) * np.where(atom.lower == np.inf, -1.0, 1.0))
        if part.argument.is_constant:
            self._fold(part, atom, np.arange(atom.size))
        return part.argument.is_constant

    def _note_empty(self, part: Part, normal: Vector) -> None:
        if self.empty is None and normal.any():
            self.empty = part, normal

    def _fold(self, part: Part, atom: Prox, rows: Vector) -> None:
        """`atom` is the part on these rows, which are constant."""
        z, normal = part.argument.offset[rows], np.zeros(part.argument.size)
        nearest = inside(atom, z)
        value = atom.value(nearest)
        size = np.abs(z) if atom.is_separable else 100 * np.abs(z).max()  # a projection may be a search
        normal[rows] = np.where(
            np.abs(nearest - z) > CONSTANT_ROW_TOLERANCE * np.maximum(size, 0.1), z - nearest, value == np.inf
        )
        if normal.any():
            self._constant_misses.append((part, normal))
        self.constant += value

    def _joins_entries(self, part: Part) -> bool:
        """Rule 1. Of a curve, only the domain joins here."""
        picks = part.argument.map.selection
        if picks is None or not isinstance(part.atom, Separable):
            return False
        atom, offset, rows = part.atom, part.argument.offset, np.flatnonzero(picks.scale)
        columns, scale = picks.columns[rows], picks.scale[rows]
        if atom.bend is not None:
            atom = Separable.box(atom.size, atom.lower, atom.upper)
        elif len(atom.kinks.at) and len(rows) and np.bincount(columns).max() > MAX_KINKS:
            return False
        if len(rows) < atom.size:
            fixed = np.flatnonzero(picks.scale == 0)
            self._fold(part, atom.restricted(fixed), fixed)
            atom, offset = atom.restricted(rows), offset[rows]
        self.entries.append(Entries(part, rows, columns, scale, atom.pulled_back(scale, offset)))
        return part.atom.bend is None

    def _add_up(self) -> Separable:
        total = add_up(self.size, [(each.columns, each.atom) for each in self.entries])
        if (crossed := _cross(total.lower, total.upper)).any():
            self.crossed = int(crossed.argmax())
        lower = np.where(crossed, total.lower, np.minimum(total.lower, total.upper))
        return Separable(total.name, total.kinks, lower, total.upper)

    def _becomes_block(self, part: Part) -> bool:
        """Rules 2 and 3."""
        picks = part.argument.map.selection
        if picks is None or self.is_infeasible or self._taken[picks.columns[picks.scale != 0]].any():
            return False
        index = picks.columns
        if picks.scale.all() and np.bincount(index).max() == 1:
            atom = self._block_atom(part.atom, self._plain(index), picks.scale, part.argument.offset)
        else:
            index, atom = self._on_subspace(part)
        if atom is None:
            return False
        self._taken[index] = True
        self.blocks.append(Block(index, atom, part))
        return True

    def _block_atom(self, atom: Prox, plain: Separable, scale: Vector, shift: Vector) -> Prox | None:
        if isinstance(atom, Separable):
            bend = atom.pulled_back(scale, shift).bend
            name = atom.name if plain.name in ("zero", "box") else f"{atom.name} + {plain.name}"
            return None if bend is None else Separable(name, plain.kinks, plain.lower, plain.upper, bend)
        if isinstance(atom, LevelSet) and (cap := _one_kink_each(atom.inner)):
            capped = Capped(plain, cap.pulled_back(scale, shift), atom.high, atom.key)
            return capped if _has_points(capped) else None
        if not is_close(atom.even_out(scale**2), scale**2):
            return None
        if not plain.ignores().all():
            if not isinstance(atom, Radial) or shift.any() or not plain.is_cone_like().all():
                return None
            inner = plain.pulled_back(1 / scale, shift)
            atom = Radial(f"{atom.name} + {plain.name}", atom.labels, atom.profile, inner)
        return atom if (scale == 1).all() and not shift.any() else Moved(atom, scale, shift)

    def _on_subspace(self, part: Part) -> tuple[Vector, Prox | None]:
        """A function of the spectrum, on the entries of a symmetric, Hermitian or complex variable."""
        picks, atom, offset = part.argument.map.selection, part.atom, part.argument.offset
        assert picks is not None
        index = np.unique(picks.columns[picks.scale != 0])
        if not isinstance(atom, Spectral) or not self._plain(index).ignores().all():
            return index, None
        local = np.searchsorted(index, picks.columns).clip(max=len(index) - 1)
        lengths = np.sqrt(np.bincount(local, picks.scale**2))
        unit = picks.scale / lengths[local]
        if np.ptp(lengths) > 1e-13 * lengths[0] or not atom.keeps(local, unit, offset):
            return index, None
        return index, OnSubspace(Moved(atom, np.full(atom.size, lengths[0]), offset), local, unit)

    def _is_implied(self, part: Part, parts: list[Part]) -> bool:
        """Whether it is a PSD cone that the domain of a log det or an entropy already enforces."""
        return part.atom.name == "PSD cone" and any(
            isinstance(other.atom, OfEigenvalues) and other.atom.has_barrier and _same_selection(part, other)
            for other in parts
        )

    def _join_chains(self, parts: list[Part], top: list[Block], memo: Memo) -> list[Part]:
        """Rule 4. Returns the parts that are left."""
        found = [each for part in parts if (each := memo(as_differences, part, self.size)) is not None]
        if self.is_infeasible or (chains := find_chains(found, self.separable, self._taken)) is None:
            return parts
        self.chains, self._taken[chains.index] = chains, True
        top.append(Block(chains.index, chains.atom, chains.links[0].part))
        joined = {each.part for each in chains.links}
        return [part for part in parts if part not in joined]

    def _becomes_budget(self, part: Part, top: list[Block]) -> bool:
        """Rule 5. `top` holds the blocks that no budget has wrapped, and the budgets."""
        row = part.argument.map.adjoint(np.ones(1), self.size)
        touched = [block for block in top if row[block.index].any()]
        if any(block in self.budgets for block in touched) or not row.any():
            return False
        # Entries of both signs can cancel on a flat piece. A search for the multiplier then runs off, and its
        # rounding lifts the chain until any miss looks small.
        if self.chains is not None and row[self.chains.index].min() < 0 < row[self.chains.index].max():
            return False
        loose = np.flatnonzero((row != 0) & ~self._taken)
        pieces = [(block.index, block.atom) for block in touched] + [(loose, self._plain(loose))] * bool(
            len(loose)
        )
        index = np.sort(np.concatenate([own for own, _ in pieces]))
        inner = side_by_side([(np.searchsorted(index, own), atom) for own, atom in pieces], len(index))
        low, high = float(part.atom.lower[0]), float(part.atom.upper[0])
        budget = Budget(inner, row[index], low, high, key=part.argument.map)  # the same under new bounds
        if not _has_points(budget):  # the method of multipliers will find the certificate
            return False
        self._taken[index] = True
        self.budgets.append(Block(index, budget, part))
        top[:] = [block for block in top if block not in touched] + self.budgets[-1:]
        return True


def _cross(lower: Vector, upper: Vector) -> Vector:
    """Marks the bounds that nothing lies between."""
    size = np.minimum(np.abs(lower), np.abs(upper))
    rounding = np.maximum(BOUND_TOLERANCE * np.maximum(size, 0.1), CANCELLED_BOUND * np.minimum(size, 1.0))
    return (lower - upper > rounding) | (lower == np.inf) | (upper == -np.inf)


def _is_not_separable(part: Part) -> bool:
    return not isinstance(part.atom, Separable)


def _is_linear_row(part: Part) -> bool:
    is_box = isinstance(part.atom, Separable) and part.atom.is_box
    return is_box and part.argument.size == 1 and part.argument.map.selection is None


def _one_kink_each(atom: Prox) -> Separable | None:
    return atom if isinstance(atom, Separable) and atom.bend is None and len(atom.kinks.at) == 1 else None


def _budget_priority(part: Part) -> tuple[bool, int]:
    """Equalities first, then the rows that reach most entries."""
    return part.atom.lower[0] != part.atom.upper[0], -len(part.argument.map.support)


def _has_points(atom: OneConstraint) -> bool:
    """Whether the constraint can be met, and with a multiplier that rounding does not swamp."""
    return atom.least_violation() <= SEARCH_TOLERANCE


def _same_selection(a: Part, b: Part) -> bool:
    first, second = a.argument.map.selection, b.argument.map.selection
    if first is None or second is None:
        return False
    pairs = (
        (first.columns, second.columns),
        (first.scale, second.scale),
        (a.argument.offset, b.argument.offset),
    )
    return all(np.array_equal(*pair) for pair in pairs)

"""The problem in the solver's own coordinates, x = origin + T·y, and the way back to the user's.

The change is exact: both problems have the same objective at matching points. A frame never changes, and
`moved_to` makes another. The user's coupled terms come first, and then the parts of h that left it.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from ...engine.protocols import Vector
from ...model import compensated
from ...model.composite import Composite, Hidden, inside
from ...model.functions import Fragment, Loss, Prox, Squares, Zero
from ...model.maps import matrices as mx
from ...model.maps.linear import LinearMap
from ...model.smooth import Term
from ...tuning.coordinates import LEAST_REACH, UNLIKE_CURVATURES
from ..outcome import Duals, Outcome
from .basis import Basis
from .exact_maps import in_basis, value_at


class Frame:
    def __init__(self, user: Composite, basis: Basis | None = None, frees_units: bool = False) -> None:
        """With `frees_units`, an atom that takes one step for columns in unlike units leaves h for a map."""
        self.user, self.basis, self.origin = user, basis, np.zeros(user.f.size)
        anchors = np.zeros(0, np.intp) if basis is None else basis.anchors
        self._source, self._fragments = _vacated(
            user, anchors, in_unlike_units(user) if frees_units else False
        )
        self.problem = self._at_zero = self._source if basis is None else _in_basis(self._source, basis)

    @property
    def is_users(self) -> bool:
        return self.problem is self.user

    def moved_to(self, x: Vector) -> "Frame":
        """The frame with its origin at x, on the entries that can follow."""
        moved = copy(self)
        moved._move(x)
        return moved

    def _move(self, x: Vector) -> None:
        source, f = self._source, self._source.f
        origin, h = source.h.recentred(x if self.basis is None else self.basis.solve(x))
        origin = origin if self.basis is None else self.basis @ origin  # this changes no entry that h reads
        gained = compensated.dot(f.linear, origin)
        losses = [
            Term(term.atom, term.map, value_at(old.map, origin, old.offset).rounded())
            for old, term in zip(f.terms, self._at_zero.f.terms)
        ]
        smooth = replace(
            self._at_zero.f,
            centre=f.centre - origin,
            terms=losses,
            constant=gained.plus(f.constant).rounded(),
            least_reach=LEAST_REACH * float(np.abs(origin).max()),
        )
        coupled, shifts, terms = [], [], []
        for old, term in zip(source.coupled, self._at_zero.coupled):
            z = value_at(old.map, origin, old.offset)
            shift, atom = term.atom.recentred(z.high)
            coupled.append(Term(atom, term.map, (z.high - shift) + z.low))
            shifts.append(shift)
            terms.append(np.sqrt(old.map.row_squares(origin**2)) + np.abs(old.offset))
        extent2 = float(f.typical_diagonal @ origin**2) + sum(f.term_offsets2)
        hidden = Hidden(float(np.abs(f.linear) @ np.abs(origin)), extent2, shifts, terms)
        self.origin, self.problem = origin, Composite(smooth, h, coupled, self._at_zero.alpha, hidden)

    def from_user(self, x: Vector) -> Vector:
        return x - self.origin if self.basis is None else self.basis.solve(x - self.origin)

    def to_user(self, y: Vector) -> Vector:
        return self.origin + (y if self.basis is None else self.basis @ y)

    def back(self, outcome: Outcome) -> Outcome:
        """The same outcome for the user's problem."""
        if self.is_users or (duals := outcome.duals) is None:
            return replace(outcome, x=self.to_user(outcome.x))
        images = [p + shift for p, shift in zip(duals.images, self.problem.hidden.shifts)] or duals.images
        own, subgradient, is_active = (
            len(self.user.coupled),
            duals.subgradient,
            self.problem.h.active_set(duals.x),
        )
        scalars = dict(duals.scalars)
        for number, (_, entries, row, key) in enumerate(self._fragments, own):
            subgradient = subgradient + self._source.coupled[number].map.adjoint(
                duals.multipliers[number], len(is_active)
            )
            if row is None:
                is_active[entries] = self.problem.coupled[number].atom.active_set(duals.images[number])
            else:
                scalars[key] = float(duals.multipliers[number][0])
        x, steps = self.to_user(self._meeting_fragments(duals)), self.user.h.even_out(duals.steps)
        found = Duals(x, subgradient, steps, duals.multipliers[:own], images[:own], scalars)
        found = found._replace(x=self._on_kinks(is_active, found))
        x = found.x if outcome.x is duals.x else inside(self.user.h, self.to_user(outcome.x))
        return replace(outcome, x=x, duals=found)

    def _on_kinks(self, is_active: Vector, duals: Duals) -> Vector:
        """Adding the origin rounds. The prox puts active entries back exactly on their bounds and kinks."""
        h, x = self.user.h, duals.x
        if (is_active & ~h.active_set(x)).any():
            steps = duals.firm_steps()
            exact = h.prox(x + steps * duals.subgradient, steps)
            x = np.where(is_active & h.active_set(exact), exact, x)
        return inside(h, x) if h.is_separable else x

    def _meeting_fragments(self, duals: Duals) -> Vector:
        """A y at which the fragments' entries are where their proxes put them, as far as that costs nothing.

        To clip an anchor afterwards would be a step out of the near-null space, where F is steep.
        """
        y, own = duals.x.copy(), len(self.user.coupled)
        is_anchor = np.isin(np.arange(len(y)), self.basis.anchors if self.basis else ())
        for (atom, entries, row, _), term, image in zip(
            self._fragments, self.problem.coupled[own:], duals.images[own:]
        ):
            if row is not None:
                continue
            miss = image - term.argument(y)
            if not atom.is_separable:
                y[entries] += miss * ~is_anchor[entries]
            elif len(held := np.flatnonzero(term.atom.active_set(image))):
                roots = np.sqrt(duals.steps) * ~self.problem.h.active_set(y)
                rows = mx.to_dense(term.map.take(held).explicit(len(y))) * roots
                y += roots * np.linalg.lstsq(rows, miss[held])[0]
        return y

    def h_behind_maps(self) -> Sequence[Term[Prox]]:
        """The parts of h that hold only to the tolerance here, in the user's coordinates."""
        return self._source.coupled[len(self.user.coupled) :]


def in_unlike_units(problem: Composite) -> Vector:
    """Marks the entries for which h cannot take the step that their curvature asks for."""
    curvature = problem.f.typical_diagonal
    curvature = np.where(curvature > 0, curvature, curvature.max() or 1.0)
    return problem.h.even_out(1 / curvature) * curvature > UNLIKE_CURVATURES


def _vacated(problem: Composite, anchors: Vector, others: Vector | bool) -> tuple[Composite, list[Fragment]]:
    """The same problem, with all that acts on the anchors, and h on the marked others, behind a map."""
    f = problem.f
    if len(anchors) == 0 and not np.any(others):
        return problem, []
    if len(ridged := anchors[f.ridge[anchors] > 0]):
        ridge = f.ridge.copy()
        ridge[ridged] = 0
        term: Term[Loss] = Term(Squares(f.ridge[ridged]), LinearMap.selecting(ridged), -f.centre[ridged])
        f = replace(f, ridge=ridge).plus([term])
    h, fragments = problem.h.vacated(np.isin(np.arange(f.size), anchors) | others)
    coupled = [*problem.coupled]
    for atom, entries, row, _ in fragments:
        linear = LinearMap.selecting(entries) if row is None else LinearMap.of(row[None], entries)
        coupled.append(Term(atom, linear, np.zeros(atom.size)))
    return replace(problem, f=f, h=h or Zero(f.size), coupled=coupled), fragments


def _in_basis(problem: Composite, basis: Basis) -> Composite:
    def changed(terms: Sequence[Term]) -> list[Term]:
        return [Term(term.atom, in_basis(term.map, basis), term.offset) for term in terms]

    f, linear = problem.f, problem.f.linear.copy()
    if linear[basis.anchors].any():
        mixed = compensated.product(linear[None, basis.anchors], basis.mixing)
        linear[basis.replaced] = mixed.plus(linear[basis.replaced]).rounded()[0]
    smooth = replace(f, linear=linear, terms=changed(f.terms))
    return Composite(smooth, problem.h, changed(problem.coupled), problem.alpha / basis.inverse_norm() ** 2)

"""The Fenchel dual of φ(x) + Σ g(Kx + d), for a φ that has no map and is strictly convex:

    minimise  φ*(−Kᵀy) − ⟨d, y⟩ + Σ g*(y).

This is smooth + prox again, with β = ‖K‖²/α, and x = ∇φ*(−Kᵀy) comes from one prox of h. Entries on which φ
is flat, such as an intercept, put terms behind a map in the dual, whose multipliers they are.

Beck, Teboulle: A fast dual proximal gradient algorithm for convex minimization and applications. 2014.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...engine.protocols import Vector
from ...model.blocks import side_by_side
from ...model.composite import Composite
from ...model.functions import Loss, Prox, ProxPoint, Squares
from ...model.hessian.forms import Jacobian
from ...model.maps import matrices as mx
from ...model.maps.linear import LinearMap
from ...model.maps.piece import Piece
from ...model.smooth import SmoothSum, Term
from ...tuning import drivers as tuning
from ..outcome import Ending
from ..run import Run
from .augmented_lagrangian import solve_coupled
from .descent import Descent


class Conjugate(Loss):
    """s → the largest ⟨s, x⟩ − Σ (xᵢ − centreᵢ)²/(2·stepsᵢ) − h(x). Its gradient is that x."""

    name = "conjugate"

    def __init__(self, h: Prox, centre: Vector, steps: Vector, first: Vector) -> None:
        """`first` is an argument at which the curvature is typical."""
        self._h, self._centre, self._steps, self.size = h, centre, steps, h.size
        self._s = first
        self._last: ProxPoint | None = None
        curvature = self.hessian(first)
        typical = steps if curvature is None else curvature.rough_diagonal()
        self._weights = np.where(steps < tuning.NO_RIDGE_STEP, steps, typical.mean())

    def _prox_at(self, s: Vector) -> ProxPoint:
        if self._last is None or not (s is self._s or np.array_equal(s, self._s)):
            self._s, self._last = s, self._h.evaluate(self._centre + self._steps * s, self._steps, self._last)
        return self._last

    def value(self, s: Vector) -> float:
        found = self._prox_at(s)
        return float(s @ found.x - (found.x - self._centre) ** 2 @ (0.5 / self._steps)) - found.value()

    def gradient(self, s: Vector) -> Vector:
        return self._prox_at(s).x

    def hessian(self, s: Vector) -> Jacobian | None:
        jacobian = self._prox_at(s).jacobian()
        return jacobian and jacobian.as_curvature().scaled(np.sqrt(self._steps))

    def curvature_range(self) -> tuple[Any, Any]:
        return 0.0, self._steps

    def row_weights(self) -> Vector:
        return self._weights


def flat_entries(problem: Composite) -> Vector | None:
    """Marks those on which φ is not strictly convex. None if the dual is not of our form."""
    f, h = problem.f, problem.h
    if f.terms or not all(term.map.is_explicit and term.atom.conjugate() for term in problem.coupled):
        return None
    is_flat = (f.ridge == 0) & ~h.has_smooth_conjugate()
    if is_flat.any():
        flat = np.flatnonzero(is_flat)
        is_apart = not is_flat.all() and np.array_equal(h.closure(is_flat), is_flat)
        if not (is_apart and h.restricted(flat, np.zeros(f.size)).conjugate()):
            return None
    steps = _steps(f.ridge)
    return is_flat if mx.is_close(h.even_out(steps), steps) else None


def _steps(ridge: Vector) -> Vector:
    return 1 / np.maximum(ridge, 1 / tuning.NO_RIDGE_STEP)


class Dual:
    def __init__(self, primal: Composite, is_flat: Vector) -> None:
        f, zero = primal.f, np.zeros(primal.f.size)
        self._primal, self._flat, self._curved = primal, np.flatnonzero(is_flat), np.flatnonzero(~is_flat)
        ends = np.cumsum([0, *(term.map.rows for term in primal.coupled)])
        self._rows = [np.arange(*pair) for pair in zip(ends, ends[1:])]
        atoms, linears = zip(*(_conjugate(term.atom) for term in primal.coupled))
        linear = np.concatenate([own - term.offset for own, term in zip(linears, primal.coupled)])

        curved, steps = self._curved, _steps(f.ridge[self._curved])
        h = primal.h.restricted(curved, zero) if is_flat.any() else primal.h
        force, centre = -f.linear[curved], f.centre[curved]
        self._conjugate = Conjugate(h, centre, steps, force)
        self._forces = term = Term(self._conjugate, self._pull(curved), force)
        loss: Term[Loss] = term
        if h.ignores().all():  # the same, but known to be quadratic, and without the level of the centre
            loss, linear = replace(loss, atom=Squares(steps)), linear + term.map.adjoint(centre, len(linear))
        coupled, self._kinks = [], np.zeros(0)
        if is_flat.any():
            atom, self._kinks = _conjugate(primal.h.restricted(self._flat, zero))
            coupled = [Term(atom, self._pull(self._flat), -f.linear[self._flat])]
            linear = linear + coupled[0].map.adjoint(self._kinks, len(linear))
        smooth = SmoothSum(linear, 0 * linear, 0 * linear, [loss], ledger=f.ledger)
        self.problem = Composite(smooth, side_by_side([*zip(self._rows, atoms)], len(linear)), coupled)
        self._on_flat = np.zeros(len(self._flat))

    def _pull(self, entries: Vector) -> LinearMap:
        """y → −Kᵀy on these entries."""
        matrices = (term.map.columns(entries).T for term in self._primal.coupled)
        pieces = [Piece(matrix, rows, -np.ones(len(entries))) for matrix, rows in zip(matrices, self._rows)]
        return LinearMap(len(entries), pieces).merged

    def point(self, y: Vector) -> Vector:
        x = np.empty(self._primal.f.size)
        x[self._curved] = self._conjugate.gradient(self._forces.argument(y))
        x[self._flat] = self._kinks + self._on_flat
        return x

    def multipliers(self, y: Vector) -> list[Vector]:
        return [y[rows] for rows in self._rows]

    def solve(self, known: Sequence[Vector], run: Run) -> tuple[Vector, bool]:
        """From these multipliers, if they fit: y, and whether it is good enough for the test."""
        problem, tol = self.problem, run.settings.tol
        fits = [*map(len, known)] == [*map(len, self._rows)]
        y = np.concatenate(known) if fits else np.zeros(problem.f.size)
        run = replace(
            run,
            settings=replace(run.settings, alpha=None),
            objective=_after(run.objective, self.point),
            to_user=_after(run.to_user, self.point),
            may_move_origin=False,
        )
        if problem.coupled:
            outcome = solve_coupled(problem, y, run)
            self._on_flat = outcome.multipliers[0] if outcome.multipliers else self._on_flat
            return outcome.x, outcome.ending is Ending.OPTIMAL
        descent, goal = Descent(problem, run), tuning.FIRST_DUAL_TOLERANCE
        if any(term.atom.domain() is not None for term in self._primal.coupled):  # no gap will end it sooner
            goal = tuning.DUAL_RESIDUAL * tol / tuning.DUAL_FALL
        while True:
            outcome = descent.minimise(problem.f, y, goal, tuning.DUAL_ROUNDS).outcome
            y, goal = outcome.x, min(goal, outcome.residual) / tuning.DUAL_FALL
            if outcome.ending is not Ending.OPTIMAL:
                return y, outcome.residual <= tol
            if (
                outcome.residual <= tuning.DUAL_RESIDUAL * tol
                or self._relative_gap(y) <= tuning.DUAL_GAP * tol
            ):
                return y, True

    def _relative_gap(self, y: Vector) -> float:
        """Σ g(z) + g*(y) − ⟨y, z⟩ over the objective. It is infinite for sets, which z need not meet."""
        x, gap = self.point(y), self.problem.h.value(y)
        for term, own in zip(self._primal.coupled, self.multipliers(y)):
            if term.atom.domain() is not None:
                return np.inf
            z = term.argument(x)
            gap += term.atom.value(z) + float(own @ (_conjugate(term.atom)[1] - z))
        return gap / (abs(self._primal.objective(x)) or 1.0)


def _conjugate(atom: Prox) -> tuple[Prox, Vector]:
    found = atom.conjugate()
    assert found is not None
    return found


def _after(outer: Callable[[Vector], Any] | None, inner: Callable[[Vector], Vector]) -> Any:
    return outer and (lambda y: outer(inner(y)))

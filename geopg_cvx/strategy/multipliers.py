"""The method of multipliers, for prox atoms and sets behind linear maps.

Each such term becomes its Moreau envelope, so every subproblem is again smooth + prox and GeoPG solves it.
The envelopes' gradients are the next multipliers and, in the end, the duals.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..engine.protocols import Vector
from ..model.composite import Composite, inside
from ..model.functions import Prox, Zero
from ..model.smooth import SmoothSum, Term
from .descent import Descent
from .envelope import Envelope
from .penalties import balanced_penalties
from .run import Ending, Outcome, Run
from .verdict import ROUNDING, Balance, Verdict, allowed_gap

MAX_ROUNDS = 300
MAX_WEIGHT = 1e12


class Residuals:
    """The KKT conditions at the answer of a subproblem, each relative to the size of its own terms.

    With p = the envelope's prox and y = its gradient, y is a subgradient of g at p by construction.
    What remains is that Kx + d meets p, and that the forces on x cancel.
    """

    def __init__(self, coupled: Sequence[Term[Prox]], verdict: Verdict, old: Sequence[Vector]) -> None:
        point, count = verdict.point, len(coupled)
        x, terms = point.x, point.f.terms[-count:]
        self.multipliers = point.slopes[-count:]
        self.parts = [*point.value_parts[:-count], verdict.parts[-1]]
        self.primal = self.violation2 = self.slack = size_work = 0.0
        spread = float(point.f.typical_diagonal @ x**2) / len(x)  # a typical entry of x, scaled and squared
        for term, g, z, y, last in zip(terms, coupled, point.arguments[-count:], self.multipliers, old):
            assert isinstance(term.atom, Envelope)
            p, penalty = term.atom.split(z)[1], term.atom.penalty
            miss = z - p
            size = np.sqrt(g.map.row_squares(x * x)) + np.abs(g.offset) + np.abs(p)
            size = size + 1e-3 * min(math.sqrt(spread), _largest(size * np.sqrt(penalty), spread)) / np.sqrt(
                penalty
            )
            if np.linalg.norm((y - last) / np.sqrt(penalty)) > 1e-13 * np.linalg.norm(y / np.sqrt(penalty)):
                self.primal = max(self.primal, float((np.abs(miss) / (size + 1e-300)).max()))
            self.violation2 += float((penalty * miss) @ miss)
            at_p, at_z = g.atom.value(p), g.atom.value(inside(g.atom, z))
            self.parts.append(at_z if math.isfinite(at_z) else at_p)
            self.slack += abs(at_z - at_p - float(y @ miss))
            size_work += float(np.abs(y) @ size)
        self.objective = sum(self.parts) + point.f.constant
        balance = Balance(point, verdict.probe, exact_terms=count)
        self.dual = balance.error(verdict.residual)
        self.slack += float(balance.excess(verdict.residual) @ np.abs(x))
        self._rounding = ROUNDING * (size_work + float(balance.forces @ np.abs(x)))

    def gap_ratio(self, tol: float) -> float:
        """The complementarity gap over what the tolerance allows."""
        return self.slack / (10 * allowed_gap(self.parts, self.objective, tol) + self._rounding + 1e-300)


def _largest(sizes: Vector, spread: float) -> float:
    return float(sizes.max()) or math.sqrt(spread)


def solve_coupled(problem: Composite, start: Vector, run: Run, known: Sequence[Vector] = ()) -> Outcome:
    """`known` are the multipliers of an earlier solve, to start from."""
    tol, x = run.settings.tol, inside(problem.h, start)
    penalties = balanced_penalties(problem, x)
    fits = [len(y) for y in known] == [len(row) for row in penalties]
    multipliers = list(known) if fits else [np.zeros(len(row)) for row in penalties]
    descent = Descent(problem.h, run, problem.alpha)
    weight, inner_tol, last, stuck = 10.0, 1e-2, math.inf, 0
    feasibility: Ending | None = None
    best: tuple[float, int] = math.inf, 0
    for number in range(MAX_ROUNDS):
        envelopes = [
            Term(Envelope(term.atom, weight * row, y), term.map, term.offset)
            for term, row, y in zip(problem.coupled, penalties, multipliers)
        ]
        outcome, verdict = descent.minimise(problem.f.plus(envelopes), x, inner_tol, is_final=False)
        found = Residuals(problem.coupled, verdict, multipliers)
        x, multipliers, gap_ratio = verdict.point.x, found.multipliers, found.gap_ratio(tol)
        error = max(found.primal, found.dual, tol * gap_ratio)
        outcome = replace(
            outcome, x=x, objective=found.objective, residual=error, gap=None, multipliers=multipliers
        )
        if error <= tol:
            return replace(outcome, ending=Ending.OPTIMAL)
        if run.ending or outcome.ending is Ending.UNATTAINED:
            return replace(outcome, ending=run.ending or outcome.ending)

        violation = math.sqrt(found.violation2 / weight)
        rate, last = violation / last if last else 0.0, violation
        stuck = stuck + 1 if rate > 0.8 and found.primal > tol else 0
        if outcome.ending is Ending.UNBOUNDED or (stuck >= 3 and feasibility is None):
            feasibility = feasibility or check_feasibility(problem, penalties, start, run)
            if feasibility is Ending.INFEASIBLE:
                return replace(outcome, ending=feasibility)
            if outcome.ending is Ending.UNBOUNDED:
                return outcome if feasibility is Ending.OPTIMAL else replace(outcome, ending=feasibility)
        best = min(best, (error, number)) if error < 0.7 * best[0] else best
        if number > best[1] + 30:
            break

        primal = max(found.primal, tol * gap_ratio if found.dual <= tol else 0.0)
        if found.dual > max(inner_tol, primal):  # the penalty magnifies rounding beyond the tolerance
            weight /= 10
        elif primal > tol:
            weight = min(weight * _growth(rate, descent), MAX_WEIGHT)
        inner_tol = min(inner_tol, max(0.1 * found.primal, 0.3 * tol / max(min(gap_ratio, 1e3), 1.0)))
    return replace(outcome, ending=Ending.STALLED)


def _growth(rate: float, descent: Descent) -> float:
    """A higher penalty speeds up the multipliers and makes the subproblems harder."""
    if descent.improver is not None and descent.improver.has_newton:
        return (
            1.0
            if rate < 0.003 and rate
            else 30.0
            if descent.rounds <= 3
            else 5.0
            if descent.rounds <= 12
            else 2.0
        )
    return 3.0 if rate > 0.3 else 1.0


def check_feasibility(problem: Composite, penalties: Sequence[Vector], start: Vector, run: Run) -> Ending:
    """Minimise the distance to the sets. OPTIMAL: it is zero. INFEASIBLE: it provably is not.

    At the minimiser, the vector of distances r separates the sets from the range of the maps: a
    feasible point would have to lie at least ‖r‖²/‖subgradient‖ away.
    """
    sets = [
        (Term(domain, term.map, term.offset), row)
        for term, row in zip(problem.coupled, penalties)
        if (domain := term.atom.domain()) is not None
    ]
    if not sets:
        return Ending.OPTIMAL
    zeros = [np.zeros(len(row)) for _, row in sets]
    distances = [Term(Envelope(t.atom, row, y), t.map, t.offset) for (t, row), y in zip(sets, zeros)]
    f = replace(SmoothSum.zero(len(start)), terms=distances, meter=problem.f.meter)
    descent = Descent(problem.h.domain() or Zero(len(start)), run, 0.0)
    outcome, verdict = descent.minimise(f, start, 1e-10)
    found = Residuals([term for term, _ in sets], verdict, zeros)
    if found.primal <= run.settings.tol:
        return Ending.OPTIMAL
    scale = np.sqrt(np.where(f.typical_diagonal > 0, f.typical_diagonal, np.inf))
    extent = math.sqrt(float(f.typical_diagonal @ outcome.x**2) + found.violation2)
    is_far = found.violation2 > 1e4 * extent * float(np.linalg.norm(verdict.residual / scale))
    if outcome.ending is Ending.OPTIMAL and is_far and found.primal > 1e-7:
        return Ending.INFEASIBLE
    return run.ending or Ending.STALLED

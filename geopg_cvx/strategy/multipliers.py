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
from ..model.functions import Loss, Prox, Zero
from ..model.smooth import SmoothSum, Term
from .descent import Descent
from .envelope import Envelope
from .kkt import Residuals, Scales
from .penalties import balanced_penalties
from .rays import may_drift
from .run import Ending, Outcome, Run

MAX_ROUNDS = 500
PATIENCE = 30  # rounds without a new best
MAX_STEPS = 60  # in one subproblem; a harder one gets a lower penalty
MAX_GROWTH = 1e14
import os
P=dict(w=10,g1=30,g2=5,g3=2,e=0.5,it=0.1);P.update(eval(os.environ.get("P","{}")))


def _envelopes(
    coupled: Sequence[Term[Prox]], penalties: Sequence[Vector], multipliers: Sequence[Vector]
) -> list[Term[Loss]]:
    return [
        Term(Envelope(term.atom, penalty, y), term.map, term.offset)
        for term, penalty, y in zip(coupled, penalties, multipliers)
    ]


def solve_coupled(problem: Composite, start: Vector, run: Run, known: Sequence[Vector] = ()) -> Outcome:
    """`known` are the multipliers of an earlier solve, to start from."""
    tol, x, coupled = run.settings.tol, inside(problem.h, start), problem.coupled
    base = balanced_penalties(problem, x)
    fits = [len(y) for y in known] == [len(row) for row in base]
    multipliers = list(known) if fits else [np.zeros(len(row)) for row in base]
    scales = Scales(problem.f, problem.h, coupled, base)
    penalties = [P["w"] * row for row in base]
    descent = Descent(problem.h, run, problem.alpha)
    inner_tol, last, stuck, has_settled = 1e-2, math.inf, 0, False
    feasibility: Ending | None = None
    best = math.inf, 0
    for number in range(MAX_ROUNDS):
        f = problem.f.plus(_envelopes(coupled, penalties, multipliers))
        outcome, verdict = descent.minimise(f, x, inner_tol, max_rounds=MAX_STEPS)
        found = Residuals(scales, verdict)
        primal_gap, dual_gap = found.gaps(tol)
        primal, dual = max(found.primal, primal_gap), max(found.dual, dual_gap)
        x, error = verdict.point.x, max(primal, dual)
        outcome = replace(
            outcome, x=x, objective=found.objective, residual=error, gap=None, multipliers=found.multipliers
        )
        if error <= tol:
            if has_settled or not may_drift(f, problem.h, problem.alpha):
                return replace(outcome, ending=Ending.OPTIMAL)
            if descent.drifts(f, x):
                return replace(outcome, ending=Ending.UNATTAINED)
            has_settled = True  # judge x once more: duals are read from the latest call of each prox
            continue
        if run.ending or outcome.ending is Ending.UNATTAINED:
            return replace(outcome, ending=run.ending or outcome.ending)

        violation = math.sqrt(found.violation2)
        rate, last = violation / last if last else 1.0, violation
        stuck = stuck + 1 if rate > 0.8 and found.primal > tol else 0
        if outcome.ending is Ending.UNBOUNDED or (stuck >= 4 and feasibility is None):
            feasibility = feasibility or check_feasibility(problem, base, start, run)
            if feasibility is Ending.INFEASIBLE:
                return replace(outcome, ending=feasibility)
            if outcome.ending is Ending.UNBOUNDED:
                return outcome if feasibility is Ending.OPTIMAL else replace(outcome, ending=feasibility)
        best = (error, number) if error < 0.7 * best[0] else best
        if number > best[1] + PATIENCE:
            break

        is_solved = outcome.ending is Ending.OPTIMAL
        if is_solved or found.dual < 1e-3:
            multipliers = found.multipliers
        if not is_solved or (found.dual > inner_tol and dual > primal) or (primal <= tol and descent.rounds == 0):
            # The subproblem is too hard, or the penalty magnifies rounding beyond the tolerance.
            penalties = [penalty / 10 for penalty in penalties]
        elif primal > tol:
            penalties = _raised(coupled, penalties, base, found.misses, _growth(rate, descent))
        wanted = 0.3 * tol * min(found.dual / dual, 1.0) if dual else tol
        inner_tol = min(inner_tol, max(P["it"] * min(primal, found.primal * 100), wanted, 1e-4 * tol))
    return replace(outcome, ending=Ending.STALLED)


def _growth(rate: float, descent: Descent) -> float:
    """A higher penalty speeds up the multipliers and makes the subproblems harder."""
    if descent.improver is None or not descent.improver.has_newton:
        return 3.0 if rate > 0.3 else 1.0
    if 0 < rate < 0.003:
        return 1.0
    return P["g1"] if descent.rounds <= 3 else P["g2"] if descent.rounds <= 12 else P["g3"]


def _raised(
    coupled: Sequence[Term[Prox]],
    penalties: Sequence[Vector],
    base: Sequence[Vector],
    misses: Sequence[Vector],
    growth: float,
) -> list[Vector]:
    """The rows that miss most gain most."""
    worst = max(float(miss.max()) for miss in misses) or 1.0
    raised = []
    for term, penalty, first, miss in zip(coupled, penalties, base, misses):
        factor = growth ** (1 - P["e"] + P["e"] * np.sqrt(miss / worst))
        raised.append(1 / term.atom.even_out(1 / np.minimum(penalty * factor, MAX_GROWTH * first)))
    return raised


def check_feasibility(problem: Composite, penalties: Sequence[Vector], start: Vector, run: Run) -> Ending:
    """Minimise the distance to the sets. OPTIMAL: it is zero. INFEASIBLE: it provably is not.

    At the minimiser, the vector of distances r separates the sets from the range of the maps: a
    feasible point would have to lie at least ‖r‖²/‖subgradient‖ away.
    """
    domains = [term.atom.domain() for term in problem.coupled]
    sets = [Term(domain, t.map, t.offset) for domain, t in zip(domains, problem.coupled) if domain]
    rows = [row for domain, row in zip(domains, penalties) if domain]
    if not sets:
        return Ending.OPTIMAL
    distances = _envelopes(sets, rows, [np.zeros(len(row)) for row in rows])
    f = replace(SmoothSum.zero(len(start)), terms=distances, meter=problem.f.meter)
    descent = Descent(problem.h.domain() or Zero(len(start)), run, 0.0)
    outcome, verdict = descent.minimise(f, start, 1e-10)
    scales = Scales(SmoothSum.zero(len(start)), descent.h, sets, rows)
    found, metric = Residuals(scales, verdict), scales.metric
    if found.primal <= run.settings.tol:
        return Ending.OPTIMAL
    extent = math.sqrt(float(metric @ outcome.x**2) + found.violation2)
    is_far = found.violation2 > 1e4 * extent * float(np.linalg.norm(verdict.residual / np.sqrt(metric)))
    if outcome.ending is Ending.OPTIMAL and is_far and found.primal > 1e-7:
        return Ending.INFEASIBLE
    return run.ending or Ending.STALLED

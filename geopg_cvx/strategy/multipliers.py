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
from .descent import Descent
from .envelope import envelopes
from .feasibility import check_feasibility
from .kkt import Residuals, Scales
from .penalties import Penalties
from .rays import may_drift
from .run import Ending, Outcome, Run

PATIENCE = 30  # updates of the multipliers without a new best
MAX_ROUNDS = 60  # in one subproblem; a harder one gets a lower penalty


def solve_coupled(problem: Composite, start: Vector, run: Run, known: Sequence[Vector] = ()) -> Outcome:
    """`known` are the multipliers of an earlier solve, to start from."""
    tol, x, coupled = run.settings.tol, inside(problem.h, start), problem.coupled
    penalties = Penalties(problem, x)
    fits = [len(y) for y in known] == [term.map.rows for term in coupled]
    multipliers = list(known) if fits else [np.zeros(term.map.rows) for term in coupled]
    scales = Scales(problem.f, problem.h, coupled, penalties.base)
    descent, trend = Descent(problem.h, run, problem.alpha), _Trend()
    inner_tol, has_settled = 1e-2, False
    feasibility: Ending | None = None
    while True:
        f = problem.f.plus(envelopes(coupled, penalties.rows, multipliers))
        inner, verdict = descent.minimise(f, x, inner_tol, max_rounds=MAX_ROUNDS)
        found = Residuals(scales, verdict)
        primal_gap, dual_gap = found.gaps(tol)
        primal, dual = max(found.primal, primal_gap), max(found.dual, dual_gap)
        x, error = verdict.point.x, max(primal, dual)
        trend.note(error, math.sqrt(found.violation2), found.primal > tol)

        ending = run.ending or (inner.ending if inner.ending is Ending.UNATTAINED else None)
        if error <= tol and (has_settled or not may_drift(f, problem.h, problem.alpha)):
            ending = Ending.OPTIMAL
        elif error <= tol and not ending:
            ending, has_settled = Ending.UNATTAINED if descent.drifts(f, x) else None, True
            if not ending:
                continue  # judge x once more: duals are read from the latest call of each prox
        if not ending and (inner.ending is Ending.UNBOUNDED or trend.stuck >= 4):
            feasibility = feasibility or check_feasibility(problem, penalties.base, start, run)
            if inner.ending is Ending.UNBOUNDED or feasibility is Ending.INFEASIBLE:
                ending = Ending.UNBOUNDED if feasibility is Ending.OPTIMAL else feasibility
        if ending or trend.idle > PATIENCE:
            outcome = replace(inner, x=x, objective=found.objective, residual=error, gap=None)
            return replace(outcome, ending=ending or Ending.STALLED, multipliers=found.multipliers)

        is_solved = inner.ending is Ending.OPTIMAL
        if is_solved or found.dual < 1e-3:
            multipliers = found.multipliers
        is_noisy = (found.dual > inner_tol and dual > primal) or (primal <= tol and descent.rounds == 0)
        if found.is_blurred or ((is_noisy or not is_solved) and penalties.can_fall):
            penalties.lower()
        elif primal > tol:
            penalties.lift(_growth(trend.rate, descent), found.misses)
        enough = 0.3 * tol * min(found.dual / dual, 1.0) if dual else tol
        inner_tol = min(inner_tol, max(0.1 * min(primal, 100 * found.primal), enough, 1e-4 * tol))


class _Trend:
    """How the error and the violation of the constraints have been falling."""

    def __init__(self) -> None:
        self.rate, self.stuck, self.idle = 1.0, 0, 0
        self._best = self._violation = math.inf

    def note(self, error: float, violation: float, is_violated: bool) -> None:
        self.rate, self._violation = violation / self._violation if self._violation else 1.0, violation
        self.stuck = self.stuck + 1 if self.rate > 0.8 and is_violated else 0
        self._best, self.idle = (error, 0) if error < 0.7 * self._best else (self._best, self.idle + 1)


def _growth(rate: float, descent: Descent) -> float:
    """A higher penalty speeds up the multipliers and makes the subproblems harder."""
    if descent.improver is None or not descent.improver.has_newton:
        return 3.0 if rate > 0.3 else 1.0
    if 0 < rate < 0.003:
        return 1.0
    return 30.0 if descent.rounds <= 3 else 5.0 if descent.rounds <= 12 else 2.0

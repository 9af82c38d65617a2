"""The augmented Lagrangian method, for prox atoms and sets behind linear maps.

Each such term becomes its Moreau envelope, so every subproblem is again smooth + prox. The envelopes'
gradients are the next multipliers and, in the end, the duals. They are subgradients of their atoms at every
iteration, and x stays in the domain of h. The rows behind the maps hold only to the tolerance.

Li, Sun, Toh: A highly efficient semismooth Newton augmented Lagrangian method for solving Lasso problems.
SIAM J. Optim. 28(1), 2018.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...engine.geopg import StepError
from ...engine.protocols import Vector
from ...model.composite import Composite, inside
from ...model.convexity import affordable_alpha
from ...tuning import augmented_lagrangian as tuning
from ...tuning.accuracy import ROUNDING
from ...tuning.proximal_newton import PROOF_COST, PROOF_SHARE
from ..outcome import Duals, Ending, Outcome, Violation
from ..run import Run, Settings
from ..verify.duals import cleaned
from ..verify.progress import ProgressMonitor
from ..verify.rows import Residuals, Scales
from .descent import Descended, Descent
from .envelope import envelopes
from .feasibility import check_feasibility
from .penalties import Penalties, balance


def solve_coupled(
    problem: Composite,
    start: Vector,
    run: Run,
    known: Sequence[Vector] = (),
    base: list[Vector] | None = None,
) -> Outcome:
    """`known` are multipliers to start from, and `base` the balancing penalties if they are at hand."""
    tol, x, coupled = run.settings.tol, inside(problem.h, start), problem.coupled
    fits = [len(y) for y in known] == [term.map.rows for term in coupled]
    multipliers = list(known) if fits else [np.zeros(term.map.rows) for term in coupled]
    penalties = Penalties(problem, base or balance(problem, x).rows)
    scales, schedule = Scales(problem, penalties.base), _Schedule(penalties, tol)
    descent, best = Descent(problem, run), _at_start(scales, x)
    progress = ProgressMonitor(tuning.PATIENCE, [tuning.PROGRESS])
    at_start, largest = best.objective - problem.f.constant - problem.f.linear @ x, 0.0
    feasibility: Outcome | None = None
    has_begun = False
    while True:
        f, last = problem.f.plus(envelopes(coupled, penalties.rows, multipliers)), x
        try:
            inner = descent.minimise(f, x, schedule.inner_tol, tuning.MAX_ROUNDS)
            found, is_confirmed, has_begun = Residuals(scales, inner.verdict, tol, largest), False, True
            is_due = max(found.errors(tol)) <= tol and not run.ending
            if is_due and inner.outcome.ending is Ending.OPTIMAL:
                is_confirmed = descent.confirms(inner.verdict, found.evidence, tol)
            if is_due and not is_confirmed:
                inner = descent.minimise(
                    f, inner.verdict.point.x, tol, tuning.MAX_ROUNDS, whole=found.evidence
                )
                found = Residuals(scales, inner.verdict, tol, found.largest_objective)
                is_confirmed = inner.outcome.ending is Ending.OPTIMAL
        except StepError:
            if not has_begun:
                raise
            return replace(best, ending=Ending.STALLED)  # our own iterates have overflowed
        x, error, largest = inner.verdict.point.x, max(found.errors(tol)), found.largest_objective
        residual = error if is_confirmed else max(error, inner.outcome.residual)
        outcome = _outcome(inner.outcome, found, problem.alpha, residual)
        if error <= tol and is_confirmed:
            return _proven(outcome, found, problem, tol)
        best = outcome if outcome.is_better_than(best) else best
        progress.note(error)
        schedule.observe(found)

        ending = run.ending or (outcome.ending if outcome.ending is Ending.UNATTAINED else None)
        if not ending and (outcome.ending is Ending.UNBOUNDED or schedule.suspects_infeasibility):
            feasibility = feasibility or check_feasibility(problem, penalties.base, start, run)
            if feasibility.ending is Ending.INFEASIBLE:
                return feasibility
            if outcome.ending is Ending.UNBOUNDED:
                if feasibility.ending is Ending.OPTIMAL:
                    return replace(
                        best, ending=outcome.ending, leans_on_rounding=feasibility.leans_on_rounding
                    )
                ending = run.ending or Ending.STALLED
        if ending or progress.has_stalled:
            return replace(best, ending=ending or Ending.STALLED)
        has_left_level = 0 < tuning.LEVEL_FALL * found.curved_size < at_start
        if found.is_swamped and fits:  # they were given, and we may find smaller ones
            multipliers, fits = [0 * y for y in multipliers], False
            continue
        is_untried = inner.rounds == 0 and schedule.inner_tol == tuning.FIRST_TOLERANCE and fits
        if (
            run.may_move_origin
            and not is_untried
            and (has_left_level or _is_off_centre(found, scales, x - last, tol))
        ):
            return replace(outcome, ending=Ending.OFF_CENTRE)

        if outcome.ending is Ending.OPTIMAL or found.evidence.dual < tuning.USABLE_RESIDUAL:
            multipliers = found.multipliers
        schedule.adapt(found, inner)


class _Schedule:
    """The policy: how high the penalties are, and how accurately the next subproblem is solved."""

    def __init__(self, penalties: Penalties, tol: float) -> None:
        self._penalties, self._tol, self.inner_tol = penalties, tol, tuning.FIRST_TOLERANCE
        self._violation, self._rate, self._stuck = math.inf, 1.0, 0

    def observe(self, found: Residuals) -> None:
        violation = math.sqrt(found.miss2)
        self._rate, self._violation = violation / self._violation if self._violation else 1.0, violation
        is_stuck = self._rate > tuning.STUCK_RATE and found.evidence.primal > self._tol
        self._stuck = self._stuck + 1 if is_stuck else 0

    @property
    def suspects_infeasibility(self) -> bool:
        return self._stuck >= tuning.STUCK_UPDATES

    def adapt(self, found: Residuals, inner: Descended) -> None:
        tol, evidence, (primal, dual) = self._tol, found.evidence, found.errors(self._tol)
        is_noisy = (evidence.dual > self.inner_tol and dual > primal) or (primal <= tol and inner.rounds == 0)
        is_hard = is_noisy or inner.outcome.ending is not Ending.OPTIMAL
        if found.is_blurred or (is_hard and self._penalties.can_fall):
            self._penalties.lower()
        elif primal > tol:
            self._penalties.lift(self._growth(inner), found.misses)
        enough = tuning.LAST_SHARE * tol * min(evidence.dual / dual, 1.0) if dual else tol
        # If x has not had to move, the multipliers would grow for ever against the same miss.
        unmoved = evidence.dual if inner.rounds == 0 and evidence.dual > 0 else math.inf
        wanted = tuning.INNER_SHARE * min(primal, tuning.ROW_LEAD * evidence.primal, unmoved)
        self.inner_tol = min(self.inner_tol, max(wanted, enough, tuning.FINEST_SHARE * tol))

    def _growth(self, inner: Descended) -> float:
        """A higher penalty speeds up the multipliers and makes the subproblems harder."""
        if not inner.has_newton:
            return tuning.FIRST_ORDER_GROWTH if self._rate > tuning.FIRST_ORDER_RATE else 1.0
        return next(growth for rounds, growth in tuning.NEWTON_GROWTH if inner.rounds <= rounds)


def _proven(outcome: Outcome, found: Residuals, problem: Composite, tol: float) -> Outcome:
    """With a gap, if an α can be had for a share of what the solve has cost."""
    if problem.alpha == 0:
        operations = max(PROOF_SHARE * problem.f.ledger.operations, PROOF_COST)
        outcome = replace(outcome, gap=found.proven_gap(affordable_alpha(problem.f, operations)))
    assert outcome.duals is not None
    is_sharp = found.evidence.is_sharp(tol) and found.rows_are_sharp
    return replace(outcome, duals=cleaned(outcome.duals, found, problem), leans_on_rounding=not is_sharp)


def _outcome(inner: Outcome, found: Residuals, alpha: float, residual: float) -> Outcome:
    assert inner.duals is not None
    scalars = {**inner.duals.scalars, **found.scalars}
    duals = inner.duals._replace(multipliers=found.multipliers, images=found.images, scalars=scalars)
    violation = _violation([(r.violation, r.multiplier, r.penalty) for r in found.rows if r.is_set])
    evidence, gap = found.evidence, found.proven_gap(alpha)
    return Outcome(
        inner.ending, duals.x, evidence.objective, residual, gap, duals, evidence, False, violation
    )


def _at_start(scales: Scales, start: Vector) -> Outcome:
    """The point to beat."""
    problem = scales.problem
    arguments = [term.argument(start) for term in problem.coupled]
    images = [inside(term.atom, z) for term, z in zip(problem.coupled, arguments)]
    rows = zip(arguments, images, scales.penalties, scales.is_set)
    violation = _violation([(z - p, 0 * z, penalty) for z, p, penalty, is_set in rows if is_set])
    steps = problem.h.even_out(1 / scales.metric)
    duals = Duals(start, np.zeros(len(start)), steps, [0 * z for z in arguments], images)
    return Outcome(Ending.STALLED, start, problem.objective(start), duals=duals, violation=violation)


def _violation(terms: Sequence[tuple[Vector, Vector, Vector]]) -> Violation:
    return Violation(*map(np.concatenate, zip(*terms)))


def _is_off_centre(found: Residuals, scales: Scales, move: Vector, tol: float) -> bool:
    """Whether x has come to rest so far out that its length stands in the way of the test."""
    if float(scales.metric @ move**2) > tuning.SETTLED**2 * found.extent2:
        return False
    evidence, (primal, dual) = found.evidence, found.errors(tol)
    is_magnified = ROUNDING * found.extent2 > max(tol, Settings.tol) * found.natural > 0  # by any penalty
    is_levered = dual > primal and evidence.sensitivity > tuning.LEVER * abs(evidence.objective) > 0
    return is_magnified or is_levered or found.is_blurred

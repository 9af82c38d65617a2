"""Whether any point meets the constraints: minimise the squared distance to their sets.

At a minimiser that misses the sets, the gradients of the distances are a Farkas certificate. It is checked
before anything is called infeasible.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...engine.protocols import Vector
from ...model.composite import Composite, Hidden, inside
from ...model.functions import Zero
from ...model.smooth import SmoothSum, Term
from ...tuning import augmented_lagrangian as tuning
from ...tuning.accuracy import PROMISE, ROUNDING
from ..interior.program import Program
from ..outcome import Ending, Outcome
from ..run import Run
from ..verify.farkas import proves_infeasible
from ..verify.progress import ProgressMonitor
from ..verify.rows import Residuals, Scales
from .descent import Descent
from .envelope import envelopes
from .interior_path import follow_path


def check_feasibility(
    problem: Composite, penalties: Sequence[Vector], start: Vector, run: Run, by_interior_path: bool = False
) -> Outcome:
    """OPTIMAL: a point meets them. INFEASIBLE: none does, and the duals are the certificate."""
    kept = [number for number, term in enumerate(problem.coupled) if term.atom.domain() is not None]
    if not kept:
        return Outcome(Ending.OPTIMAL, start)
    sets, rows = _constraints_of(problem, kept), [penalties[number] for number in kept]
    distances = sets.f.plus(envelopes(sets.coupled, rows, [np.zeros(len(row)) for row in rows]))
    scales, descent = Scales(sets, rows), Descent(sets, run.within("feasibility check"))
    x, tol, progress = start, run.settings.tol, ProgressMonitor(tuning.CHECK_PATIENCE, tuning.CHECK_PROGRESS)
    if by_interior_path and (reached := follow_path(Program(Composite(distances, sets.h), x), run)):
        # Where many points are feasible the path has no end, but it soon is among them.
        x = min(x, inside(sets.h, reached.x), key=lambda each: distances.at(each).value)
    proofs: list[Outcome] = []
    while not (progress.has_stalled or run.ending or len(proofs) == tuning.MOST_PROOFS):
        outcome, verdict, *_ = descent.minimise(distances, x, ROUNDING, max_rounds=1)
        x, found = verdict.point.x, Residuals(scales, verdict, tol)
        if found.evidence.primal <= tol and found.rows_are_sharp:  # a point far out would excuse any miss
            is_far = ROUNDING * found.evidence.cancellation > PROMISE
            return Outcome(Ending.OPTIMAL, x, leans_on_rounding=is_far)
        if proves_infeasible(scales, verdict, found):
            proofs.append(_certificate(outcome, found, problem, kept))
            # A proof may lean on bounds that x does not touch. The duals add up to zero only without that.
            if verdict.evidence.dual <= tol:
                break
        progress.note(found.miss2, outcome.residual)
    return proofs[-1] if proofs else Outcome(Ending.STALLED, x)


def _constraints_of(problem: Composite, kept: list[int]) -> Composite:
    """The domains of h and of these coupled terms, with no objective."""
    size, hidden, terms = problem.f.size, problem.hidden, [problem.coupled[number] for number in kept]
    sets = [Term(term.atom.domain() or term.atom, term.map, term.offset) for term in terms]
    if hidden.terms:
        hidden = Hidden(shifts=[hidden.shifts[n] for n in kept], terms=[hidden.terms[n] for n in kept])
    nothing = replace(SmoothSum.zero(size), ledger=problem.f.ledger)
    return Composite(nothing, problem.h.domain() or Zero(size), sets, hidden=hidden)


def _certificate(outcome: Outcome, found: Residuals, problem: Composite, kept: list[int]) -> Outcome:
    """An atom that is finite everywhere has no part in it."""
    assert outcome.duals is not None
    multipliers, images = ([np.zeros(term.map.rows) for term in problem.coupled] for _ in range(2))
    for number, multiplier, image in zip(kept, found.multipliers, found.images):
        multipliers[number], images[number] = multiplier, image
    scalars = {**outcome.duals.scalars, **found.scalars}
    duals = outcome.duals._replace(multipliers=multipliers, images=images, scalars=scalars)
    return replace(outcome, ending=Ending.INFEASIBLE, duals=duals)

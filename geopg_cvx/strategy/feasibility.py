"""Whether any point meets the constraints."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..engine.protocols import Vector
from ..model.composite import Composite
from ..model.functions import Zero
from ..model.smooth import SmoothSum, Term
from .descent import Descent
from .envelope import envelopes
from .kkt import Residuals, Scales
from .run import Ending, Run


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
    nothing = replace(SmoothSum.zero(len(start)), meter=problem.f.meter)
    h = problem.h.domain() or Zero(len(start))
    scales = Scales(nothing, h, sets, rows)
    distances = nothing.plus(envelopes(sets, rows, [np.zeros(len(row)) for row in rows]))
    outcome, verdict = Descent(h, run, 0.0).minimise(distances, start, 1e-10)
    found = Residuals(scales, verdict)
    if found.primal <= run.settings.tol:
        return Ending.OPTIMAL
    extent = math.sqrt(float(scales.metric @ outcome.x**2) + found.violation2)
    is_far = found.violation2 > 1e4 * extent * float(
        np.linalg.norm(verdict.residual / np.sqrt(scales.metric))
    )
    if outcome.ending is Ending.OPTIMAL and is_far and found.primal > 1e-7:
        return Ending.INFEASIBLE
    return run.ending or Ending.STALLED

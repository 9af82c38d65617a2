"""The way in: a Composite and a start give an Outcome."""

from collections.abc import Sequence

import numpy as np

from ..engine.geopg import StepError
from ..engine.protocols import Vector
from ..model.composite import Composite
from .descent import Descent
from .multipliers import solve_coupled
from .passes import is_tall, solve_in_passes
from .run import Ending, Outcome, Run


def solve(problem: Composite, start: Vector, run: Run, multipliers: Sequence[Vector] = ()) -> Outcome:
    """A warm start that leads nowhere, or lies where f overflows, is dropped for a cold one."""
    if problem.f.size == 0:
        return Outcome(Ending.OPTIMAL, start, problem.f.constant, 0.0, 0.0, start, start)
    if (start.any() or multipliers) and np.abs(start).max() < 1e50:
        try:
            outcome = _solve(problem, start, run, multipliers)
            if outcome.ending not in (Ending.STALLED, Ending.UNATTAINED):
                return outcome
        except StepError:
            pass
    return _solve(problem, np.zeros(len(start)), run)


def _solve(problem: Composite, start: Vector, run: Run, multipliers: Sequence[Vector] = ()) -> Outcome:
    if any(map(is_tall, problem.f.terms)) and not run.settings.textbook:
        return solve_in_passes(problem, start, run, lambda model, x: _solve(model, x, run))
    if problem.coupled:
        return solve_coupled(problem, start, run, multipliers)
    return Descent(problem.h, run, problem.alpha).minimise(problem.f, start, run.settings.tol)[0]

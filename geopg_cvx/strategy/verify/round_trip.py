"""Whether an optimum found in the solver's coordinates is still one when it is written in the user's."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...engine.protocols import TINY, Vector
from ...model.composite import Composite, inside
from ...model.functions import Prox
from ...tuning.accuracy import (
    DRIFT_IS_ALL,
    FOR_ROUNDING,
    LAST_BITS,
    NEGLIGIBLE,
    PROMISE,
    ROUNDING,
    SIGNIFICANT,
    WRITTEN_ROWS,
)
from ..outcome import Ending, Outcome
from ..prepare.frame import Frame
from .optimality import Evidence


class AsWritten(NamedTuple):
    """The model with the rounding errors that the user will see."""

    objective: Callable[[Vector], float]
    violation: Callable[[Vector], float] = lambda _: 0.0  # of nonlinear inequalities, relative to their sides
    linear_violation: Callable[[Vector], float] = lambda _: 0.0


def revalued(outcome: Outcome, frame: Frame, written: AsWritten) -> Outcome:
    if frame.is_users:
        return outcome
    value = written.objective(outcome.x)
    if not math.isfinite(value):  # rounding has left a domain
        value = frame.user.objective(outcome.x)
    gap = None if outcome.gap is None else outcome.gap + abs(value - outcome.objective)
    return replace(outcome, objective=value, gap=gap)


def confirmed(outcome: Outcome, frame: Frame, written: AsWritten, tol: float) -> Outcome:
    """The optimal outcome with the user's value. Its ending is ROUNDING if that has broken the promise."""
    evidence, share, outcome = outcome.evidence, max(tol, PROMISE), revalued(outcome, frame, written)
    assert evidence is not None
    for_rows = max(WRITTEN_ROWS * tol, PROMISE)
    is_sound = evidence.is_sharp(share) and written.violation(outcome.x) <= for_rows
    if not frame.is_users:
        terms = *frame.user.coupled, *frame.h_behind_maps()
        is_sound &= _keeps_objective(frame.user, evidence, outcome, share)
        is_sound &= all(_is_near(term.atom, term.argument(outcome.x), for_rows) for term in terms)
    if outcome.leans_on_rounding:
        is_sound &= meets_domain(frame.user.h, outcome.x, for_rows)
    # Where terms cancel, the miss depends on the order of the sum, and the user's is the one that shows.
    if ROUNDING * _cancellation(frame, evidence, outcome.x) > for_rows:
        is_sound &= written.linear_violation(outcome.x) <= for_rows
    return outcome if is_sound else replace(outcome, ending=Ending.ROUNDING)


def keeps_domain(h: Prox, x: Vector) -> bool:
    """A prox that searches for a multiplier can fail when its steps are extreme."""
    return h.is_separable or _is_near(h, x, PROMISE)


def meets_domain(h: Prox, x: Vector, tol: float) -> bool:
    """Such a prox also loses digits in long steps. They grow with a level in x, so it excuses no miss."""
    if h.is_separable:
        return True
    return bool(np.abs(x - inside(h, x)).max() <= max(tol, LAST_BITS * float(np.abs(x).max())))


def _cancellation(frame: Frame, evidence: Evidence, x: Vector) -> float:
    """The most by which the terms of a row exceed its size. A basis hides some from the evidence."""
    found = [evidence.cancellation, frame.user.h.cancellation(x)]
    for term, ours in zip((*frame.user.coupled, *frame.h_behind_maps()), frame.problem.coupled):
        if frame.basis is not None and term.atom.domain() is not None:
            units = np.minimum(np.sqrt(ours.map.row_squares(np.ones(len(x)))), 1.0)
            sizes = np.maximum(np.abs(term.argument(x)), units) + TINY
            found.append(float((np.sqrt(term.map.row_squares(x**2)) / sizes).max()))
    return max(found)


def _keeps_objective(problem: Composite, evidence: Evidence, outcome: Outcome, share: float) -> bool:
    drift = abs(outcome.objective - evidence.objective)
    if max(drift, evidence.slack * evidence.is_zero) <= FOR_ROUNDING * share * abs(evidence.objective):
        return True
    # The optimum is zero if rounding is all that there is of it, and is nothing beside the data.
    at_start = abs(problem.objective(inside(problem.h, np.zeros(problem.f.size))))
    is_rounding = evidence.is_zero or abs(evidence.objective) <= DRIFT_IS_ALL * drift
    # A pole that an epigraph variable hides, as in x²/y at zero, can magnify it without limit.
    unmagnified = max(abs(problem.objective(outcome.x) - evidence.objective), evidence.zero)
    is_rounding &= drift <= max(SIGNIFICANT * unmagnified, PROMISE)
    return is_rounding and max(drift, evidence.slack) <= max(PROMISE * at_start, NEGLIGIBLE)


def _is_near(atom: Prox, z: Vector, share: float) -> bool:
    nearest = inside(atom, z)
    return bool(np.abs(z - nearest).max() <= share * max(float(np.abs(nearest).max()), 1.0))

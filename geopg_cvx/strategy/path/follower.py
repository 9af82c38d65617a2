"""Follow any Family: one descent carries on from weight to weight, and judges what the corrector proposes.

Whatever the usual solve would look at twice is left to it: raw data, rounding, and every ending but OPTIMAL.
"""

import math
from typing import NamedTuple

import numpy as np

from ...engine.geopg import StepError
from ...engine.protocols import Vector
from ...model.composite import Composite, Family, inside
from ...model.weighted import member
from ...tuning import paths as tuning
from ..methods.descent import Descended, Descent
from ..outcome import Ending
from ..prepare.basis import choose_basis
from ..prepare.frame import Frame
from ..prepare.survey import CHECK, Survey, is_proven
from ..run import Run
from ..verify.round_trip import meets_domain
from ..verify.verdict import Verdict
from .answer import Answer
from .back_off import BackOff
from .corrector import Corrector
from .screening import strong_rule


class _Solved(NamedTuple):
    weight: float
    descent: Descent
    verdict: Verdict


class Follower:
    def __init__(self, family: Family) -> None:
        self._family, self._corrector = family, Corrector(family.fixed.size)
        self._last: _Solved | None = None
        self._columns: _Columns | None = None
        self._back_off, self._needs_origin = BackOff(), False

    def solve(self, weight: float, start: Vector, run: Run) -> Answer:
        if run.ending or self._needs_origin or not self._back_off.allows():
            return Answer(start)
        problem, factor = member(self._family, weight)
        columns = self._columns = self._columns or _Columns(problem)
        if columns.need_basis:
            return Answer(start)
        try:
            descent, found = self._descend(problem, weight, start, run)
        except StepError:
            return self._give_up(start)
        outcome = found.outcome
        self._needs_origin = outcome.leans_on_rounding and not (run.ending or outcome.is_zero)
        if outcome.ending is not Ending.OPTIMAL:  # far out, the usual solve would miss how it got there
            return self._give_up(outcome.x if run.ending else start)
        if (
            outcome.is_zero
            or outcome.leans_on_rounding
            or not meets_domain(problem.h, outcome.x, run.settings.tol)
        ):
            return self._give_up(start)
        if not is_proven(outcome) and columns.could_hide_more(problem, found):
            return self._give_up(start)
        self._last = _Solved(weight, descent, found.verdict)
        self._back_off.note(has_failed=False)
        return Answer(outcome.x, factor * outcome.objective)

    def _give_up(self, start: Vector) -> Answer:
        self._last = None
        self._back_off.note(has_failed=True)
        return Answer(start)

    def _descend(self, problem: Composite, weight: float, x: Vector, run: Run) -> tuple[Descent, Descended]:
        f, h, last = problem.f, problem.h, self._last
        f.ledger.reset()
        if last is None or (ratio := max(weight / last.weight, last.weight / weight)) > tuning.NEAR_WEIGHT:
            descent = Descent(problem, run)
        else:
            (descent := last.descent).carry_on(problem, run, last.verdict.point)
            if h.is_piecewise_linear:
                x = self._corrector.correct(problem, last.verdict, ratio, x, run)
            x = inside(h, x)
            x = x if math.isfinite(h.value(x)) else last.verdict.point.x
        return descent, descent.minimise(f, x, run.settings.tol)


class _Columns:
    """The usual solve's search for collinear columns, repeated only for entries that it has not seen."""

    def __init__(self, problem: Composite) -> None:
        self._set_out(problem, looks_ahead=problem.h.is_separable)

    def _set_out(self, problem: Composite, looks_ahead: bool) -> None:
        self._survey = Survey(problem, inside(problem.h, np.zeros(problem.f.size)), True, False)
        self._examined, self._looks_ahead = np.zeros(problem.f.size, bool), looks_ahead

    @property
    def need_basis(self) -> bool:
        return self._survey.basis is not None

    def could_hide_more(self, problem: Composite, found: Descended) -> bool:
        """Whether an answer that rests on a Newton step has columns to which that step is blind."""
        if problem.f is not self._survey.problem.f:
            self._set_out(problem, looks_ahead=False)  # the weight is in the rows, so no search serves twice
        is_moving = ~problem.h.active_set(x := found.outcome.x)
        if self.need_basis or not (is_moving > self._examined).any():
            return self.need_basis
        if self._looks_ahead:  # one search serves for those that are about to move too
            self._examined = strong_rule(found.verdict, tuning.SEARCH_AHEAD)
            if choose_basis(problem, x, self._examined, CHECK) is None:
                return False
        self._examined, self._looks_ahead = is_moving, False
        return self._survey.finds_collinear(Frame(problem), found.outcome, x)

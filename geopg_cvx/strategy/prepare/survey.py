"""When to look for collinear columns, and how hard. Well-scaled data should pay next to nothing.

Each basis is chosen for the user's problem, so a new one replaces the last and bases never compose.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import count

import numpy as np

from ...engine.protocols import Vector
from ...model.composite import Composite
from ...tuning import coordinates as tuning
from ...tuning.accuracy import PROMISE
from ..outcome import Ending, Outcome
from ..run import Run, Settings
from .basis import QUICK, Basis, Search, choose_basis, roomy
from .frame import Frame

THOROUGH = Search(tuning.THOROUGH_EFFORT, tuning.COLLINEAR)  # after a solve that failed
CHECK = Search(tuning.QUICK_EFFORT, tuning.COLLINEAR_AFTER_SUCCESS)  # after one that did not
CONFINED = Search(tuning.QUICK_EFFORT, tuning.COLLINEAR_ON_SET)  # for anchors that h holds


class Survey:
    """Holds the best basis found so far."""

    def __init__(self, problem: Composite, x: Vector, is_allowed: bool, waits: bool) -> None:
        """A look at tall data costs a pass. So it `waits` until their Hessian is nearly singular."""
        self.problem, self.waits = problem, waits and is_allowed
        self.basis: Basis | None = None
        self._changes_left = tuning.MAX_BASES * is_allowed
        self._examined = is_roomy = roomy(problem.h, x)
        if not waits and not self._finds(Frame(problem), x, is_roomy, QUICK):
            self._examined = roomy(problem.h, x, 0.0)
            if (self._examined > is_roomy).any():
                self._finds(Frame(problem), x, self._examined, CONFINED)

    def finds_collinear(self, frame: Frame, outcome: Outcome, x: Vector) -> bool:
        """Whether the entries that are off their kinks at x need another basis. If so, it is ours now."""
        self.waits &= outcome.ending is not Ending.COLLINEAR
        if self.waits or not self._changes_left:
            return False
        h = self.problem.h
        if outcome.ending not in (Ending.OPTIMAL, Ending.OFF_CENTRE):
            return any(self._finds(frame, x, each, THOROUGH) for each in (roomy(h, x), ~h.active_set(x)))
        if is_proven(outcome):
            return False
        assert outcome.evidence is not None
        is_moving, is_feasible = ~h.active_set(x), outcome.evidence.primal <= Settings.tol
        active = [y != 0 for y in outcome.multipliers] if is_feasible else []
        # Idle rows can hide a near-null space of the active ones. A second call for a new origin shows it.
        is_suspect = is_feasible and outcome.ending is Ending.OFF_CENTRE and frame.origin.any()
        if is_suspect and self._finds(frame, x, h.ignores(), QUICK._replace(active=active)):
            return True
        search = CHECK if outcome.multipliers or h.is_separable else CONFINED
        is_unexamined = bool(active or (is_moving > self._examined).any())
        return is_unexamined and self._finds(frame, x, is_moving, search._replace(active=active))

    def watching(self, frame: Frame, run: Run) -> Run:
        """A run that ends with COSTLY once a long descent shows the need for another basis.

        Across a narrow valley, Newton steps on a curved set are so short that they neither finish nor stall.
        """
        h, iterations = self.problem.h, count(1)

        def look(point: Callable[[], Vector]) -> None:
            if next(iterations) in tuning.LONG_DESCENT:
                x = frame.to_user(point())
                self._finds(frame, x, ~h.active_set(x), CONFINED)

        if h.is_separable:
            return run
        return replace(run, watch=look, is_spent=lambda: self.basis is not frame.basis or run.is_spent())

    def is_blind(self, outcome: Outcome) -> bool:
        """Whether an answer in the user's basis may be off along a near-null space, unseen by the test."""
        is_moving = ~self.problem.h.active_set(outcome.x)
        return not is_proven(outcome) and choose_basis(self.problem, outcome.x, is_moving, CHECK) is not None

    def _finds(self, frame: Frame, x: Vector, may_anchor: Vector, search: Search) -> bool:
        if not self._changes_left:
            return False
        if self.basis is not None:
            if choose_basis(frame.problem, frame.from_user(x), may_anchor, search) is None:
                return False
            search = search._replace(collinear=tuning.COLLINEAR)  # it must do the old basis's work too
        found = choose_basis(self.problem, x, may_anchor, search)
        if found is None or (self.basis is not None and all(map(np.array_equal, found[:2], self.basis[:2]))):
            return False
        self.basis, self._changes_left = found, self._changes_left - 1
        return True


def is_proven(outcome: Outcome) -> bool:
    evidence, gap = outcome.evidence, outcome.gap
    assert evidence is not None
    return evidence.is_zero or (gap is not None and gap <= evidence.wanted_gap(PROMISE))

"""Three ways from the last answer to the new active set, the cheapest first.

Newton's method finishes each of them, and the optimality test judges its point. They can find an optimum and
nothing else: all other endings, and all doubts about rounding, are left to a solve afresh.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from ...engine.protocols import Vector
from ...model.composite import Composite, inside
from ...model.lifting import NotLiftable
from ...tuning import resume as tuning
from ...tuning.accuracy import EARLIER_ERROR
from ...tuning.drivers import NOT_WORTH_WAITING
from ...tuning.interior_path import USABLE
from ..behind_maps import INTERIOR
from ..interior.program import Program
from ..methods.interior_path import follow_path
from ..outcome import Ending, Outcome
from ..prepare.frame import Frame
from ..prepare.survey import Survey, is_proven
from ..run import Run
from ..verify.candidate import Candidate, judged
from ..verify.round_trip import AsWritten, confirmed, meets_domain
from .matrices import Unsuited, is_small
from .memory import Memory
from .normal_map import Guess, NormalMap, Point
from .pivoting import pivoted
from .system import ActiveSet, System

NEWTON, PIVOTING, RESUMING = "active set Newton", "pivoting", "resuming"


def resume(problem: Composite, memory: Memory, run: Run, written: AsWritten) -> Outcome | None:
    settings, last = run.settings, memory.answer(problem)
    if last is None or not (settings.resuming and settings.may_skip_geopg) or run.observer is not None:
        return None
    if not is_small(problem) or not memory.takes_turn(RESUMING):
        return None
    try:
        outcome = _Resumption(problem, memory, run, last).solve()
    except Unsuited:
        outcome = None
    if outcome is not None:
        outcome = confirmed(outcome, Frame(problem), written, settings.tol)
    has_failed = outcome is None or outcome.ending is not Ending.OPTIMAL
    memory.note_result(RESUMING, has_failed)
    return None if has_failed else outcome


class _Resumption:
    def __init__(self, problem: Composite, memory: Memory, run: Run, last: Outcome) -> None:
        duals = last.duals
        assert duals is not None
        self.problem, self.memory, self.run, self.rows = problem, memory, run, memory.rows(problem)
        self._trail: list[Point] = []  # of Newton's method, before its last point
        self.scaling = memory.scaling(problem, last)
        self.equation = NormalMap(problem, self.rows.matrix, self.scaling.steps)
        subgradients = [duals.subgradient, *duals.multipliers]
        near = [Guess(duals.scalars)] * len(subgradients)
        self.start = self.equation.through(memory.images(problem, duals), subgradients, near)

    def solve(self) -> Outcome | None:
        for way, find_start in self._ways():
            if self.run.ending or not self.memory.takes_turn(way):
                continue
            found = (start := find_start()) and self._newton(start)
            self.memory.note_result(way, found is None)
            if found is not None:
                self.run.note_route(tuple(dict.fromkeys((way, NEWTON))))
                return self._accepted(found)
        return None

    def _ways(self) -> Iterator[tuple[str, Callable[[], Point | None]]]:
        yield NEWTON, lambda: self.start
        yield PIVOTING, self._by_pivoting
        if self.problem.coupled and self.run.settings.interior_path:
            yield INTERIOR, self._by_interior_path

    def _by_pivoting(self) -> Point | None:
        operations = tuning.PIVOTS_BEHIND_MAPS if self.problem.coupled else tuning.PIVOTS
        hessian = self.memory.curvature(self.start.smooth, self.rows).matrix
        return pivoted(self.start, hessian, operations, self.run)

    def _by_interior_path(self) -> Point | None:
        problem, run = self.problem, self.run
        try:
            program = Program(problem)
        except NotLiftable:
            return None
        if program.building_cost > NOT_WORTH_WAITING or program.factor_cost > NOT_WORTH_WAITING:
            return None
        if (reached := follow_path(program, run)) is None or not reached.error <= USABLE:
            return None
        x, multipliers = reached.x, reached.multipliers
        forces = problem.f.at(x).gradient + np.concatenate(multipliers) @ self.rows.matrix
        return self.equation.through(
            [x, *(term.argument(x) for term in problem.coupled)], [-forces, *multipliers], self.start.proxes
        )

    def _newton(self, point: Point) -> Point | None:
        """Full steps, until the residual is rounding noise."""
        lowest, waited, before, run = math.inf, 0, math.inf, self.run
        self._trail = []
        for _ in range(tuning.MAX_STEPS):
            error, length = point.error, point.length
            is_stagnant = tuning.STAGNANT * before < error <= tuning.NEARLY_EXACT * length
            lowest, waited, before = min(lowest, error), 0 if error < lowest else waited + 1, error
            if not math.isfinite(error) or waited == tuning.PATIENCE or run.ending:
                return None
            if is_stagnant or error <= tuning.EXACT * length:
                return point
            system, factorisations = self._factorised(point)
            run.tally.count_newton_step(factorisations)
            run.tally.count_iteration(is_geometric=False)
            step = system.step(point.residual)
            if not math.sqrt(step @ step) <= tuning.BLOW_UP * (length + error):
                return None
            # A shifted step stands still on a flat tail, so it cannot show that the point has settled.
            self._trail = [*self._trail, point] if system.is_well_conditioned else []
            point = self.equation.at(self.equation.next_door(point.u, step), point.proxes)
        return None

    def _factorised(self, point: Point) -> tuple[System, bool]:
        """And whether that took a new factor."""
        system = self.memory.system(point.smooth, self.rows, self.scaling)
        return system, system.factorise(ActiveSet.of(point.jacobians(), system.is_sparse))

    def _accepted(self, point: Point) -> Outcome | None:
        problem, memory, tol = self.problem, self.memory, self.run.settings.tol

        far = (each.x for each in reversed(self._trail) if each.error >= EARLIER_ERROR * point.error)
        candidate = Candidate(point.proxes[0], point.subgradients[1:], next(far, None))

        def alpha() -> float:
            return memory.curvature(point.smooth, self.rows).alpha(problem.f)

        def judged_with(penalties: list[Vector]) -> Outcome | None:
            return judged(problem, candidate, penalties, tol, alpha)

        outcome = judged_with(self.scaling.penalties)
        if outcome and problem.coupled and (scaling := memory.scaling(problem, outcome)) is not self.scaling:
            outcome = judged_with(scaling.penalties)  # the test measures against them, so they must fit
        if outcome is None or outcome.leans_on_rounding or not meets_domain(problem.h, outcome.x, tol):
            return None
        return outcome if is_proven(outcome) or self._keeps_basis(point, outcome) else None

    def _keeps_basis(self, point: Point, outcome: Outcome) -> bool:
        """The test is blind to collinear columns. The factor shows any among those that move."""
        problem, memory = self.problem, self.memory
        system, _ = self._factorised(point)
        if system.is_well_conditioned and memory.was_surveyed(problem, system):
            return True
        survey = Survey(problem, inside(problem.h, np.zeros(problem.f.size)), is_allowed=True, waits=False)
        if survey.basis is not None or survey.finds_collinear(Frame(problem), outcome, outcome.x):
            return False
        memory.note_survey(problem, system)
        return True

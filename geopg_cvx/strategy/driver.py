"""The way in: a Composite and a start give an Outcome.

Raw data is solved in a frame of our own. The basis is chosen before the solve, and again if collinear
columns turn up. The origin moves to the point reached whenever rounding stands in the way, as in iterative
refinement.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..engine.geopg import StepError
from ..engine.protocols import Vector
from ..model.composite import Composite, inside
from ..tuning import drivers as tuning
from ..tuning.accuracy import AGREEMENT
from .behind_maps import DUAL, INTERIOR
from .methods.batches import BATCHES, batches_of, solve_in_batches
from .methods.feasibility import check_feasibility
from .methods.penalties import balance
from .outcome import FINAL, Duals, Ending, Outcome, better
from .prepare.frame import Frame
from .prepare.level import level_fit
from .prepare.survey import Survey
from .resume.memory import Memory
from .resume.ways import resume
from .routes import is_direct, planned_methods, solve_by_route, takes_passes
from .run import Run, Settings
from .verify.rays import is_way_out
from .verify.round_trip import AsWritten, confirmed, keeps_domain, meets_domain, revalued

RETRIED = (Ending.STALLED, Ending.ROUND_LIMIT)  # once, with the origin at the best point
DOUBTFUL = (*RETRIED, Ending.ROUNDING, Ending.UNATTAINED)
NEW_BASIS = "change of basis"


def solve(
    problem: Composite,
    start: Vector,
    run: Run,
    multipliers: Sequence[Vector] = (),
    written: AsWritten | None = None,
    memory: Memory | None = None,
) -> Outcome:
    """`memory` is what earlier solves of a changing problem have left. This one adds to it."""
    if problem.f.size == 0:
        return Outcome(Ending.OPTIMAL, start, problem.f.constant, 0.0, 0.0, Duals(start, start, start))
    written, memory = written or AsWritten(problem.objective), memory or Memory()
    outcome = resume(problem, memory, run, written) or _afresh(problem, start, run, multipliers, written)
    if outcome.ending not in (Ending.INFEASIBLE, Ending.UNBOUNDED):  # after these, the last optimum serves
        is_plain = outcome.ending is Ending.OPTIMAL and NEW_BASIS not in run.tally.methods
        memory.keep(problem, outcome if is_plain else None)
    return outcome


def _afresh(
    problem: Composite, start: Vector, run: Run, multipliers: Sequence[Vector], written: AsWritten
) -> Outcome:
    if run.observer is None and run.settings.allows_models and (batches := batches_of(problem)):
        if (outcome := solve_in_batches(problem, batches, start, run, _solve_part)).ending is Ending.OPTIMAL:
            return outcome
        start = outcome.x
    outcome = _from_either_start(problem, start, run, multipliers, written)
    if outcome.ending in DOUBTFUL and not run.ending and {DUAL, INTERIOR} & run.tally.methods:
        # They can end far out on a face of solutions, where digits are scarce. The multipliers stay near.
        run = replace(run, settings=replace(run.settings, dual=False, interior_path=False))
        again = _from_either_start(problem, start, run, (), written)
        return outcome if outcome.ending in FINAL and again.ending not in FINAL else better(outcome, again)
    return outcome


def _solve_part(problem: Composite, start: Vector, run: Run) -> Outcome:
    return _from_either_start(problem, start, run, (), AsWritten(problem.objective))


def _from_either_start(
    problem: Composite, start: Vector, run: Run, multipliers: Sequence[Vector], written: AsWritten
) -> Outcome:
    solver, warm = _Refinement(problem, written, run), None
    # A warm start that leads nowhere, or lies where f overflows, is dropped for a cold one.
    if (start.any() or multipliers) and np.abs(start).max() < tuning.LARGEST_START:
        try:
            warm = solver.solve(start, multipliers)
            if warm.ending in FINAL or run.ending:
                return warm
        except StepError:
            pass
    return better(warm, solver.solve(np.zeros(len(start)), ()))


def planned_route(problem: Composite, settings: Settings) -> tuple[str, ...]:
    """How a cold solve sets out. It may yet find collinear columns, and change the basis."""
    basis = _survey(problem, inside(problem.h, np.zeros(problem.f.size)), settings).basis
    methods = planned_methods(Frame(problem, basis).problem, settings)
    return (BATCHES,) * bool(batches_of(problem)) + (NEW_BASIS,) * (basis is not None) + methods


def _survey(problem: Composite, x: Vector, settings: Settings) -> Survey:
    waits = takes_passes(problem, settings) and all(term.map.is_explicit for term in problem.coupled)
    return Survey(problem, x, not settings.keeps_variables, waits)


class _Refinement:
    """Solves in one frame after another, until no better frame is in sight."""

    def __init__(self, problem: Composite, written: AsWritten, run: Run) -> None:
        self.problem, self.written, self.run = problem, written, run
        self._home = inside(problem.h, np.zeros(problem.f.size))  # where a cold solve sets out
        self.survey = _survey(problem, self._home, run.settings)

    def solve(self, start: Vector, multipliers: Sequence[Vector]) -> Outcome:
        run, (frame, x) = self.run, self._first_frame(start)
        best: Outcome | None = None
        passed: tuple[Outcome, Frame] | None = None  # it stands, if sharper digits cannot be had
        moves_left, has_retried = tuning.MAX_MOVES, False
        while True:
            try:
                found = self._solve_in(frame, x, multipliers, may_move=moves_left > 0)
            except StepError:
                if best is None:
                    raise
                return replace(revalued(best, frame, self.written), ending=Ending.STALLED)
            if found.ending is Ending.COSTLY and self.survey.basis is not frame.basis:
                (frame, x), multipliers = self._first_frame(start), ()
                continue
            if found.ending is Ending.COLLINEAR:  # from the first pass over tall data
                if self.survey.finds_collinear(frame, found, x):
                    frame, x = self._first_frame(start)
                continue
            outcome, is_optimal = frame.back(found), found.ending is Ending.OPTIMAL
            if found.ending is Ending.UNBOUNDED and found.leans_on_rounding:
                return self._if_feasible_from_home(revalued(outcome, frame, self.written))
            if found.ending in (Ending.INFEASIBLE, Ending.UNBOUNDED):
                return outcome
            if self._has_run_off(outcome):  # no other origin would help, and it would hide the drift
                return replace(revalued(outcome, frame, self.written), ending=Ending.UNATTAINED)
            if is_optimal and run.settings.keeps_variables and self.survey.is_blind(outcome):
                return replace(revalued(outcome, frame, self.written), ending=Ending.COLLINEAR)

            best, is_on_course = better(best, outcome), is_optimal or found.ending is Ending.OFF_CENTRE
            x, multipliers = (outcome.x, found.multipliers) if is_on_course else (best.x, ())
            if not run.ending and self.survey.finds_collinear(frame, outcome, x):
                frame, multipliers, moves_left = Frame(self.problem, self.survey.basis), (), tuning.MAX_MOVES
            elif is_optimal and not (moves_left and _wants_move(frame, found)):
                return confirmed(outcome, frame, self.written, run.settings.tol)
            elif is_on_course and not run.ending:
                moves_left -= 1
                passed = (outcome, frame) if is_optimal and not frame.problem.coupled else passed
            elif found.ending in RETRIED and not (has_retried or run.ending):
                frees_units = not run.settings.keeps_variables
                frame, moves_left, has_retried = Frame(self.problem, self.survey.basis, frees_units), 1, True
            elif passed is not None and _agree(passed[0], best):
                return confirmed(*passed, self.written, run.settings.tol)
            else:
                return replace(revalued(best, frame, self.written), ending=run.ending or found.ending)
            frame = frame.moved_to(x)

    def _first_frame(self, x: Vector) -> tuple[Frame, Vector]:
        """With the start. A cold one is zero, unless a fit of the data's level is better."""
        frame, settings = Frame(self.problem, self.survey.basis), self.run.settings
        if x.any() or settings.keeps_variables:
            return frame, x
        problem, start = frame.problem, self._home if frame.is_users else inside(frame.problem.h, x)
        if (fit := level_fit(problem, start)) is None:
            return frame, x
        rough = Run(
            replace(settings, tol=tuning.FIT_TOLERANCE, max_iter=tuning.FIT_ITERATIONS),
            started=self.run.started,
        )
        fitted = solve_by_route(fit, start, rough).x
        if not problem.objective(fitted) < problem.objective(start):
            return frame, x
        self._home = frame.to_user(fitted)
        return frame.moved_to(self._home), self._home

    def _run_in(self, frame: Frame) -> Run:
        return self.run if frame.basis is None else self.run.within(NEW_BASIS)

    def _solve_in(self, frame: Frame, x: Vector, multipliers: Sequence[Vector], may_move: bool) -> Outcome:
        run = replace(
            self._run_in(frame),
            objective=frame.problem.objective,
            to_user=frame.to_user,
            may_move_origin=may_move,
            may_move_basis=self.survey.waits,
        )
        if is_direct(frame.problem, run.settings):
            run = self.survey.watching(frame, run)
        found = solve_by_route(frame.problem, frame.from_user(x), run, multipliers)
        if found.ending is not Ending.OPTIMAL or meets_domain(frame.problem.h, found.x, run.settings.tol):
            return found
        if keeps_domain(frame.problem.h, found.x):
            return replace(found, leans_on_rounding=True)
        return replace(found, ending=Ending.STALLED, residual=1.0)

    def _if_feasible_from_home(self, unbounded: Outcome) -> Outcome:
        """Far out on the ray, rounding excuses any miss. So the point that it starts from is sought anew."""
        frame = Frame(self.problem, self.survey.basis)
        problem, start = frame.problem, inside(frame.problem.h, frame.from_user(self._home))
        found = check_feasibility(problem, balance(problem, start).rows, start, self._run_in(frame))
        if found.ending is Ending.INFEASIBLE:
            return frame.back(found)
        is_feasible = found.ending is Ending.OPTIMAL
        return unbounded if is_feasible else replace(unbounded, ending=self.run.ending or Ending.STALLED)

    def _has_run_off(self, outcome: Outcome) -> bool:
        evidence = outcome.evidence
        if outcome.ending is Ending.OPTIMAL and evidence and evidence.is_zero:
            # Where the origin has followed x far enough, any objective is lost in the rounding of that level.
            depth = min(-evidence.objective, evidence.size)
            if depth > 1 and depth > abs(self.problem.objective(self._home)):
                return True
        has_faded = outcome.ending is Ending.OPTIMAL and evidence and 0 < evidence.size <= evidence.zero
        is_suspect = bool(has_faded) or outcome.ending in RETRIED
        return is_suspect and is_way_out(self.problem, outcome.x - self._home)


def _agree(one: Outcome, other: Outcome) -> bool:
    return abs(one.objective - other.objective) <= AGREEMENT * abs(other.objective)


def _wants_move(frame: Frame, found: Outcome) -> bool:
    users_origin = frame.from_user(0 * found.x)
    return found.leans_on_rounding and np.abs(found.x).max() > tuning.CENTRED * np.abs(users_origin).max()

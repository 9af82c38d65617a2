"""Three ways to terms behind a map: the dual, the interior path, and the augmented Lagrangian alone.

The first two only give the third a start, so one test decides on all. The interior path costs about the same
whatever the numbers in the data. Where that is much, another way has a head start worth a share of it.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache, cached_property

import numpy as np

from ..engine.geopg import StepError
from ..engine.protocols import Vector
from ..model.composite import Composite, inside
from ..model.lifting import NotLiftable
from ..tuning import drivers as tuning
from ..tuning.interior_path import STEPS, USABLE
from .interior.program import Program
from .methods.augmented_lagrangian import solve_coupled
from .methods.dual import Dual, flat_entries
from .methods.feasibility import check_feasibility
from .methods.interior_path import follow_path
from .methods.penalties import balance
from .outcome import FINAL, Ending, Outcome, better
from .run import Run, Settings

DUAL, INTERIOR, MULTIPLIERS = "dual", "interior path", "augmented Lagrangian"
Attempt = tuple[str, float]  # a way, and the operations that it may take


def planned(problem: Composite, settings: Settings) -> tuple[str, ...]:
    way, _ = next(_Ways(problem, np.zeros(problem.f.size), settings).attempts(is_warm=False))
    return (MULTIPLIERS,) if way == MULTIPLIERS else (way, MULTIPLIERS)


def solve(problem: Composite, start: Vector, run: Run, known: Sequence[Vector]) -> Outcome:
    ways, best = _Ways(problem, start, run.settings, is_answer=bool(known)), None
    # In a new frame, the multipliers only finish what another way has begun.
    begun = [way for way in (DUAL, INTERIOR) if known and way in run.tally.route]
    for way, operations in ways.attempts(is_warm=bool(known)):
        own = run.allowed(problem.f.ledger, operations)
        if way == MULTIPLIERS:
            found: Outcome | None = solve_coupled(problem, start, own.within(*begun, way), known)
        else:
            found = (
                ways.by_dual(own.within(way), known)
                if way == DUAL
                else ways.by_interior_path(own.within(way))
            )
        if found is None:
            continue
        if found.ending is Ending.OFF_CENTRE:
            return found
        best = better(best, found)
        has_given_up = best.ending is Ending.COSTLY or (
            best.ending is Ending.STALLED and operations < math.inf
        )
        # After a limit the last attempt takes no step, but its start may be the best point.
        if not has_given_up and (way == MULTIPLIERS or not run.ending or best.ending in FINAL):
            break
    assert best is not None
    return best


class _Ways:
    def __init__(
        self, problem: Composite, start: Vector, settings: Settings, is_answer: bool = False
    ) -> None:
        self._is_answer = is_answer
        self._problem, self._start, self._settings = problem, inside(problem.h, start), settings
        self._flat = flat_entries(problem) if settings.dual and settings.allows_models else None

    @cached_property
    def _program(self) -> Program | None:
        if not (self._settings.interior_path and self._settings.allows_models):
            return None
        try:
            return Program(self._problem, None if self._is_answer else self._start)
        except NotLiftable:
            return None

    def attempts(self, is_warm: bool) -> Iterator[Attempt]:
        """In order. Each is priced only when the earlier ones have failed, and the last has no limit."""
        problem, flat = self._problem, self._flat
        rows = sum(term.map.rows for term in problem.coupled)
        is_smaller = flat is not None and tuning.DUAL_ASPECT * (rows + flat.sum()) <= problem.f.size
        products = sum(term.map.cost for term in problem.coupled)
        if is_smaller:
            yield DUAL, tuning.DUAL_PRODUCTS * products + tuning.DUAL_COST
        program = self._program
        building, granted = math.inf if program is None else program.building_cost, 0.0
        # Sparse rows are copied in the time of a few rounds, which are too few to finish a cold solve.
        is_dear = program and building > tuning.NOT_WORTH_WAITING and not program.is_mostly_sparse_rows
        if building < math.inf and (is_warm or is_dear) and not is_smaller:
            yield MULTIPLIERS, (granted := tuning.WARM_HEAD_START * is_warm + tuning.BUILDINGS * building)
        if (
            program is not None
            and building < math.inf
            and (cost := program.factor_cost) <= tuning.LARGEST_FACTOR
        ):
            wanted = (
                cost if program.has_sparse_factor else tuning.DENSE_HEAD_START * STEPS * program.step_cost
            )
            if wanted > max(tuning.NOT_WORTH_WAITING, 2 * granted):
                yield DUAL if flat is not None and program.has_sparse_factor else MULTIPLIERS, wanted
            yield INTERIOR, math.inf
        elif flat is not None and (is_smaller or not _has_dense_data(problem)):
            yield DUAL, math.inf
        yield MULTIPLIERS, math.inf

    def by_dual(self, run: Run, known: Sequence[Vector]) -> Outcome | None:
        assert self._flat is not None
        dual = Dual(self._problem, self._flat)
        try:
            y, is_solved = dual.solve(known, run)
        except StepError:
            return None
        if not (is_solved or run.ending) or not np.isfinite(x := dual.point(y)).all():
            return None
        return self._finished(x, dual.multipliers(y), run)

    def by_interior_path(self, run: Run) -> Outcome | None:
        assert self._program is not None
        run.note_route(())

        @cache
        def certificate() -> Outcome | None:
            found = check_feasibility(self._problem, self._penalties, self._start, run, by_interior_path=True)
            return found if found.ending is Ending.INFEASIBLE else None

        reached = follow_path(self._program, run, lambda: certificate() is not None)
        if reached is None or (reached.error > USABLE and not run.ending):
            return certificate() if reached is None else None
        return self._finished(reached.x, reached.multipliers, run)

    @property
    def _penalties(self) -> list[Vector]:
        return balance(self._problem, self._start).rows

    def _finished(self, x: Vector, multipliers: Sequence[Vector], run: Run) -> Outcome | None:
        try:
            return solve_coupled(self._problem, x, run.within(MULTIPLIERS), multipliers, self._penalties)
        except StepError:
            return None


def _has_dense_data(problem: Composite) -> bool:
    return any(piece.backend.is_dense for term in problem.coupled for piece in term.map.pieces)

"""A primal-dual predictor-corrector along the central path, which finds all active rows at once.

It needs some twenty factorisations however many kinks there are. Near the end the barriers are dropped, and a
step or two of the active set method puts the rows on their kinks. The result proves nothing: it is a start
for the augmented Lagrangian, whose test decides.

Schwan, Jiang, Kuhn, Jones: PIQP: a proximal interior-point quadratic programming solver. arXiv:2304.00290.
"""

import math
from collections.abc import Callable, Sequence
from copy import copy
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from ...engine.protocols import EPS, TINY, Vector
from ...tuning import interior_path as tuning
from ...tuning.accuracy import ROUNDING
from ..interior.elements import Elements
from ..interior.kkt import Units
from ..interior.program import Program
from ..run import Run
from ..verify.progress import ProgressMonitor


class Reached(NamedTuple):
    x: Vector
    multipliers: Sequence[Vector]
    error: float  # the worst of the relative residuals and the relative gap


def follow_path(program: Program, run: Run, is_infeasible: Callable[[], bool] = bool) -> Reached | None:
    """The best point on the way. None if there is no factor to start with, or no feasible point.

    `is_infeasible` is asked when the rows stay far from their sets.
    """
    try:
        path, tol = _Path(program, run), run.settings.tol
    except np.linalg.LinAlgError:
        return None
    if path.stays_outside() and is_infeasible():
        return None
    if any(b.rows.ndim > 1 for b in program.elements.barriers):
        point = path.walk(tuning.CONIC_GOAL * tol, tuning.PATIENCE, tuning.MAX_STEPS)
        best = point if point.error > tuning.USABLE else path.centred_from(point)
        return Reached(program.point(best.v), program.multipliers(best.y), best.error)
    found = []
    for goal in tuning.GOALS:
        point = path.walk(goal * tol, tuning.PATIENCE, tuning.MAX_STEPS)
        if point.error > tuning.USABLE or run.ending:
            found.append(point)
            break
        found.append(
            path.polished_from(point).walk(tuning.POLISHED * tol, tuning.POLISH_PATIENCE, tuning.POLISH_STEPS)
        )
        if found[-1].error <= tuning.GOOD_POLISH * tol or point.error > goal * tol:
            break
    best = min(found, key=attrgetter("error"))
    return Reached(program.point(best.v), program.multipliers(best.y), best.error)


class _Point:
    """The barriers' state at v, and how far it is from optimal."""

    def __init__(self, program: Program, elements: Elements, v: Vector, units: Units) -> None:
        kkt, barriers, (stiffness, compliance, least_length, _) = elements.kkt, elements.barriers, units
        z, bent = kkt.times(v) + program.offset, kkt.hessian_times(v)
        for barrier in barriers:
            barrier.observe(z[barrier.rows])
        self.v, self.y = v, elements.total([b.y for b in barriers])
        self.barriers, self.units = [*map(copy, barriers)], units
        self.residual = program.linear + bent + kkt.adjoint(self.y)
        self.misses = [z[b.rows] - b.point() for b in barriers]
        self.gap = sum(b.gap() for b in barriers)

        pull = np.abs(program.linear) + np.abs(bent)
        self.length = math.hypot(math.sqrt((stiffness * v) @ v), least_length)
        self.force = math.sqrt((compliance * self.y) @ self.y + (pull / stiffness) @ pull) + TINY
        quadratic = program.constant + float((program.linear + bent / 2) @ v)
        self.value = quadratic + sum(b.value() for b in barriers)
        work = self.length * self.force
        sizes = self.length, self.force, min(abs(self.value), work) + tuning.LEAST_VALUE * work
        primal = math.sqrt(sum(np.vdot(m / compliance[b.rows], m) for b, m in zip(barriers, self.misses)))
        measures = primal, math.sqrt((self.residual / stiffness) @ self.residual), self.gap
        self.errors = [each / (size or TINY) for each, size in zip(measures, sizes)]
        self.error = max(self.errors) if math.isfinite(sum(self.errors)) else math.inf
        self.measures = [max(each, ROUNDING * size) for each, size in zip(measures, sizes)]

    @property
    def unpaid(self) -> float:
        """What the residuals are worth to the objective."""
        rows = (float(np.abs(miss * b.y).sum()) for b, miss in zip(self.barriers, self.misses))
        return abs(float(self.residual @ self.v)) + sum(rows)

    @property
    def lags_behind(self) -> bool:
        """Whether the rows still miss, and the gap has fallen below what the residuals are worth."""
        return self.errors[0] > ROUNDING and self.unpaid > self.gap


class _Path:
    _is_centring = False
    _short_steps = _restarts = 0

    def __init__(self, program: Program, run: Run) -> None:
        self._program, self._run, self._elements = program, run, program.elements
        self._v, self._units = self._elements.set_out(program.offset, program.linear)
        self._shift, self._point = tuning.SHIFT, _Point(self._program, self._elements, self._v, self._units)

    def polished_from(self, point: _Point) -> "_Path":
        """Another path, which goes on from this point without barriers."""
        other = copy(self)
        other._drop_barriers(point)
        return other

    def centred_from(self, point: _Point) -> _Point:
        """Off the central path, a cone's normal is wrong by the root of the gap. On it, by the gap alone."""
        other, best = self.polished_from(point), point
        other._is_centring = True
        for _ in range(tuning.CENTRING_STEPS):
            if not other._advance():
                break
            if other._point.error <= tuning.CENTRING_LOSS * point.error:
                best = other._point
        return best

    def _drop_barriers(self, point: _Point) -> None:
        barriers = [b.without_barrier(point.units.compliance[b.rows]) for b in point.barriers]
        self._elements, self._v, self._units = Elements(barriers, self._elements.kkt), point.v, point.units
        self._shift, self._point = tuning.SHIFT, _Point(self._program, self._elements, self._v, self._units)

    def stays_outside(self) -> bool:
        """Walks until the rows are near their sets."""
        for _ in range(tuning.MAX_STEPS):
            if self._point.errors[0] <= tuning.NEAR_SETS:
                return False
            if not self._advance():
                break
            if self._is_jammed:
                self._restart()
            if self._restarts == tuning.RESTARTS:
                break
        return self._units.growth > 1 and not self._run.ending

    def walk(self, goal: float, patience: int, steps: int) -> _Point:
        """Returns the best point."""
        watch = partial(ProgressMonitor, patience, [tuning.PROGRESS] * len(self._point.measures))
        progress, best = watch(), self._point
        for _ in range(steps):
            progress.note(*self._point.measures)
            if self._is_reached(goal, best) or progress.has_stalled or not self._advance():
                break
            best = min(best, self._point, key=attrgetter("error"))
            if self._is_jammed and self._restarts < tuning.RESTARTS and self._point.lags_behind:
                self._restart()
                progress = watch()
        return best

    def _is_reached(self, goal: float, point: _Point) -> bool:
        """The last steps must also suit the test, where huge multipliers make much of a row's last bits."""
        allowed = math.inf if self._elements.degree else self._run.settings.tol * abs(point.value)
        return point.error <= goal and point.unpaid <= allowed

    @property
    def _is_jammed(self) -> bool:
        """Short steps show that μ is too small for the rows to reach their sets."""
        return self._short_steps >= tuning.SHORT_STEPS

    def _restart(self) -> None:
        elements, point = self._elements, self._point
        mu = max(tuning.RESTART * point.gap / max(elements.degree, 1), point.length * point.force)
        elements.centre(elements.kkt.times(self._v) + self._program.offset, self._units, mu)
        self._point = _Point(self._program, elements, self._v, self._units)
        self._short_steps, self._restarts = 0, self._restarts + 1

    def _advance(self) -> bool:
        """One step. False if the path cannot go on."""
        program, run = self._program, self._run
        if (
            self._point.error == math.inf
            or max(growth := self._units.growth, 1 / growth) > tuning.DIVERGED
            or run.ending
        ):
            return False
        try:
            share = self._step(self._point)
        except np.linalg.LinAlgError:
            return False
        self._point = point = _Point(program, self._elements, self._v, self._units)
        self._short_steps = self._short_steps + 1 if share < tuning.SHORT else 0
        program.note_step()
        run.tally.count_newton_step(factorisations=1)
        run.tick_without_ball(partial(program.point, point.v), share, point.error)
        return True

    def _step(self, point: _Point) -> float:
        """Returns the share taken. A factor that rounding has spoilt is made again with a larger shift."""
        ratio = min(max(point.length / point.force, 1 / tuning.REBALANCE), tuning.REBALANCE)
        self._units = self._units.rebalanced(ratio)
        enough = max(
            tuning.FORCING * max(*point.errors[:2], min(point.error, tuning.NEAR_SETS) * tuning.FORCING), EPS
        ) * min(point.length, point.force)
        compliances = [b.compliance() for b in self._elements.barriers]
        while True:
            try:
                self._elements.factorise(compliances, self._units, self._shift)
                return self._predict_and_correct(point, enough)
            except np.linalg.LinAlgError:
                self._shift *= tuning.SHIFT_RISE
                if self._shift > tuning.LARGEST_SHIFT:
                    raise

    def _predict_and_correct(self, point: _Point, enough: float) -> float:
        elements, mu, trust, boundary = self._elements, 0.0, 0.0, 1.0

        def shifts() -> list[Vector]:
            return [b.shift(mu, trust) - miss for b, miss in zip(elements.barriers, point.misses)]

        if elements.degree and self._is_centring:
            mu, boundary = point.gap / elements.degree, tuning.BOUNDARY[0]
        elif elements.degree:
            share = elements.aim(elements.direction(-point.residual, shifts())[1])
            # A gap far below what the residuals are worth would pin the point to a wrong boundary.
            lag = min(tuning.LAG * point.unpaid, point.gap / 2)
            mu = max(max(1 - share, tuning.FASTEST_FALL) ** 3 * point.gap, lag) / elements.degree
            trust = 1.0 if share > tuning.SHORT else share
            boundary = min(max(share, tuning.BOUNDARY[0]), tuning.BOUNDARY[1])
        dv, steps = elements.direction(-point.residual, shifts(), enough)
        share = elements.aim(steps, boundary)
        for barrier in elements.barriers:
            barrier.advance(share)
        self._v = self._v + share * dv
        return share

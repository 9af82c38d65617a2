"""Inexact proximal Newton on a working set: GeoPG minimises a quadratic model + h, and a line search follows.

Every point lies in the domain of h. F does not rise beyond rounding, but for the first rounds of a cold
start, which give h a higher weight. A full step meets kinks and bounds exactly.

Lee, Sun, Saunders: Proximal Newton-type methods for minimizing composite functions.
SIAM J. Optim. 24(3), 2014.
"""

import math
from functools import cache
from typing import ClassVar

import numpy as np

from ...engine.protocols import TINY, Vector
from ...model.functions import Prox
from ...model.smooth import SmoothSum, SumPoint
from ...tuning import proximal_newton as tuning
from ..prepare.scaling import ScaledProx
from ..run import Run
from ..verify.verdict import Verdict
from .few_pieces import FewPieces
from .forcing import goal_of, trusted_reduction
from .lagged_hessian import LaggedHessian, ModelHessian
from .line_search import best_share, change_bound, extrapolated, may_extrapolate, stretch
from .preconditioner import Preconditioner
from .quadratic import QuadraticModel, ScaledHessian
from .rounds import Improvement, Request
from .scheduler import Pace, Scheduler
from .semismooth_newton import NewtonStep
from .subproblem import Subproblem
from .working_set import Choice, WorkingSet


class ProximalNewton:
    route: ClassVar[tuple[str, ...]] = "proximal Newton", "GeoPG"

    def __init__(self, f: SmoothSum, h: Prox, run: Run) -> None:
        self.f, self._h, self._run = f, h, run
        self.has_newton = False
        self.last_gain = math.inf  # by the model
        self._hessians = LaggedHessian(f, run.settings)
        self._working_set = WorkingSet(f, h, run.settings.working_sets)
        self._few_pieces = FewPieces(f, h, run.settings.working_sets)
        self._t, self._pace = tuning.FIRST_STEP, Pace()
        self._may_extrapolate = run.settings.extrapolation and may_extrapolate(f, h)
        self._may_stretch = bool(h.ignores().all()) and not any(
            t.atom.is_stiff or t.atom.may_not_attain for t in f.terms
        )
        self._image_error = 0.0  # what float32 has left in the point's image
        self.restart(f)

    def carry_on(self, f: SmoothSum, h: Prox, run: Run) -> None:
        """Go on with other weights. The Hessian stays if they are all in h."""
        self._h, self._run = h, run
        self.restart(f, keeps_hessian=f is self.f)

    def restart(self, f: SmoothSum, keeps_hessian: bool = False) -> None:
        self.f = f
        self._newton: tuple[NewtonStep, Vector] | None = None  # on the last model, with its unit
        self._preconditioner = Preconditioner()
        self._has_asked = False  # for a Newton step that confirms the verdict
        self._expected_error = math.inf  # that the last model should have led to
        self._hessians.forget(keeps_hessian)

    def steps(self, metric: Vector) -> Vector:
        """One shorter than is safe would drown the residual in the rounding of x."""
        longest = self._h.even_out(1 / metric)
        return longest * max(min(self._t, 1.0), _safe_step(longest * metric))

    def remaining_gain(self, verdict: Verdict) -> float | None:
        if self._newton is not None:
            (newton, unit), columns = self._newton, self._working_set.columns
            is_covered = verdict.prox_step.active_set | (verdict.residual == 0)
            is_covered[columns[newton.free]] = True
            applies = is_covered.all() and newton.keeps_pieces(verdict.point.x[columns])
            gain = newton.decrement(unit * verdict.residual[columns]) if applies else None
            if gain is not None:
                return gain
        return self.last_gain if self._has_asked else None

    def improve(self, request: Request) -> Improvement:
        point, self._newton = request.point, None
        choice = self._working_set.choose(point, request.prox_step, request.metric)
        if (weight := self._few_pieces.next_weight(request)) > choice.weight:
            choice = choice._replace(weight=weight, is_settled=False)
        columns = choice.columns
        restricted = self._h if len(columns) == self.f.size else self._h.restricted(columns, point.x)
        hessian = self._hessians.on(columns, restricted, request, self._expected_error)
        reduced, unit, damping = hessian
        origin, slope = point.x[columns] / unit, point.gradient[columns] * unit
        model = QuadraticModel(ScaledHessian(reduced, unit), origin, slope, damping=damping)
        h = ScaledProx(restricted, unit, choice.weight, request.prox_step.prox)
        t = max(self._t, _safe_step(unit**2 * request.metric[columns]))

        def place(y: Vector) -> Vector:
            x = point.x.copy()
            x[columns] = unit * y
            return x

        opening = _opening_residual(request, choice, model, h, t)
        trusted = trusted_reduction(request, choice, self._hessians.is_single)
        goal = goal_of(request, choice, trusted, opening)
        scheduler = Scheduler(reduced, h, goal, self._pace, self._run.settings)
        self._preconditioner.turn_to(columns, reduced)
        v, t, residual, newton = Subproblem(model, h, scheduler, self._preconditioner, self._run).solve(
            t, place
        )

        self._t, self._pace, self._has_asked = t, scheduler.pace, request.must_confirm
        if newton is not None:
            self._newton, self.has_newton = (newton, unit), True
        self._expected_error = min(goal.residual / opening, max(residual / opening, trusted)) * request.error
        return self._move(request, choice, hessian, model, h, v)

    def _move(
        self,
        request: Request,
        choice: Choice,
        hessian: ModelHessian,
        model: QuadraticModel,
        h: ScaledProx,
        v: Vector,
    ) -> Improvement:
        """From the model's minimiser, which is the prox at v, to the next point."""
        f, point, metric, columns = self.f, request.point, request.metric, choice.columns
        target = point.x.copy()
        target[columns], y = h.exact(v, self._t), h.prox(v, self._t)
        direction, move, slope_of_h = target - point.x, y - model.origin, (v - y) / self._t
        length = math.sqrt(metric @ direction**2)
        reach = math.sqrt(metric @ point.x**2 + (request.prox_step.mapping**2 / metric).sum())
        share = tuning.MAX_MOVE * reach / length if length > tuning.MAX_MOVE * reach > 0 else 1.0
        self.last_gain = gain = abs(float((model.slope + slope_of_h) @ move))
        is_flat = share < 1 or float((hessian.damping * move) @ move) > tuning.FLAT * gain

        is_fresh = self._needs_fresh_image(request)
        image = None if is_fresh and f.is_quadratic else hessian.reduced.image(direction[columns])
        subgradient = slope_of_h / (h.unit * h.weight)
        change = h.weight * change_bound(h.h, point.x[columns], h.unscaled(v, self._t), subgradient)
        if image is not None and not f.is_quadratic:
            slope = cache(point.slope_along(share * direction, share * image))
            share *= best_share(slope, share * change)
            share *= stretch(slope) if share == 1 and self._may_stretch else 1.0
            self._hessians.note_step(f, share, is_flat, gain / (length * length or 1.0))
        else:
            self._hessians.note_step(f, 1.0, is_flat, 0.0)
        x = target if share == 1 else point.x + share * direction
        reached = f.at(x, None if is_fresh or image is None else point.image + share * image)
        if f.is_quadratic and _has_risen(point, reached, share * change, metric):
            # A carried image may have flattered the old point.
            point, self._image_error = point if point.is_fresh else f.at(point.x), 0.0
            reached = reached if reached.is_fresh else f.at(x)
            if _has_risen(point, reached, share * change, metric):
                self._hessians.distrust(f)
                return Improvement(point, direction, is_flat)
        if self._may_extrapolate and request.error > tuning.EXTRAPOLATION_ERROR and share == 1:
            reached = extrapolated(reached, self._h, max(choice.weight / 2, 1.0))  # for the next weight
        return Improvement(reached, direction, is_flat)

    def _needs_fresh_image(self, request: Request) -> bool:
        """The verdict does, and so does a residual that float32 would blur. Others carry the image along."""
        is_single, is_needed = (
            self._hessians.is_single,
            self._expected_error <= request.error * request.reduction,
        )
        if is_single or self._image_error:
            misfit = math.sqrt(sum(map(abs, request.point.loss_values)))  # the error is relative to it
            self._image_error += tuning.SINGLE_ROUNDING * min(request.error, 1.0) * misfit * is_single
            is_needed |= self._image_error > tuning.CARRIED_ERROR * self._expected_error * misfit
        self._image_error *= not is_needed
        return is_needed


def _opening_residual(
    request: Request, choice: Choice, model: QuadraticModel, h: ScaledProx, t: float
) -> float:
    if choice.weight == 1:
        return float(np.linalg.norm(request.prox_step.mapping[choice.columns] * h.unit)) or TINY
    return float(np.linalg.norm(h.prox(model.origin - t * model.slope, t) - model.origin)) / t or TINY


def _safe_step(diagonal: Vector) -> float:
    """For any Hessian with this diagonal."""
    return min(1 / (len(diagonal) * float(diagonal.max())), 1.0)


def _has_risen(point: SumPoint, reached: SumPoint, change: float, metric: Vector) -> bool:
    """Whether F went up by more than rounding, given the change of h."""
    noise = tuning.RISE_OF_VALUE * sum(map(abs, point.value_parts))
    noise += tuning.RISE_OF_EXTENT * float(metric @ point.x**2)
    return not reached.value + change <= point.value + noise

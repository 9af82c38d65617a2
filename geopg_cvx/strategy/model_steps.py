"""Proximal Newton on a working set: GeoPG minimises a quadratic model, and a line search checks it."""

import math

import numpy as np
from scipy.optimize import brentq

from ..engine.protocols import EPS, Vector
from ..model.functions import Prox
from ..model.hessian import Hessian
from ..model.smooth import SmoothSum, SumPoint
from ..model.symmetric import Structured
from .face import Face
from .improvers import Improvement, Request
from .quadratic import Curvature, QuadraticModel
from .run import Run
from .scaling import ScaledProx
from .subproblem import Goal, Pace, Subproblem
from .working_set import Choice, WorkingSet, P

# The model's proximal term makes it strongly convex whatever f is. It has to outweigh rounding.
DAMPING, SINGLE_DAMPING = 1e-13, 1e-6
MAX_LEAP = 1e3
CHEAP = 2e6  # a Hessian that costs less is formed at once


class ModelSteps:
    def __init__(self, f: SmoothSum, h: Prox, run: Run) -> None:
        self.f, self.h, self.run = f, h, run
        self.pace, self.working_set = Pace(), WorkingSet(f, h, run.settings.working_sets)
        self.is_single = run.settings.single_precision and _suits_single_precision(f)
        self.has_newton = False
        self._caution = 0.0  # more damping, after the model has misled us
        self._columns: Vector | None = None
        self._curvature: Curvature | None = None
        self._face: Face | None = None
        self._has_asked = False
        self._promised = math.inf  # the error that the last model should have led to
        self._image_error = 0.0  # what float32 has left in the point's image, relative to the residual's scale

    def restart(self, f: SmoothSum) -> None:
        """Go on with a similar function, keeping what was learnt about step sizes and prices."""
        self.f, self._curvature, self._face, self._promised = f, None, None, math.inf

    def steps(self, metric: Vector) -> Vector:
        return self.h.even_out(min(self.pace.t, 1.0) / metric)

    def remaining_gain(self, residual: Vector) -> float | None:
        gain = None
        if self._face is not None and self._columns is not None:
            gain = self._face.decrement(self._face.curvature.unit * residual[self._columns])
        return 0.0 if gain is None and self._has_asked else gain

    def improve(self, request: Request) -> Improvement:
        point = request.point
        choice = self.working_set.choose(point, request.probe, request.metric)
        columns = choice.columns
        h = self.h if len(columns) == self.f.size else self.h.restricted(columns, point.x)
        curvature = self._curvature_for(request, columns)
        self._scale(curvature, point, h, request.metric)
        unit = curvature.unit
        model = QuadraticModel(curvature, point.x[columns] / unit, point.gradient[columns] * unit)
        scaled = ScaledProx(h, unit, choice.weight)

        def place(y: Vector) -> Vector:
            x = point.x.copy()
            x[columns] = unit * y
            return x

        subproblem = Subproblem(model, scaled, self.run, self.pace, place)
        opening = self._opening_residual(request, choice, model, scaled)
        step = subproblem.solve(self._goal(request, choice, opening))
        self._face, self._has_asked = subproblem.face, request.must_confirm
        self._promised = min(self._promised, max(subproblem.residual / opening, self._finest(request, choice)) * request.error)
        self.has_newton |= self._face is not None

        x = point.x.copy()
        x[columns] = scaled.exact(step.trial.v, step.t)
        direction, move = x - point.x, step.point.x - model.origin
        # The verdict needs a fresh image, and so does a residual that float32 would blur.
        is_last = self._promised <= request.error * request.reduction or self._image_error > 1e-3 * self._promised
        damped = float((curvature.damping * move) @ move)
        is_flat = damped > 0.01 * abs(float((model.slope + step.subgradient) @ move))
        # The model cannot be trusted arbitrarily far, and rounding would swallow the present point.
        length = math.sqrt(request.metric @ direction**2)
        reach = math.sqrt(request.metric @ point.x**2 + (request.probe.mapping**2 / request.metric).sum())
        share = MAX_LEAP * reach / length if is_flat and length > MAX_LEAP * reach else 1.0
        if is_last and self.f.is_quadratic and share == 1:
            self._image_error = 0.0
            return Improvement(self.f.at(x), direction, is_flat)
        image = self._image(curvature.hessian, direction, request.error)
        if not self.f.is_quadratic:
            change = _change_bound(h, point.x[columns], x[columns], step.subgradient / unit / choice.weight)
            share *= _line_search(point, share * direction, share * image, share * choice.weight * change)
            is_misled = share < 0.1 and is_flat and self._caution < 1e-7
            self._caution = max(10 * self._caution, 1e-8) if is_misled else self._caution / 10 * (self._caution > 1e-9)
        x = x if share == 1 else point.x + share * direction
        if is_last:
            self._image_error = 0.0
            return Improvement(self.f.at(x), direction, is_flat)
        return Improvement(self.f.at(x, point.image + share * image), direction, is_flat)

    def _image(self, hessian: Hessian, direction: Vector, error: float) -> Vector:
        self._image_error += 1e-7 * min(error, 1.0) * self.is_single
        return hessian.image(direction[self._columns])

    def _opening_residual(self, request: Request, choice: Choice, model: QuadraticModel, h: ScaledProx) -> float:
        if choice.weight == 1:
            return float(np.linalg.norm(request.probe.mapping[choice.columns] * h.unit)) or 1e-300
        origin, t = model.origin, self.pace.t
        return float(np.linalg.norm(h.prox(origin - t * model.slope, t) - origin)) / t or 1e-300

    def _finest(self, request: Request, choice: Choice) -> float:
        """The best reduction of the residual that this model can be trusted for."""
        if choice.weight > 1:
            return P["ew"]
        return max(0.3 * choice.left_out, 1e-6 * self.is_single, 0.0 if self.f.is_quadratic else min(request.error, 0.1))

    def _goal(self, request: Request, choice: Choice, residual: float) -> Goal:
        """Solve no better than the model and the working set deserve."""
        enough = min(0.3 * request.reduction, 0.1)
        reduction = finest = max(enough, self._finest(request, choice))
        if not self.f.is_quadratic:
            reduction = max(finest, min(0.1, request.error**0.5))
        elif choice.is_growing and len(choice.columns) < self.f.size:
            reduction = max(finest, min(P.get("eg",0.02), request.error**0.5))
        self._promised = reduction * request.error
        lasts = self.f.is_quadratic and choice.weight == 1 and choice.left_out < 0.1
        # More accuracy than needed is welcome while it costs less than another look at the whole problem.
        spare = P.get("spare",1) * (self.f.product_cost + 200 * self.f.size + 2e6)
        if request.must_confirm:  # we pay a share of what the whole solve has cost
            finest, spare = 0.0, max(self.f.meter.operations / 4, 1e8)
        elif choice.weight > 1 or choice.left_out:
            finest /= 10
        horizon = enough if lasts else reduction
        return Goal(reduction * residual, finest * residual, horizon * residual, spare, request.must_confirm)

    def _curvature_for(self, request: Request, columns: Vector) -> Curvature:
        curvature = self._curvature
        is_same = curvature is not None and columns is self._columns
        has_let_down = is_same and request.error > 30 * self._promised and request.error < 1e-3
        if self.is_single and has_let_down:
            self.is_single = is_same = False  # the problem is too ill-conditioned for float32
            for term in self.f.terms:
                term.map.kept["needs double"] = True
        if curvature is None or not is_same or not (self.f.is_quadratic or self._is_still_good(request)):
            self._curvature = self._face = curvature = None  # free their memory first
            self._curvature = curvature = Curvature(Hessian(request.point, columns, self.is_single))
            hessian = curvature.hessian
            is_bargain = hessian.entries < hessian.product_cost and hessian.forming_price <= 4 * hessian.product_cost
            if self.run.settings.gram and (is_bargain or hessian.forming_price <= CHEAP):
                curvature.form()
        self._columns = columns
        return curvature

    def _is_still_good(self, request: Request) -> bool:
        """Whether a costly Hessian from an earlier point is close enough to the present one."""
        curvature = self._curvature
        if curvature is None or curvature.matrix is None or request.error > 3 * self._promised:
            return False
        if curvature.hessian.forming_cost < 3 * self.f.product_cost + 3 * CHEAP:
            return False
        for part, now in zip(curvature.hessian.parts, request.point.curvatures or ()):
            then = part.curvature
            if not part.is_constant:
                if not (isinstance(now, Structured) and isinstance(then, Structured)) or now.spikes:
                    return False
                if np.abs(now.diagonal - then.diagonal).sum() > P.get("stale",0.1) * then.diagonal.sum():
                    return False
        return True

    def _scale(self, curvature: Curvature, point: SumPoint, h: Prox, metric: Vector) -> None:
        columns = self._columns
        typical = diagonal = metric[columns]
        if not self.f.is_quadratic:
            # Where a loss has gone flat, keep a step within reach of the present point.
            reach = math.sqrt((point.x**2 * metric).max())
            pull = np.abs(point.gradient[columns]) * np.sqrt(typical) / reach if reach else typical
            diagonal = np.maximum(curvature.unscaled_diagonal(), np.minimum(typical, 1e-3 * pull))
            diagonal = np.where(diagonal > 1e-200 * typical, diagonal, typical) + self._caution * typical
        damping = (SINGLE_DAMPING if self.is_single else DAMPING) * diagonal + self._caution * typical
        if not self.run.settings.scaling:
            diagonal = np.full(len(diagonal), diagonal.max())
        curvature.unit = np.sqrt(h.even_out(1 / diagonal))
        curvature.damping = damping * curvature.unit**2


def _suits_single_precision(f: SmoothSum) -> bool:
    """Whether there is large data, well inside the range of float32, under a loss without kinks."""
    suits = False
    for term, weights, diagonal in zip(f.terms, f.term_weights, f.term_diagonals):
        if term.map.kept.get("needs double") or term.atom.is_stiff:
            return False
        for piece in term.map.pieces:
            if piece.matrix is not None and piece.is_large and not piece.is_operator:
                lengths2 = diagonal[piece.columns] / (float((weights * piece.scale) @ piece.scale) or 1.0)
                if lengths2.max() > 1e15 or (lengths2[lengths2 > 0] < 1e-15).any():
                    return False
                is_dense = isinstance(piece.matrix, np.ndarray)
                suits |= piece.matrix.size > 2e5 and (is_dense or not term.atom.is_quadratic)
    return suits


def _change_bound(h: Prox, old: Vector, new: Vector, subgradient: Vector) -> float:
    """An upper bound on h(new) − h(old) that stays sharp where values are noise."""
    values = h.value(new), h.value(old)
    noise = 100 * EPS * (abs(values[0]) + abs(values[1]) + abs(float(subgradient @ new)))
    return min(values[0] - values[1] + noise, float(subgradient @ (new - old)))


def _line_search(point: SumPoint, direction: Vector, image: Vector, change: float) -> float:
    """The share s in [0, 1] of the step to take: it minimises f(x + s·d) + s·change, which bounds F."""

    def slope(s: float) -> float:
        found = (
            point.f.at(point.x + s * direction, point.image + s * image).slope_along(direction, image)
            + change
        )
        return found if found < 1e300 else 1e300

    opening = point.slope_along(direction, image) + change
    if opening >= 0:  # rounding: the model still knows best
        return 1.0 if slope(1.0) <= 10 * opening + 100 * EPS * abs(change) else 0.0
    if (closing := slope(1.0)) <= -0.1 * opening and (closing <= 0 or slope(0.5) <= 0.3 * opening):
        return 1.0
    high = 1.0
    while (value := slope(high / 8)) > 0 and high > 1e-290:
        high /= 8 if value < 1e300 else 1e3
    if slope(high) <= 0:
        return high
    return brentq(slope, high / 8, high, xtol=1e-300, rtol=1e-3, disp=False) if high > 1e-290 else 0.0

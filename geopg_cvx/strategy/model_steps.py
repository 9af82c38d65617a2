"""Proximal Newton on a working set: GeoPG minimises a quadratic model, and a line search checks it."""

import numpy as np
from scipy.optimize import brentq

from ..engine.protocols import EPS, Vector
from ..model.functions import Prox
from ..model.hessian import Hessian
from ..model.smooth import SmoothSum, SumPoint
from . import working_set
from .face import Face
from .improvers import Improvement, Request
from .quadratic import Curvature, QuadraticModel
from .run import Run
from .scaling import ScaledProx
from .subproblem import Subproblem

DAMPING = 1e-13  # the model's proximal term, which makes it strongly convex whatever f is
CHEAP = 2e6  # a Hessian that costs less is formed at once


class ModelSteps:
    def __init__(self, f: SmoothSum, h: Prox, run: Run) -> None:
        self.f, self.h, self.run = f, h, run
        self.t = 0.5  # the last step size, in scaled variables
        self.caution = 0.0  # more damping, after the model has misled us
        self.credit = 0.0  # what the last subproblem cost
        self.has_newton = False
        self._columns: Vector | None = None
        self._curvature: Curvature | None = None
        self._face: Face | None = None
        self._has_asked = False

    def restart(self, f: SmoothSum) -> None:
        """Go on with a similar function, keeping what was learnt about step sizes and prices."""
        self.f, self._curvature, self._face = f, None, None

    def steps(self, metric: Vector) -> Vector:
        return self.h.even_out(min(self.t, 1.0) / metric)

    def remaining_gain(self, residual: Vector) -> float | None:
        gain = None
        if self._face is not None and self._columns is not None:
            gain = self._face.decrement(self._face.curvature.unit * residual[self._columns])
        return 0.0 if gain is None and self._has_asked else gain

    def improve(self, request: Request) -> Improvement:
        point, metric, meter = request.point, request.metric, self.f.meter
        violation = np.abs(request.probe.mapping) / np.sqrt(metric)
        columns, left_out = self._choose_columns(point.x, violation)
        h = self.h if len(columns) == self.f.size else self.h.restricted(columns, point.x)
        curvature = self._curvature_at(point, columns, h, metric)
        unit = curvature.unit
        model = QuadraticModel(curvature, point.x[columns] / unit, point.gradient[columns] * unit)
        scaled = ScaledProx(h, unit)

        def place(y: Vector) -> Vector:
            x = point.x.copy()
            x[columns] = unit * y
            return x

        residual = float(np.linalg.norm(request.probe.mapping[columns] * unit))
        target = residual * self._reduction(request, left_out, len(columns) == self.f.size)
        before = meter.operations
        step, face = Subproblem(model, scaled, self.run, place).solve(
            self.t, target, self.credit, request.must_confirm
        )
        self.credit = 0.0 if face is None and curvature.rent == 0 else min(meter.operations - before, 1e12)
        self.t, self._face, self._has_asked = step.t, face, request.must_confirm
        self.has_newton |= face is not None

        x = point.x.copy()
        x[columns] = scaled.exact(step.trial.v, step.t)
        direction, move = x - point.x, step.point.x - model.origin
        image = curvature.hessian.image(direction[columns])
        damped = float((curvature.damping * move) @ move)
        is_flat = damped > 0.01 * abs(float((model.slope + step.subgradient) @ move))
        share = 1.0
        if not self.f.is_quadratic:
            share = _line_search(
                point,
                direction,
                image,
                _change_bound(h, point.x[columns], x[columns], step.subgradient / unit),
            )
            self.caution = (
                max(10 * self.caution, 1e-6) if share < 0.1 else self.caution / (10 if share > 0.5 else 1)
            )
            self.caution = min(self.caution, 1e4) if self.caution > 1e-10 else 0.0
        reached = self.f.at(x if share == 1 else point.x + share * direction, point.image + share * image)
        return Improvement(reached, direction, is_flat)

    def _choose_columns(self, x: Vector, violation: Vector) -> tuple[Vector, float]:
        size = self.f.size
        is_matrix_free = not all(term.map.is_explicit for term in self.f.terms)
        if size <= working_set.SMALL or is_matrix_free or not self.run.settings.working_sets:
            return np.arange(size) if self._columns is None else self._columns, 0.0
        return working_set.choose(self.h, x, violation, self._columns)

    def _reduction(self, request: Request, left_out: float, is_everything: bool) -> float:
        """Solve no better than the model and the working set deserve."""
        enough = min(0.3 * request.reduction, 0.1)
        if self.f.is_quadratic:
            return enough if is_everything else max(enough, 0.3 * left_out, 1e-3)
        error = self.run.settings.tol / request.reduction
        return max(enough, 0.3 * left_out, min(0.1, error**0.5))

    def _curvature_at(self, point: SumPoint, columns: Vector, h: Prox, metric: Vector) -> Curvature:
        curvature = self._curvature
        if curvature is None or not self.f.is_quadratic or columns is not self._columns:
            self._curvature = self._face = None  # free their memory first
            curvature = Curvature(Hessian(point, columns))
            hessian = curvature.hessian
            is_paid = 2 * hessian.entries < hessian.product_cost and hessian.forming_price <= max(
                self.credit, 8 * hessian.product_cost
            )
            if self.run.settings.gram and (is_paid or hessian.forming_price <= CHEAP):
                curvature.form()
        self._columns, self._curvature = columns, curvature
        typical = diagonal = metric[columns]
        if not self.f.is_quadratic:
            # Where a loss has gone flat, keep a step within reach of the present point.
            reach = float((np.abs(point.x) * np.sqrt(metric)).max())
            pull = np.abs(point.gradient[columns]) * np.sqrt(typical) / reach if reach else typical
            diagonal = np.maximum(curvature.unscaled_diagonal(), np.minimum(typical, 1e-3 * pull))
            diagonal = np.where(diagonal > 1e-200 * typical, diagonal, typical) + self.caution * typical
        if not self.run.settings.scaling:
            diagonal = np.full(len(columns), diagonal.max())
        curvature.unit = np.sqrt(h.even_out(1 / diagonal))
        curvature.damping = (DAMPING * diagonal + self.caution * typical) * curvature.unit**2
        return curvature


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

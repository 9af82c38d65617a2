"""Diagonal scaling, x = unit·y. It evens out the Hessian and makes the solve independent of units."""

from functools import partial
from statistics import median_low

import numpy as np

from ...engine.protocols import Vector
from ...model.composite import inside
from ...model.functions import Prox, ProxPoint, Steps
from ...model.hessian.forms import Jacobian
from ...model.smooth import SmoothSum, SumPoint
from ...tuning.proximal_newton import FLATTEST, GOLDEN_ANGLE, LEAST_VARIATION, LONGEST_GRADIENT_STEP


def metric(point: SumPoint, h: Prox) -> Vector:
    """A positive curvature for each entry: the typical one, with a floor where the objective is flat."""
    x, curvature = point.x, point.f.typical_diagonal
    reach = point.reach
    if reach > 0:  # a step far longer than x would round x away
        curvature = np.maximum(curvature, np.abs(point.gradient) / (LONGEST_GRADIENT_STEP * reach))
    if curvature.min() > 0:
        return curvature
    reach = reach or 1.0
    variation = sum(map(abs, point.value_parts)) + float(np.abs(point.gradient).max()) * reach
    if not curvature.any():
        variation += variation_of(h, x, np.full(len(x), reach))
    fill = (variation or 1.0) / reach / reach
    if (known := point.f.typical_diagonal).any():
        median = float(np.median(known[known > 0]))
        fill = min(max(fill, FLATTEST * median), median)
    return np.where(curvature > 0, curvature, fill)


def variation_of(atom: Prox, z: Vector, reach: Vector) -> float:
    """How much an atom changes over a move of this size: the median of a few, as z may be near a pole."""
    move = reach * np.cos(np.arange(len(z)) * GOLDEN_ANGLE)
    place = partial(inside, atom) if atom.is_separable else np.asarray  # a set's projection may be a search
    if atom.value(place(z + move)) == 0 == atom.value(place(z - move)):
        return 0.0
    centre = inside(atom, z)

    def after(step: Vector) -> float:
        """A step goes at most half way to the domain's edge, where a pole would give any value."""
        return atom.value((centre + inside(atom, z + 2 * step)) / 2)

    values = [(atom.value(centre), after(step)) for step in (move, -move)]
    values += [(after(step), after(2 * step)) for step in (reach, -reach)]
    return median_low(
        [abs(b - a) for a, b in values if LEAST_VARIATION * abs(a) < abs(b - a) < np.inf] or [0.0]
    )


class ScaledProx:
    """y → weight·h(unit·y)."""

    def __init__(self, h: Prox, unit: Vector, weight: float = 1.0, near: ProxPoint | None = None) -> None:
        self.h, self.unit, self.weight, self._squared = h, unit, weight, weight * unit * unit
        # The engine asks for a prox's point, value and Jacobian in turn. One evaluation serves all three.
        self._last, self._v, self._y = near, unit, unit

    def unscaled(self, v: Vector, t: Steps) -> ProxPoint:
        """The prox in x, where bounds and kinks are met exactly."""
        if v is not self._v or self._last is None:
            self._last = self.h.evaluate(self.unit * v, t * self._squared, self._last)
            self._v, self._y = v, self._last.x / self.unit
        return self._last

    def value(self, y: Vector) -> float:
        known = self._last if y is self._y else None
        return self.weight * (self.h.value(self.unit * y) if known is None else known.value())

    def prox(self, v: Vector, t: Steps) -> Vector:
        self.unscaled(v, t)
        return self._y

    def exact(self, v: Vector, t: Steps) -> Vector:
        return self.unscaled(v, t).x

    def jacobian(self, v: Vector, t: Steps, x: Vector) -> Jacobian | None:
        return self.unscaled(v, t).jacobian()

    def limits(self, v: Vector, t: Steps) -> tuple[Vector, Vector] | None:
        limits = self.unscaled(v, t).limits()
        return limits and (limits[0] / self.unit, limits[1] / self.unit)


class ScaledSmooth:
    """y → f(unit·y)."""

    def __init__(self, f: SmoothSum, unit: Vector) -> None:
        self.f, self.unit, self.is_quadratic = f, unit, f.is_quadratic

    def image(self, direction: Vector) -> Vector:
        return self.f.image(self.unit * direction)

    def at(self, x: Vector, image: Vector | None = None) -> "ScaledPoint":
        return ScaledPoint(x, self.unit, self.f.at(self.unit * x, image))


class ScaledPoint:
    def __init__(self, y: Vector, unit: Vector, point: SumPoint) -> None:
        self.x, self.image, self._unit, self._point = y, point.image, unit, point

    @property
    def value(self) -> float:
        return self._point.value

    @property
    def gradient(self) -> Vector:
        return self._unit * self._point.gradient

    def hessian_times(self, direction: Vector, image: Vector) -> Vector | None:
        bent = self._point.hessian_times(self._unit * direction, image)
        return None if bent is None else self._unit * bent

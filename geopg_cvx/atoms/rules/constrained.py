"""An atom under one scalar constraint. Its prox is a search for that constraint's multiplier."""

import math
from abc import abstractmethod
from collections.abc import Hashable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...engine.protocols import EPS, Vector
from ...model.compensated import dot
from ...model.compound import Compound, CompoundPoint
from ...model.functions import BACKWARD_ERROR, DUST, Fragment, Growth, Prox, ProxPoint, Steps
from ...model.hessian.forms import Jacobian
from ...model.lifting import Lifting
from ...model.maps.affine import Affine
from ...tuning.accuracy import ROUNDING
from .separable import Kinks, Separable

MAX_MULTIPLIER = 1e200  # a search that gets this far has found that the constraint cannot be met
MIN_SLACK = 1e-9  # a point that leaves less than this share of a limit is on the boundary


class Relaxed(NamedTuple):
    """The prox of the Lagrangian, inner + multiplier·c, at one multiplier."""

    point: ProxPoint
    activity: float  # c at that point, which falls as the multiplier rises
    size: float  # of the terms that add up to the activity


class Search(NamedTuple):
    """Where a search for the multiplier has ended."""

    point: ProxPoint
    multiplier: float
    miss: float  # of the limit, on either side if there is a multiplier
    size: float

    @property
    def relative_miss(self) -> float:
        return self.miss / (self.size or 1e-300)


class OneConstraint(Compound):
    """inner(x) subject to low ≤ c(x) ≤ high. Atoms made from it keep the `key` of its multiplier."""

    def __init__(self, name: str, inner: Prox, low: float, high: float, key: Hashable) -> None:
        self.name, self.inner, self.low, self.high, self.size = name, inner, low, high, inner.size
        self.key = object() if key is None else key

    @abstractmethod
    def _relax(self, v: Vector, t: Steps, multiplier: float, near: ProxPoint | None) -> Relaxed: ...

    @abstractmethod
    def _gradient(self, relaxed: ProxPoint, multiplier: float) -> Vector:
        """Of c, at the relaxed point."""

    def evaluate(self, v: Vector, t: Steps, near: ProxPoint | None = None) -> CompoundPoint:
        return self._point(v, t, self._search(v, t, near))

    def _point(self, v: Vector, t: Steps, search: Search) -> CompoundPoint:
        relaxed, multiplier, miss, size = search
        error = relaxed.search_error * self._weight_of_inner(multiplier)
        error += abs(multiplier) * (miss - ROUNDING * size) if multiplier and miss > ROUNDING * size else 0.0
        return CompoundPoint(self, v, t, relaxed.x, [relaxed], {self.key: multiplier}, search_error=error)

    def _weight_of_inner(self, multiplier: float) -> float:
        return 1.0

    def least_violation(self) -> float:
        """By how much the prox of zero misses the constraint, relative to its terms."""
        return self._search(np.zeros(self.size), 1.0, None).relative_miss

    def _search(self, v: Vector, t: Steps, near: ProxPoint | None) -> Search:
        """Newton's method on the multiplier, inside a bracket. It is exact on piecewise linear problems."""
        below = -math.inf if self.low > -math.inf else 0.0
        above = math.inf if self.high < math.inf else 0.0
        guess = near.multipliers.get(self.key, 0.0) if near else 0.0
        stride, last_miss, boost = 0.0, math.inf, 1.0
        zero_untried = self.low < self.high
        for _ in range(300):
            y = guess
            point, activity, size = self._relax(v, t, y, near)
            near = point if y or not near else near  # at zero a level set decomposes nothing
            target = self.high if y > 0 else self.low if y < 0 else min(max(activity, self.low), self.high)
            miss, zero_untried = activity - target, zero_untried and y != 0
            below, above = (y, above) if miss > 0 else (below, y)
            is_met = abs(miss) <= 8 * EPS * size < math.inf or above - below <= 2 * EPS * abs(y)
            if is_met or not abs(y) < MAX_MULTIPLIER or math.isnan(miss):
                break
            fall = self._fall(point, t, y)
            if math.isinf(above - below):
                # Without a bracket, strides grow for as long as they do not pay.
                boost = 1.0 if abs(miss) < last_miss / 3 else 2 * boost
                newton = abs(miss) / fall if 0 < fall < math.inf else 0.0
                stride = (
                    newton * boost
                    if 0 < newton < math.inf
                    else max(stride, self._first_stride(t, miss)) * boost
                )
                guess = y + math.copysign(max(stride, 2 * EPS * abs(y)), miss)
            else:
                guess = y + miss / fall if fall > 0 and abs(miss) < last_miss * 0.7 else math.nan
                if guess == y:
                    break
                guess = guess if below < guess < above else _middle(below, above)
            if zero_untried and below <= 0 <= above and guess / y < 0.3:
                guess = 0.0  # where the constraint may turn out slack
            last_miss = abs(miss)
        return Search(point, y if abs(y) < MAX_MULTIPLIER else 0.0, abs(miss), size)

    def _fall(self, relaxed: ProxPoint, t: Steps, multiplier: float) -> float:
        """How fast the activity falls as the multiplier rises, or 0 if that is unknown."""
        jacobian, normal = relaxed.jacobian(), self._gradient(relaxed, multiplier) * np.sqrt(t)
        return 0.0 if jacobian is None else float((jacobian @ normal) @ normal)

    def _first_stride(self, t: Steps, miss: float) -> float:
        return min(abs(miss), 1e100) / float(np.max(t)) / self.size

    def jacobian_at(self, point: CompoundPoint) -> Jacobian | None:
        (relaxed,), multiplier = point.inner, point.multipliers[self.key]
        jacobian, is_slack = relaxed.jacobian(), multiplier == 0 and self.low < self.high
        if jacobian is None or is_slack:
            return jacobian
        return jacobian.cut(self._gradient(relaxed, multiplier) * np.sqrt(point.t))

    def limits_at(self, point: CompoundPoint) -> tuple[Vector, Vector] | None:
        return point.inner[0].limits()

    def inner_forces_at(self, point: CompoundPoint) -> Vector | float:
        (relaxed,), multiplier = point.inner, point.multipliers[self.key]
        own = np.abs(multiplier * self._gradient(relaxed, multiplier)) if multiplier else 0.0
        return own + relaxed.inner_forces()

    def value(self, x: Vector) -> float:
        return self.inner.value(x)

    def even_out(self, steps: Vector) -> Vector:
        return self.inner.even_out(steps)

    def limits(self, x: Vector) -> tuple[Vector, Vector] | None:
        return self.inner.limits(x)

    def active_set(self, x: Vector) -> Vector:
        return self.inner.active_set(x)

    def closure(self, chosen: Vector) -> Vector:
        return self.inner.closure(chosen)

    @property
    def may_not_attain(self) -> bool:
        return self.inner.may_not_attain

    @property
    def cost(self) -> float:
        return 4 * self.inner.cost + 2e5


def _middle(below: float, above: float) -> float:
    """Bisect, by orders of magnitude while the bracket spans several."""
    small, large = sorted((abs(below), abs(above)))
    if below < 0 < above or large < 16 * small:
        return (below + above) / 2
    return math.copysign(math.sqrt(small) * math.sqrt(large) if small else large / 16, below + above)


class Budget(OneConstraint):
    """inner(x) subject to low ≤ ⟨row, x⟩ ≤ high: a hyperplane, a half-space, a simplex, a trace."""

    def __init__(self, inner: Prox, row: Vector, low: float, high: float, key: Hashable = None) -> None:
        super().__init__(f"{inner.name} + budget", inner, low, high, key)
        self.row, self._row_size = row, np.abs(row)

    def evaluate(self, v: Vector, t: Steps, near: ProxPoint | None = None) -> CompoundPoint:
        search = self._search(v, t, near)
        if (multiplier := search.multiplier) and search.relative_miss > ROUNDING:
            # After a long step the multiplier's last bit is too coarse, so a second search adds to it.
            end = self.high if multiplier > 0 else self.low
            rest = v - (multiplier * t) * self.row
            finer = Budget(self.inner, self.row, end, end)._search(rest, t, search.point)
            if finer.relative_miss < search.relative_miss and abs(finer.multiplier) < abs(multiplier):
                search = finer._replace(multiplier=multiplier + finer.multiplier)
        return self._point(v, t, search)

    def _relax(self, v: Vector, t: Steps, multiplier: float, near: ProxPoint | None) -> Relaxed:
        point = self.inner.evaluate(v - (multiplier * t) * self.row, t, near)
        return Relaxed(point, float(self.row @ point.x), float(self._row_size @ np.abs(point.x)))

    def _gradient(self, relaxed: ProxPoint, multiplier: float) -> Vector:
        return self.row

    def _first_stride(self, t: Steps, miss: float) -> float:
        return abs(miss) / (float((t * self.row) @ self.row) or 1e-300)

    def restricted(self, index: Vector, x: Vector) -> Prox:
        inner = self.inner.restricted(index, x)
        if not self.row[index].any():
            return inner
        spent = float(np.delete(self.row * x, index).sum())
        return Budget(inner, self.row[index], self.low - spent, self.high - spent, self.key)

    def domain(self) -> Prox:
        return self._domain

    @cached_property
    def _domain(self) -> Prox:
        return Budget(
            self.inner.domain() or Separable.box(self.size), self.row, self.low, self.high, self.key
        )

    def recentred(self, x: Vector) -> tuple[Vector, Prox]:
        origin, inner = self.inner.recentred(x)
        spent = dot(self.row, origin)
        low, high = (end - spent.high - spent.low for end in (self.low, self.high))
        return origin, Budget(inner, self.row, low, high, self.key)

    def vacated(self, chosen: Vector) -> tuple[Prox | None, list[Fragment]]:
        if not chosen.any():
            return self, []
        staying, fragments = self.inner.vacated(chosen)
        limit = Fragment(Separable.box(1, self.low, self.high), np.arange(self.size), self.row, self.key)
        return staying, [*fragments, limit]

    def lift(self, z: Affine, lifting: Lifting) -> None:
        self.inner.lift(z, lifting)
        lifting.between(z.after(self.row[None]), self.low, self.high)

    def cancellation(self, x: Vector) -> float:
        size = max(abs(float(self.row @ x)), float(self._row_size.min(where=self.row != 0, initial=1.0)))
        return max(float(self._row_size @ np.abs(x)) / size, self.inner.cancellation(x))

    def growth(self, x: Vector) -> Growth | None:
        return self.inner.growth(x)

    def recession(self, direction: Vector) -> float:
        rise = float(self.row @ direction)
        leaves = math.isfinite(self.high if rise > 0 else self.low)
        if leaves and abs(rise) > BACKWARD_ERROR * float(self._row_size @ np.abs(direction)):
            return math.inf
        return self.inner.recession(direction)


class Capped(OneConstraint):
    """base(x) subject to cap(x) ≤ limit, both separable and cap piecewise linear: an ℓ1 ball and more."""

    def __init__(self, base: Separable, cap: Separable, limit: float, key: Hashable = None) -> None:
        self.base, self.cap = base, cap
        # Both sets of kinks in one order, so that the Lagrangian's slopes are a weighted sum.
        at = np.vstack([base.kinks.at, cap.kinks.at])
        order = np.argsort(at, axis=0, kind="stable")
        at, left, right = (
            np.take_along_axis(np.vstack(pair), order, 0) for pair in zip(base.kinks, cap.kinks)
        )
        of_cap = order >= len(base.kinks.at)
        self._base_slopes, self._cap_slopes = (
            Kinks(at, left * mask, right * mask).slopes() for mask in (~of_cap, of_cap)
        )
        both = Separable(base.name, Kinks(at, left, right), base.lower, base.upper, base.bend)
        super().__init__(f"{base.name} + {cap.name} ball", both, -math.inf, limit, key)
        self._both = both

    def value(self, x: Vector) -> float:
        return self.base.value(x)

    def value_at(self, point: CompoundPoint) -> float:
        return self.value(point.x)

    def _relax(self, v: Vector, t: Steps, multiplier: float, near: ProxPoint | None) -> Relaxed:
        x = self._both.prox_with(self._base_slopes + multiplier * self._cap_slopes, v, t)
        activity = self.cap.value(x)
        # The Jacobian and the limits depend only on where the kinks are, not on their weights.
        return Relaxed(ProxPoint(self._both if multiplier else self.base, v, t, x), activity, abs(activity))

    def _gradient(self, relaxed: ProxPoint, multiplier: float) -> Vector:
        return self.cap.slope_range(relaxed.x)[0]

    def limits(self, x: Vector) -> tuple[Vector, Vector]:
        is_slack = self.cap.value(x) < self.high - MIN_SLACK * abs(self.high)
        return (self.base if is_slack else self._both).limits(x)

    def restricted(self, index: Vector, x: Vector) -> Prox:
        others = np.delete(np.arange(self.size), index)
        limit = self.high - self.cap.restricted(others).value(x[others])
        limit = max(limit, 0.0) if self.high >= 0 else limit
        return Capped(self.base.restricted(index), self.cap.restricted(index), limit, self.key)

    def domain(self) -> Prox:
        return self._domain

    @cached_property
    def _domain(self) -> Prox:
        return Capped(self.base.domain() or Separable.box(self.size), self.cap, self.high, self.key)

    def recentred(self, x: Vector) -> tuple[Vector, Prox]:
        origin, base = self.base.recentred(x)
        return origin, Capped(base, self.cap.recentred(origin)[1], self.high, self.key)

    def growth(self, x: Vector) -> Growth | None:
        return self.base.growth(x)

    def lift(self, z: Affine, lifting: Lifting) -> None:
        self.base.lift(z, lifting)
        with lifting.at_most(self.high):
            self.cap.lift(z, lifting)

    def recession(self, direction: Vector) -> float:
        return self.base.recession(direction) if self.cap.recession(direction) <= 0 else math.inf


class LevelSet(OneConstraint):
    """The set where function(x) ≤ limit. The projection is the function's prox at the right weight."""

    def __init__(self, function: Prox, limit: float, key: Hashable = None, is_empty: bool = False) -> None:
        super().__init__(f"bound on {function.name}", function, -math.inf, limit, key)
        self.is_empty = is_empty  # whether the limit is known to be below the function's minimum

    @cached_property
    def _inner_domain(self) -> Prox:
        return self.inner.domain() or Separable.box(self.size)

    def value(self, x: Vector) -> float:
        return 0.0

    def value_at(self, point: CompoundPoint) -> float:
        return 0.0

    def _relax(self, v: Vector, t: Steps, multiplier: float, near: ProxPoint | None) -> Relaxed:
        if multiplier:
            point = self.inner.evaluate(v, multiplier * t, near)
            activity = point.value()
        else:
            point = self._inner_domain.evaluate(v, t, near)
            activity = self.inner.value(point.x)
        return Relaxed(point, math.inf if math.isnan(activity) else activity, abs(activity))

    def _gradient(self, relaxed: ProxPoint, multiplier: float) -> Vector:
        return (relaxed.v - relaxed.x) / relaxed.t if multiplier else np.zeros(self.size)

    def _weight_of_inner(self, multiplier: float) -> float:
        return multiplier or 1.0

    def inner_forces_at(self, point: CompoundPoint) -> float:
        return 0.0

    def limits(self, x: Vector) -> None:
        return None

    def limits_at(self, point: CompoundPoint) -> tuple[Vector, Vector] | None:
        return super().limits_at(point) if point.multipliers[self.key] else None

    def active_set(self, x: Vector) -> Vector:
        return np.zeros(self.size, bool)

    def closure(self, chosen: Vector) -> Vector:
        return np.full(self.size, chosen.any())

    def domain(self) -> Prox:
        return self

    def recentred(self, x: Vector) -> tuple[Vector, Prox]:
        origin, function = self.inner.recentred(x)
        return origin, LevelSet(function, self.high, self.key)

    def lift(self, z: Affine, lifting: Lifting) -> None:
        with lifting.at_most(self.high):
            self.inner.lift(z, lifting)

    def recession(self, direction: Vector) -> float:
        # The slope may be zero up to rounding, as on the edge of a cone.
        size = abs(self.inner.recession(-direction))
        return (
            0.0 if self.inner.recession(direction) <= (DUST * size if size < math.inf else 0.0) else math.inf
        )

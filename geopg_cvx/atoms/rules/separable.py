"""Sums over entries: kinks, a box and at most one curve on each. One prox serves every such sum."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...engine.protocols import Vector
from ...model.functions import Fragment, Growth, Prox, Steps
from ...model.hessian.forms import DiagonalPlusLowRank
from ...model.lifting import Lifting
from ...model.maps.affine import Affine
from .curve import Curve


class Kinks(NamedTuple):
    """Σₖ max(right·(x − at), left·(at − x)). Arrays have one row for each k, and `at` rises down a column."""

    at: Vector
    left: Vector
    right: Vector

    @classmethod
    def none(cls, size: int) -> "Kinks":
        return cls(*np.zeros((3, 0, size)))

    @classmethod
    def collect(cls, size: int, column: Vector, at: Vector, left: Vector, right: Vector) -> "Kinks":
        """From a flat list of kinks; those at one place of one entry are added up."""
        if len(column) and not (np.diff(column) > 0).all():
            order = np.lexsort((at, column))
            column, at, left, right = column[order], at[order], left[order], right[order]
            first = np.flatnonzero(np.r_[True, (np.diff(column) != 0) | (np.diff(at) != 0)])
            column, at = column[first], at[first]
            left, right = np.add.reduceat(left, first), np.add.reduceat(right, first)
            depth = np.arange(len(column)) - np.searchsorted(column, column)
        else:
            depth = np.zeros(len(column), np.intp)
        table = np.zeros((3, depth.max(initial=-1) + 1, size))
        table[0][:, column] = at  # unused places repeat the last kink, with no weight
        for flat, values in zip(table.reshape(3, -1), (at, left, right)):
            flat[depth * size + column] = values
        return cls(*table)

    def slopes(self) -> Vector:
        """The slope on each of the segments between kinks."""
        total = np.zeros((len(self.at) + 1, self.at.shape[1]))
        for k, (left, right) in enumerate(zip(self.left, self.right)):
            total[: k + 1] -= left
            total[k + 1 :] += right
        return total


@dataclass(frozen=True, eq=False)
class Bend:
    """Σ weights·curve(scale·x + shift), with positive weights."""

    curve: Curve
    weights: Vector
    scale: Vector
    shift: Vector

    @cached_property
    def is_plain(self) -> bool:
        return not (np.count_nonzero(self.shift) or np.count_nonzero(self.scale != 1))

    @cached_property
    def stiffness(self) -> Vector:
        return self.weights * self.scale**2

    def argument(self, x: Vector) -> Vector:
        return np.maximum(x if self.is_plain else self.scale * x + self.shift, self.curve.lower)

    def prox(self, v: Vector, t: Steps) -> Vector:
        if self.is_plain:
            return self.curve.prox(v, t * self.weights)
        return (self.curve.prox(self.scale * v + self.shift, t * self.stiffness) - self.shift) / self.scale

    def take(self, index: Vector) -> "Bend":
        return Bend(self.curve, self.weights[index], self.scale[index], self.shift[index])


class Separable(Prox):
    is_separable = True

    def __init__(
        self, name: str, kinks: Kinks, lower: Vector, upper: Vector, bend: Bend | None = None
    ) -> None:
        self.name, self.kinks, self.lower, self.upper, self.bend = name, kinks, lower, upper, bend
        self.size, self.is_piecewise_linear = len(lower), bend is None

    @classmethod
    def box(cls, size: int, lower: Any = -math.inf, upper: Any = math.inf) -> "Separable":
        return cls("box", Kinks.none(size), np.full(size, lower, float), np.full(size, upper, float))

    @classmethod
    def kinked(cls, name: str, left: Vector, right: Vector, lower: float = -math.inf) -> "Separable":
        """Σ max(right·x, −left·x)."""
        size = len(left)
        kinks = Kinks(np.zeros((1, size)), left[None], right[None])
        return cls(name, kinks, np.full(size, lower), np.full(size, math.inf))

    @classmethod
    def curved(cls, curve: Curve, weights: Vector) -> "Separable":
        size = len(weights)
        bend = Bend(curve, weights, np.ones(size), np.zeros(size))
        return cls(curve.name, Kinks.none(size), np.full(size, curve.lower), np.full(size, math.inf), bend)

    @cached_property
    def slopes(self) -> Vector:
        return self.kinks.slopes()

    @cached_property
    def _layers(self) -> list[tuple[Vector, Vector, Vector]]:
        """Each row of the kinks. A list is much quicker to loop over than an array."""
        return list(zip(*self.kinks))

    @cached_property
    def _breakpoints(self) -> list[Vector]:
        """The kinks, with NaN where the slope does not change."""
        return [np.where(left + right > 0, at, np.nan) for at, left, right in self._layers]

    @cached_property
    def _sides(self) -> tuple[bool, bool]:
        return bool(np.isfinite(self.lower).any()), bool(np.isfinite(self.upper).any())

    @property
    def is_box(self) -> bool:
        return len(self.kinks.at) == 0 and self.bend is None

    def value(self, x: Vector) -> float:
        total = 0.0
        for at, left, right in self._layers:
            beyond = x - at
            total += right.dot(np.maximum(beyond, 0.0)) - left.dot(np.minimum(beyond, 0.0))
        if self.bend is not None:
            total += self.bend.weights @ self.bend.curve.value(self.bend.argument(x))
        return float(total)

    def prox(self, v: Vector, t: Steps) -> Vector:
        return self.prox_with(self.slopes, v, t)

    def prox_with(self, slopes: Vector, v: Vector, t: Steps) -> Vector:
        """The prox if these were the slopes between the kinks."""
        candidates = v - t * slopes if len(self.kinks.at) else v[None]
        x = self.select(candidates if self.bend is None else self.bend.prox(candidates, t))
        return x.copy() if np.may_share_memory(x, v) else x

    def select(self, candidates: Vector) -> Vector:
        """Given the prox for each segment's slope: one of those, or else the kink between two of them."""
        x = candidates[0]
        for k, (at, _, _) in enumerate(self._layers):
            x = np.minimum(x, np.maximum(candidates[k + 1], at))
        has_lower, has_upper = self._sides
        x = np.maximum(x, self.lower) if has_lower else x
        return np.minimum(x, self.upper) if has_upper else x

    def active_set(self, x: Vector) -> Vector:
        has_lower, has_upper = self._sides
        active = x <= self.lower if has_lower else np.zeros(self.size, bool)
        if has_upper:
            active |= x >= self.upper
        for kink in self._breakpoints:
            active |= x == kink
        return active

    def jacobian(self, v: Vector, t: Steps, x: Vector) -> DiagonalPlusLowRank:
        free = 1.0 - self.active_set(x)
        if (bend := self.bend) is not None:
            free /= 1 + t * bend.stiffness * bend.curve.curvature(bend.argument(x))
        return DiagonalPlusLowRank(free)

    def slope_range(self, x: Vector) -> tuple[Vector, Vector]:
        """The subdifferential of the kinks and the curve; the box is left out."""
        low, high = self.slopes[0].copy(), self.slopes[0].copy()
        for at, slope in zip(self.kinks.at, self.slopes[1:]):
            low, high = np.where(at < x, slope, low), np.where(at <= x, slope, high)
        if (bend := self.bend) is None:
            return low, high
        curved = bend.weights * bend.scale * bend.curve.slope(bend.argument(x))
        return low + curved, high + curved

    def limits(self, x: Vector) -> tuple[Vector, Vector]:
        lower, upper = self.lower, self.upper
        for kink in self._breakpoints:
            lower = np.where(kink <= x, np.maximum(lower, kink), lower)
            upper = np.where(kink >= x, np.minimum(upper, kink), upper)
        return lower, upper

    def corners(self, t: Vector) -> Vector | None:
        if self.bend is not None:
            return None
        stops = np.clip(np.vstack([self.lower, self.kinks.at, self.upper]), self.lower, self.upper)
        return np.stack([stops[:-1] + t * self.slopes, stops[1:] + t * self.slopes], 1).reshape(-1, self.size)

    def has_same_subgradients(self, x: Vector, other: Vector) -> bool:
        if self.bend is not None:
            return False
        lower, upper = self.limits(x)
        return bool(((x == other) | ((lower < other) & (other < upper))).all())

    def even_out(self, steps: Vector) -> Vector:
        return steps

    def closure(self, chosen: Vector) -> Vector:
        return chosen

    def restricted(self, index: Vector, x: Vector | None = None) -> "Separable":
        kinks = Kinks(*(table[:, index] for table in self.kinks))
        bend = None if self.bend is None else self.bend.take(index)
        return Separable(self.name, kinks, self.lower[index], self.upper[index], bend)

    def domain(self) -> "Separable | None":
        return self._domain

    @cached_property
    def _domain(self) -> "Separable | None":
        return Separable("box", Kinks.none(self.size), self.lower, self.upper) if any(self._sides) else None

    def recession(self, direction: Vector) -> float:
        if np.isfinite(np.where(direction > 0, self.upper, self.lower))[direction != 0].any():
            return math.inf
        total = float(np.where(direction > 0, self.slopes[-1], self.slopes[0]) @ direction)
        if (bend := self.bend) is not None:
            total += float(bend.weights @ bend.curve.recession(bend.scale * direction))
        return total

    @property
    def may_not_attain(self) -> bool:
        return self.bend is not None and self.bend.curve.may_not_attain

    def is_cone_like(self) -> Vector:
        """Marks the entries on which the function is positively homogeneous."""
        at_zero = ((self.kinks.at == 0) | ((self.kinks.left == 0) & (self.kinks.right == 0))).all(axis=0)
        bounds = (np.isinf(self.lower) | (self.lower == 0)) & (np.isinf(self.upper) | (self.upper == 0))
        return at_zero & bounds & (self.bend is None)

    def ignores(self) -> Vector:
        return ~self.slopes.any(axis=0) & np.isinf(self.lower) & np.isinf(self.upper) & (self.bend is None)

    def vacated(self, chosen: Vector) -> tuple[Prox | None, list[Fragment]]:
        moved = np.flatnonzero(chosen & ~self.ignores())
        if self.bend is not None or len(moved) == 0:
            return super().vacated(chosen)
        kept = np.flatnonzero(~chosen)
        staying = add_up(self.size, [(kept, self.restricted(kept))])
        return staying, [Fragment(self.restricted(moved), moved)]

    def recentred(self, x: Vector) -> tuple[Vector, "Separable"]:
        origin = x
        if self.bend is not None:  # near a pole, a curve needs every digit of its argument
            origin = nearer_origin(x, -self.bend.shift / self.bend.scale)
        return origin, self.pulled_back(np.ones(self.size), origin)

    def growth(self, x: Vector) -> Growth | None:
        at, left, right = self.kinks
        if self.bend is not None or (left < 0).any() or (right < 0).any():
            return None
        distance, slope = np.abs(at - x).max(axis=0, initial=0.0), np.full(self.size, math.inf)
        for rise, room in (-self.slopes[0], x - self.lower), (self.slopes[-1], self.upper - x):
            is_bounded = (rise == 0) & (room < math.inf)
            distance = np.where(is_bounded, np.maximum(distance, room), distance)
            slope = np.where(is_bounded, slope, np.minimum(slope, rise))
        return Growth(distance, slope)

    def lift(self, z: Affine, lifting: Lifting) -> None:
        lifting.between(z, self.lower, self.upper)
        for at, left, right in self._layers:
            lifting.add_kinks(z, at, left, right)
        if (bend := self.bend) is not None:
            bend.curve.lift(
                z if bend.is_plain else z.times(bend.scale).shifted(bend.shift), bend.weights, lifting
            )

    def conjugate(self) -> tuple[Prox, Vector] | None:
        """A kink's slopes become bounds, and bounds become slopes. An entry may have one or the other."""
        is_kinked, (at, left, right) = self.slopes.any(axis=0), (table.sum(axis=0) for table in self.kinks)
        has_lower, has_upper = np.isfinite(self.lower), np.isfinite(self.upper)
        if self.bend is not None or len(self.kinks.at) > 1 or (is_kinked & (has_lower | has_upper)).any():
            return None
        end = np.where(has_lower, self.lower, np.where(has_upper, self.upper, at))
        linear = np.where(has_lower & has_upper, np.clip(0.0, self.lower, self.upper), end)
        slopes = np.where(has_lower & has_upper, (linear - self.lower, self.upper - linear), 0.0)
        kinks = Kinks(np.zeros((1, self.size)), *slopes[:, None]) if slopes.any() else Kinks.none(self.size)
        lower, upper = np.where(has_lower, -math.inf, -left), np.where(has_upper, math.inf, right)
        return Separable(f"conjugate of {self.name}", kinks, lower, upper), linear

    def has_smooth_conjugate(self) -> Vector:
        curve = self.bend and self.bend.curve
        return np.full(self.size, bool(curve and not curve.is_smooth and min(curve.far_slopes) == math.inf))

    def pulled_back(self, scale: Vector, shift: Vector) -> "Separable":
        """x → self(scale·x + shift), for a scale without zeros and at most one kink on each entry."""
        if (scale == 1).all() and not shift.any():
            return self
        at, left, right = self.kinks
        rising, size = scale > 0, np.abs(scale)
        # Adding 0.0 turns −0.0 into 0.0.
        kinks = Kinks(
            (at - shift) / scale + 0.0,
            size * np.where(rising, left, right),
            size * np.where(rising, right, left),
        )
        low, high = (self.lower - shift) / scale + 0.0, (self.upper - shift) / scale + 0.0
        bend = self.bend
        if bend is not None:
            bend = replace(bend, scale=bend.scale * scale, shift=bend.shift + bend.scale * shift)
        return Separable(self.name, kinks, np.where(rising, low, high), np.where(rising, high, low), bend)

    @property
    def stack_key(self) -> Hashable:
        return Separable, self.name, len(self.kinks.at), self.bend and self.bend.curve

    @classmethod
    def stack(cls, parts: Sequence["Separable"]) -> "Separable":
        kinks = Kinks(*map(np.hstack, zip(*(part.kinks for part in parts))))
        bends = [part.bend for part in parts if part.bend is not None]
        bend = (
            Bend(bends[0].curve, *map(np.concatenate, zip(*((b.weights, b.scale, b.shift) for b in bends))))
            if bends
            else None
        )
        lower, upper = np.concatenate([p.lower for p in parts]), np.concatenate([p.upper for p in parts])
        return cls(parts[0].name, kinks, lower, upper, bend)


def nearer_origin(x: Vector, anchor: Vector) -> Vector:
    """Entry by entry, the anchor or zero."""
    return np.where(np.abs(x - anchor) < np.abs(x), anchor, 0.0)


def add_up(size: int, parts: Sequence[tuple[Vector, Separable]]) -> Separable:
    """The sum of the kinks and boxes of parts that act on the given entries, which may repeat."""
    if len(parts) == 1 and len(parts[0][1].kinks.at) <= 1 and np.array_equal(parts[0][0], np.arange(size)):
        only = parts[0][1]
        return Separable(only.name, only.kinks, only.lower, only.upper)
    lower, upper = np.full(size, -math.inf), np.full(size, math.inf)
    flat = [(np.zeros(0, np.intp), *np.zeros((3, 0)))]
    for columns, part in parts:
        np.maximum.at(lower, columns, part.lower)
        np.minimum.at(upper, columns, part.upper)
        flat += [(columns, *row) for row in zip(*part.kinks)]
    name = " + ".join(dict.fromkeys(part.name for _, part in parts)) or "zero"
    return Separable(name, Kinks.collect(size, *map(np.concatenate, zip(*flat))), lower, upper)

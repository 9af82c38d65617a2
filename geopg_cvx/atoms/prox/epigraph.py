"""curve(zᵢ) ≤ limitᵢ for every entry: an interval if the limit is constant, and else the curve's epigraph."""

import math
from abc import abstractmethod
from collections.abc import Hashable, Sequence

import numpy as np

from ...engine.protocols import Vector
from ...model.functions import DUST, Prox, Steps
from ...model.hessian.forms import DiagonalPlusLowRank, GroupedRankOne
from ...model.lifting import Lifting
from ...model.maps import affine
from ...model.maps.affine import Affine
from ..registry import Reader, enrol
from ..rules.curve import Curve

enrol("curve under a constant", "set", "cp.exp(x) <= 3", "cp.log(x) >= -1", "cp.huber(x) <= 0.5")
enrol("epigraph of a curve", "set", "cp.exp(x[:3]) <= x[3:]", "cp.sqrt(x[:3]) >= x[3:]")


class Invertible(Curve):
    @abstractmethod
    def sublevel(self, level: Vector) -> tuple[Vector, Vector]:
        """The ends of the interval on which the curve is at most `level`. A NaN marks it as empty."""


class _SquaredExcess(Curve):
    """½·pos(curve − level)². Its prox finds the nearest point of the curve's epigraph."""

    def __init__(self, curve: Curve, level: Vector) -> None:
        self.curve, self.level, self.lower = curve, level, curve.lower

    def _excess(self, z: Vector) -> Vector:
        return np.maximum(self.curve.value(z) - self.level, 0.0)

    def value(self, z: Vector) -> Vector:
        return self._excess(z) ** 2 / 2

    def slope(self, z: Vector) -> Vector:
        excess = self._excess(z)
        return np.where(excess > 0, excess * self.curve.slope(z), 0.0)

    def curvature(self, z: Vector) -> Vector:
        excess = self._excess(z)
        return np.where(excess > 0, self.curve.slope(z) ** 2 + excess * self.curve.curvature(z), 0.0)


class Epigraphs(Prox):
    """The pairs (z, s) with curve(z) ≤ s, stored as z₀, s₀, z₁, s₁, ..."""

    def __init__(self, curve: Curve, count: int) -> None:
        self.curve, self.size, self.name = curve, 2 * count, f"epigraph of {curve.name}"

    def value(self, x: Vector) -> float:
        return 0.0

    def prox(self, v: Vector, t: Steps) -> Vector:
        x, steps = v.copy(), np.broadcast_to(t, self.size)
        z, s = x[::2], x[1::2]
        np.maximum(z, self.curve.lower, out=z)
        if (below := self.curve.value(z) > s).any():
            start, level, ratio = v[::2][below], s[below], (steps[::2] / steps[1::2])[below]
            z[below] = foot = _SquaredExcess(self.curve, level).prox(start, ratio)
            # Where the curve is steep, a rounding in z would move its value far; the normal does not.
            slope, height = self.curve.slope(foot), self.curve.value(foot)
            along_normal = level + (start - foot) / (ratio * slope)
            s[below] = np.maximum(np.where(ratio * slope**2 > 1e8, along_normal, height), level)
        return x

    def jacobian(self, v: Vector, t: Steps, x: Vector) -> DiagonalPlusLowRank:
        """On the curve only the tangent is left, shortened by the curvature."""
        steps, z = np.broadcast_to(t, self.size), x[::2]
        on_curve = (x[1::2] > v[1::2]) & (z > self.curve.lower)
        slope = np.clip(np.where(on_curve, self.curve.slope(z), 0.0), -1e100, 1e100)
        length2 = slope**2 * steps[::2] + steps[1::2]
        bending = (x[1::2] - v[1::2]) * self.curve.curvature(z) * steps[::2] / length2
        kept = np.where(on_curve, 1 / (1 + bending), 1.0)
        normal = np.column_stack([slope, -np.ones(len(z))]) * np.sqrt(steps.reshape(-1, 2) / length2[:, None])
        diagonal = np.column_stack([kept * (z > self.curve.lower), kept]).ravel()
        return DiagonalPlusLowRank(
            diagonal, (GroupedRankOne(normal.ravel(), np.arange(self.size) // 2, -kept * on_curve),)
        )

    def groups(self) -> Vector:
        return np.arange(self.size) // 2

    def even_out(self, steps: Vector) -> Vector:
        return steps

    def domain(self) -> Prox:
        return self

    def recession(self, direction: Vector) -> float:
        slack = DUST * np.abs(direction[1::2])
        return 0.0 if (self.curve.recession(direction[::2]) <= direction[1::2] + slack).all() else math.inf

    def lift(self, z: Affine, lifting: Lifting) -> None:
        lifting.in_epigraph(z, self.curve)
        lifting.between(z, np.tile([self.curve.lower, -math.inf], self.size // 2))

    @property
    def may_not_attain(self) -> bool:
        return self.curve.may_not_attain

    @property
    def cost(self) -> float:
        return 500.0 * self.size + 1e6

    @property
    def stack_key(self) -> Hashable:
        return Epigraphs, self.curve

    @classmethod
    def stack(cls, parts: Sequence["Epigraphs"]) -> "Epigraphs":
        return cls(parts[0].curve, sum(part.size for part in parts) // 2)


def require_curve_below(
    curve: Curve, argument: Affine, limit: Affine, reader: Reader, has_dual: bool = True
) -> None:
    """`has_dual` is False where this is only a step towards the user's constraint."""
    if not (limit.is_constant and isinstance(curve, Invertible)):
        # No finite value needs a limit above this, and an infinite one has no projection.
        limit = Affine(limit.map, np.clip(limit.offset, -1e100, 1e100))
        pairs = affine.interleave([argument, limit])
        reader.require(Epigraphs(curve, limit.size), pairs, (lambda y: -y[1::2]) if has_dual else None)
        return
    if np.isnan(limit.offset).any():
        raise ValueError("Problem data contains NaN: see the constant in a constraint.")
    lower, upper = curve.sublevel(limit.offset)
    lower = np.where(np.isnan(lower) | np.isnan(upper), math.inf, lower)

    def dual(y: Vector) -> Vector:
        slope = np.where(lower < math.inf, np.abs(curve.slope(np.where(y > 0, upper, lower))), 1.0)
        return np.where(y != 0, np.abs(y) / np.maximum(slope, 1e-150), 0.0)

    reader.between(argument, lower, np.where(np.isnan(upper), math.inf, upper), dual if has_dual else None)

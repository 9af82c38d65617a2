"""One member of a Family as a Composite, without a new reading: its atoms times a positive number."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..engine.protocols import Vector
from .composite import Composite, Family
from .compound import CompoundPoint, Wrapper
from .functions import Growth, Loss, Prox, ProxPoint, Steps
from .hessian.forms import Jacobian, Symmetric
from .smooth import SmoothSum


class Member(NamedTuple):
    problem: Composite
    factor: float  # times its objective is that of the Family


def member(family: Family, weight: float) -> Member:
    """If the weight is on all of the data, we divide by it, so that all members share their losses."""
    factor = weight if family.weighted.terms and not family.fixed.terms else 1.0
    f = _added(_times(family.fixed, 1 / factor), _times(family.weighted, weight / factor))
    on_h = (weight if family.weighs_h else 1.0) / factor
    h = family.h if on_h == 1 else WeightedProx(family.h, on_h)
    return Member(Composite(f, h, alpha=float(f.ridge.min())), factor)


def _is_zero(f: SmoothSum) -> bool:
    return not (f.terms or f.constant or f.linear.any() or f.ridge.any())


def _times(f: SmoothSum, weight: float) -> SmoothSum:
    if weight == 1 or _is_zero(f):
        return f
    terms = [replace(term, atom=WeightedLoss(term.atom, weight)) for term in f.terms]
    return SmoothSum(weight * f.linear, weight * f.ridge, f.centre, terms, weight * f.constant)


def _added(one: SmoothSum, other: SmoothSum) -> SmoothSum:
    if _is_zero(one) or _is_zero(other):
        return one if _is_zero(other) else other
    ridge, apart = one.ridge + other.ridge, other.centre - one.centre
    share = other.ridge / np.where(ridge > 0, ridge, 1.0)
    centre = np.where(share == 1, other.centre, one.centre + share * apart)
    constant = one.constant + other.constant + float((one.ridge * share * apart) @ apart) / 2
    return SmoothSum(one.linear + other.linear, ridge, centre, [*one.terms, *other.terms], constant)


class WeightedLoss(Loss):
    def __init__(self, atom: Loss, weight: float) -> None:
        self.atom, self.weight, self.name, self.size = atom, weight, atom.name, atom.size
        self.is_quadratic, self.is_nonnegative = atom.is_quadratic, atom.is_nonnegative

    def value(self, z: Vector) -> float:
        return self.weight * self.atom.value(z)

    def gradient(self, z: Vector) -> Vector:
        return self.weight * self.atom.gradient(z)

    def hessian(self, z: Vector) -> Symmetric | None:
        inner = self.atom.hessian(z)
        return inner and inner.times(self.weight)

    def curvature_range(self) -> tuple[Any, Any]:
        low, high = self.atom.curvature_range()
        return self.weight * low, self.weight * high

    def row_weights(self) -> Vector:
        return self.weight * self.atom.row_weights()

    def cancellation(self, z: Vector) -> float:
        return self.weight * self.atom.cancellation(z)

    def recession(self, direction: Vector) -> float:
        return self.weight * self.atom.recession(direction)

    @property
    def may_not_attain(self) -> bool:
        return self.atom.may_not_attain


class WeightedProx(Wrapper):
    """Its prox is the atom's for a longer step. The multipliers of its points are the atom's, unweighted."""

    def __init__(self, atom: Prox, weight: float) -> None:
        self.atom, self.weight, self.name, self.size = atom, weight, atom.name, atom.size
        self.is_separable, self.is_piecewise_linear = atom.is_separable, atom.is_piecewise_linear

    def value(self, x: Vector) -> float:
        return self.weight * self.atom.value(x)

    def evaluate(self, v: Vector, t: Steps, near: ProxPoint | None = None) -> CompoundPoint:
        inner = self.atom.evaluate(v, self.weight * t, near)
        return CompoundPoint(self, v, t, inner.x, [inner], search_error=self.weight * inner.search_error)

    def value_at(self, point: CompoundPoint) -> float:
        return self.weight * point.inner[0].value()

    def jacobian_at(self, point: CompoundPoint) -> Jacobian | None:
        return point.inner[0].jacobian()

    def limits_at(self, point: CompoundPoint) -> tuple[Vector, Vector] | None:
        return point.inner[0].limits()

    def inner_forces_at(self, point: CompoundPoint) -> Vector | float:
        return self.weight * point.inner[0].inner_forces()

    def limits(self, x: Vector) -> tuple[Vector, Vector] | None:
        return self.atom.limits(x)

    def even_out(self, steps: Vector) -> Vector:
        return self.atom.even_out(steps)

    def active_set(self, x: Vector) -> Vector:
        return self.atom.active_set(x)

    def has_same_subgradients(self, x: Vector, other: Vector) -> bool:
        return self.atom.has_same_subgradients(x, other)

    def closure(self, chosen: Vector) -> Vector:
        return self.atom.closure(chosen)

    def restricted(self, index: Vector, x: Vector) -> Prox:
        return WeightedProx(self.atom.restricted(index, x), self.weight)

    def domain(self) -> Prox | None:
        return self.atom.domain()

    def ignores(self) -> Vector:
        return self.atom.ignores()

    def recession(self, direction: Vector) -> float:
        return self.weight * self.atom.recession(direction)

    def growth(self, x: Vector) -> Growth | None:
        inner = self.atom.growth(x)
        return inner and inner._replace(slope=self.weight * inner.slope)

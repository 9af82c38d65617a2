"""Curves that exist only for z ≥ 0. We use their prox, which never leaves the domain."""

import math
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.special import wrightomega, xlogy

from ...engine.protocols import EPS, Vector
from ...model.functions import Steps
from ...model.maps import uniform
from ...model.maps.affine import Affine
from ..registry import Node, Reader, Unreadable, bounds, elementwise_arguments, enrol, reads
from ..rules.curve import Curve
from ..rules.entrywise import Entrywise
from .epigraph import Invertible, require_curve_below

enrol("logarithm", "prox", "-cp.sum(cp.log(x))", "-cp.sum(cp.log1p(x))", "cp.sum(cp.kl_div(2, x))")
enrol("entropy", "prox", "-cp.sum(cp.entr(x))", "cp.sum(cp.kl_div(x, 2))", "cp.sum(cp.rel_entr(x, 2))")
enrol("power, p < 1", "prox", "cp.sum(cp.inv_pos(x))", "-cp.sum(cp.sqrt(x))", "cp.sum(cp.power(x, -2))")


def add_curve(curve: Curve, weights: Vector, argument: Affine, reader: Reader) -> None:
    """Add Σ weights·curve(argument): as a loss if the curve is smooth, and else by its prox."""
    if not weights.all():
        if curve.lower > -math.inf:  # the domain counts even at weight zero
            reader.between(argument.take(np.flatnonzero(weights == 0)), curve.lower, math.inf)
        if not (curve.is_quadratic and argument.map.is_large and weights.any()):  # large data stays in place
            argument, weights = argument.take(np.flatnonzero(weights)), weights[weights != 0]
    if len(weights):
        loss = Entrywise(curve, uniform.compact(weights) if argument.map.takes_passes else weights)
        reader.add(loss if curve.is_smooth else loss.as_prox(), argument)


class OnPositives(Curve):
    lower = 0.0
    is_smooth = False
    far_slopes = (math.inf, 0.0)
    may_not_attain = True


@dataclass(frozen=True)
class NegativeLog(OnPositives, Invertible):
    name = "logarithm"

    def value(self, z: Vector) -> Vector:
        return -np.log(z)

    def slope(self, z: Vector) -> Vector:
        return -1 / z

    def curvature(self, z: Vector) -> Vector:
        return 1 / (z * z)

    def prox(self, v: Vector, t: Steps) -> Vector:
        larger = (np.abs(v) + np.sqrt(v * v + 4 * t)) / 2  # of the two roots of z² − vz − t, in size
        return np.where(v >= 0, larger, t / larger)

    def sublevel(self, level: Vector) -> tuple[Vector, Vector]:
        return np.exp(-level), np.full(len(level), math.inf)


@dataclass(frozen=True)
class NegativeEntropy(OnPositives):
    """z·log z."""

    name = "entropy"
    far_slopes = (math.inf, math.inf)
    may_not_attain = False

    def value(self, z: Vector) -> Vector:
        return z * np.log(np.where(z == 0, 1.0, z))

    def slope(self, z: Vector) -> Vector:
        return np.log(z) + 1

    def curvature(self, z: Vector) -> Vector:
        return 1 / z

    def prox(self, v: Vector, t: Steps) -> Vector:
        exponent = v / t - 1  # under a long step the prox is its exp, which is ten times faster than ω
        if exponent.max(initial=-math.inf) < math.log(EPS) + np.log(np.min(t, initial=math.inf)):
            return np.exp(exponent)
        return t * wrightomega(exponent - np.log(t))


@dataclass(frozen=True)
class FractionalPower(OnPositives, Invertible):
    """z^p for p < 0, and −z^p for 0 < p < 1."""

    p: float

    def __post_init__(self) -> None:
        self.__dict__.update(name=f"power {self.p:g}")

    def value(self, z: Vector) -> Vector:
        return -math.copysign(1, self.p) * z**self.p

    def slope(self, z: Vector) -> Vector:
        return -abs(self.p) * z ** (self.p - 1)

    def curvature(self, z: Vector) -> Vector:
        return abs(self.p) * (1 - self.p) * z ** (self.p - 2)

    def sublevel(self, level: Vector) -> tuple[Vector, Vector]:
        return np.maximum(-math.copysign(1, self.p) * level, 0.0) ** (1 / self.p), np.full(
            len(level), math.inf
        )


def _negated(node: Node, reader: Reader) -> tuple[Curve, Affine]:
    """The curve and the argument of a concave atom's negative."""
    argument = reader.affine(node.args[0])
    curve = NegativeEntropy() if type(node) is cp.entr else NegativeLog()
    return curve, argument.shifted(1.0) if type(node) is cp.log1p else argument


@reads(cp.log, cp.log1p, cp.entr)
def read_concave(node: Node, weights: Vector, reader: Reader) -> None:
    curve, argument = _negated(node, reader)
    add_curve(curve, -weights, argument, reader)


@bounds(cp.log, cp.log1p, cp.entr)
def bound_concave(node: Node, limit: Affine, reader: Reader) -> bool:
    require_curve_below(*_negated(node, reader), limit.times(-1.0), reader)
    return True


@reads(cp.rel_entr, cp.kl_div)
def read_divergence(node: Node, weights: Vector, reader: Reader) -> None:
    """rel_entr(a, b) is a·log(a/b), and kl_div adds b − a."""
    a, b = elementwise_arguments(node, reader)
    if not (a.is_constant or b.is_constant):
        reader.add_lowered(node, weights)
        return
    fixed = a.offset if a.is_constant else b.offset
    if (fixed < 0).any():
        raise Unreadable("its constant argument has negative entries, where it is not defined")
    if type(node) is cp.kl_div:
        reader.add_linear(b.minus(a), weights)
    if a.is_constant:
        reader.add_linear(Affine.constant(xlogy(fixed, fixed)), weights)
        add_curve(NegativeLog(), weights * fixed, b, reader)
    else:  # where b is 0, a must be 0 too
        reader.between(a.take(np.flatnonzero(fixed == 0)), 0.0, 0.0)
        reader.add_linear(a, -weights * np.log(np.where(fixed > 0, fixed, 1.0)))
        add_curve(NegativeEntropy(), weights * (fixed > 0), a, reader)

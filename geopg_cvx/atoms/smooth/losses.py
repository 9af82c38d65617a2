"""The logistic and exponential losses, and x·eˣ."""

import math
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.special import wrightomega

from ...engine.protocols import Vector
from ...model.functions import Steps
from ...model.maps.affine import Affine
from ..prox.domain import add_curve
from ..prox.epigraph import Invertible, require_curve_below
from ..registry import Node, Reader, bounds, enrol, reads
from ..rules.curve import Curve

enrol("logistic", "smooth", "cp.sum(cp.logistic(x))")
enrol("exponential", "smooth", "cp.sum(cp.exp(x))")
enrol("x·exp(x)", "smooth", "cp.sum(cp.xexp(cp.pos(x)))")


@dataclass(frozen=True)
class Logistic(Invertible):
    """log(1 + eᶻ). Spelled out with exp and clip, it runs several times faster than logaddexp and expit."""

    name = "logistic"
    is_nonnegative = True
    curvature_range = (0.0, 0.25)
    far_slopes = (0.0, 1.0)
    may_not_attain = True

    def value(self, z: Vector) -> Vector:
        return z.clip(0, math.inf) + np.log1p(np.exp(-np.abs(z)))

    def slope(self, z: Vector) -> Vector:
        return 1 / (1 + np.exp((-z).clip(-math.inf, 700)))

    def curvature(self, z: Vector) -> Vector:
        tail = np.exp(-np.abs(z))
        return tail / (1 + tail) ** 2

    def sublevel(self, level: Vector) -> tuple[Vector, Vector]:
        return np.full(len(level), -math.inf), level + np.log(-np.expm1(-level))


@dataclass(frozen=True)
class Exponential(Invertible):
    name = "exponential"
    is_nonnegative = True
    far_slopes = (0.0, math.inf)
    may_not_attain = True

    def value(self, z: Vector) -> Vector:
        return np.exp(z)

    slope = curvature = value

    def prox(self, v: Vector, t: Steps) -> Vector:
        pull = wrightomega(v + np.log(t))  # t·eᶻ at the answer
        return np.where(pull > 1, np.log(pull / t), v - pull)

    def sublevel(self, level: Vector) -> tuple[Vector, Vector]:
        return np.full(len(level), -math.inf), np.log(level)


@dataclass(frozen=True)
class TimesExponential(Invertible):
    """z·eᶻ for z ≥ 0. Below zero, where CVXPY does not define it, its Taylor parabola keeps it convex."""

    name = "x·exp(x)"

    def value(self, z: Vector) -> Vector:
        return z * np.where(z > 0, np.exp(z), 1 + z)

    def slope(self, z: Vector) -> Vector:
        return np.where(z > 0, (1 + z) * np.exp(z), 1 + 2 * z)

    def curvature(self, z: Vector) -> Vector:
        return np.where(z > 0, (2 + z) * np.exp(z), 2.0)

    def sublevel(self, level: Vector) -> tuple[Vector, Vector]:
        return np.full(len(level), -math.inf), wrightomega(np.log(level))


def _curve_and_argument(node: Node, reader: Reader) -> tuple[Curve, Affine]:
    argument = reader.affine(node.args[0])
    if type(node) is cp.xexp:
        reader.between(argument, 0.0, math.inf)
        return TimesExponential(), argument
    return Logistic() if type(node) is cp.logistic else Exponential(), argument


@reads(cp.logistic, cp.exp, cp.xexp)
def read_loss(node: Node, weights: Vector, reader: Reader) -> None:
    curve, argument = _curve_and_argument(node, reader)
    add_curve(curve, weights, argument, reader)


@bounds(cp.logistic, cp.exp, cp.xexp)
def bound_loss(node: Node, limit: Affine, reader: Reader) -> bool:
    require_curve_below(*_curve_and_argument(node, reader), limit, reader)
    return True

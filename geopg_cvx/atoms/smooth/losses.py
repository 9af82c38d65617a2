"""The logistic and exponential losses."""

import math
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.special import wrightomega

from ...engine.protocols import Vector
from ...model.functions import Steps
from ..prox.domain import add_curve
from ..registry import Node, Reader, enrol, reads
from ..rules.curve import Curve

enrol("logistic", "smooth", "cp.sum(cp.logistic(x))")
enrol("exponential", "smooth", "cp.sum(cp.exp(x))")


@dataclass(frozen=True)
class Logistic(Curve):
    """log(1 + eᶻ). Spelled out with exp, it runs several times faster than logaddexp and expit."""

    name = "logistic"
    curvature_range = (0.0, 0.25)
    far_slopes = (0.0, 1.0)
    may_not_attain = True

    def value(self, z: Vector) -> Vector:
        return np.maximum(z, 0) + np.log1p(np.exp(-np.abs(z)))

    def slope(self, z: Vector) -> Vector:
        return 1 / (1 + np.exp(np.minimum(-z, 700)))

    def curvature(self, z: Vector) -> Vector:
        tail = np.exp(-np.abs(z))
        return tail / (1 + tail) ** 2


@dataclass(frozen=True)
class Exponential(Curve):
    name = "exponential"
    far_slopes = (0.0, math.inf)
    may_not_attain = True

    def value(self, z: Vector) -> Vector:
        return np.exp(z)

    slope = curvature = value

    def prox(self, v: Vector, t: Steps) -> Vector:
        pull = wrightomega(v + np.log(t))  # t·eᶻ at the answer
        return np.where(pull > 1, np.log(pull / t), v - pull)


@reads(cp.logistic, cp.exp)
def read_loss(node: Node, weights: Vector, reader: Reader) -> None:
    curve = Logistic() if type(node) is cp.logistic else Exponential()
    add_curve(curve, weights, reader.affine(node.args[0]), reader)

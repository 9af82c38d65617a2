"""Even functions of a magnitude: squares, powers and Huber, of e, |e|, pos(e) or a 2-norm."""

import math
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from ... import compat
from ...engine.protocols import Vector
from ...model.affine import Affine
from ...model.functions import Steps
from ..prox.cones import require_rotated_cone
from ..prox.domain import FractionalPower, add_curve
from ..prox.norms import ball
from ..registry import (
    Node,
    Reader,
    Unreadable,
    bounds,
    broadcast,
    elementwise_arguments,
    enrol,
    group_labels,
    reads,
)
from ..rules.curve import Curve, OneSided
from ..rules.entrywise import OfNorms

enrol(
    "squares",
    "smooth",
    "cp.sum_squares(x)",
    "cp.sum(cp.square(x))",
    "cp.norm(x) ** 2",
    "cp.quad_over_lin(x, 3)",
)
enrol("squared hinge", "smooth", "cp.sum_squares(cp.pos(x))", "cp.sum(cp.neg(x) ** 2)")
enrol(
    "Huber", "smooth", "cp.sum(cp.huber(x, 0.7))", "cp.huber(cp.norm(x), 0.7)", "cp.sum(cp.huber(cp.pos(x)))"
)
enrol(
    "power, p ≥ 2",
    "smooth",
    "cp.sum(x**4)",
    "cp.sum(cp.abs(x) ** 3)",
    "cp.norm(x) ** 3",
    "cp.pnorm(x, 3) ** 3",
)
enrol("power, 1 < p < 2", "prox", "cp.sum(cp.abs(x) ** 1.5)", "cp.norm(x) ** 1.5")


@dataclass(frozen=True)
class Square(Curve):
    name = "squares"
    is_quadratic = True
    curvature_range = (2.0, 2.0)

    def value(self, z: Vector) -> Vector:
        return z * z

    def slope(self, z: Vector) -> Vector:
        return 2 * z

    def curvature(self, z: Vector) -> Vector:
        return np.full(z.shape, 2.0)

    def prox(self, v: Vector, t: Steps) -> Vector:
        return v / (1 + 2 * t)


@dataclass(frozen=True)
class AbsPower(Curve):
    """|z|^p for p > 1."""

    p: float

    def __post_init__(self) -> None:
        self.__dict__.update(name=f"power {self.p:g}", is_smooth=self.p >= 2)

    def value(self, z: Vector) -> Vector:
        return np.abs(z) ** self.p

    def slope(self, z: Vector) -> Vector:
        return self.p * np.sign(z) * np.abs(z) ** (self.p - 1)

    def curvature(self, z: Vector) -> Vector:
        return self.p * (self.p - 1) * np.abs(z) ** (self.p - 2)


@dataclass(frozen=True)
class Huber(Curve):
    """z² up to |z| = M, and 2M|z| − M² beyond: CVXPY's, which is twice the textbook's."""

    threshold: float
    name = "Huber"
    curvature_range = (0.0, 2.0)

    def __post_init__(self) -> None:
        self.__dict__.update(far_slopes=(2 * self.threshold,) * 2)

    def value(self, z: Vector) -> Vector:
        clipped = np.clip(z, -self.threshold, self.threshold)
        return clipped * (2 * z - clipped)

    def slope(self, z: Vector) -> Vector:
        return 2 * np.clip(z, -self.threshold, self.threshold)

    def curvature(self, z: Vector) -> Vector:
        return 2.0 * (np.abs(z) < self.threshold)

    def prox(self, v: Vector, t: Steps) -> Vector:
        inner = v / (1 + 2 * t)
        return np.where(np.abs(inner) <= self.threshold, inner, v - 2 * t * self.threshold * np.sign(v))


@reads(*compat.POWER)
def read_power(node: Node, weights: Vector, reader: Reader) -> None:
    (p, two_sided), (base,) = compat.exponent(node), node.args
    if p < 1:
        add_curve(FractionalPower(p), np.abs(weights), reader.affine(base), reader)
        return
    curve = Square() if p == 2 else AbsPower(p)
    if type(base) in compat.PNORM and base.p == p:
        add_curve(curve, weights[group_labels(base)], reader.affine(base.args[0]), reader)
    elif two_sided or (_magnitude(base, reader) is not None and base.is_nonneg()):
        add_even(curve, weights, base, reader)
    else:  # as in a native solve, t**3 and even t**6 imply t ≥ 0
        argument = reader.affine(base)
        reader.between(argument, 0.0, math.inf)
        add_curve(curve, weights, argument, reader)


@reads(cp.quad_over_lin)
def read_quad_over_lin(node: Node, weights: Vector, reader: Reader) -> None:
    if not reader.is_constant(node.args[1]):
        reader.add_linear(reader.epigraph(node), weights)
    else:
        add_even(Square(), weights[group_labels(node)] / _denominator(node, reader), node.args[0], reader)


def _denominator(node: Node, reader: Reader) -> float:
    value = float(reader.affine(node.args[1]).offset[0])
    if value <= 0:
        raise Unreadable(f"its denominator is {value:g}, and must be positive")
    return value


@reads(cp.huber)
def read_huber(node: Node, weights: Vector, reader: Reader) -> None:
    if not reader.is_constant(node.M) or len(node.args) > 1:
        raise Unreadable("only a constant threshold M is supported")
    add_even(Huber(float(np.asarray(reader.constant(node.M)).item())), weights, node.args[0], reader)


def add_even(curve: Curve, weights: Vector, base: Node, reader: Reader) -> None:
    """Add Σ weights·curve(base). An even curve turns abs, pos and norm inside it into smooth functions."""
    found = _magnitude(base, reader)
    if found is None:
        add_curve(curve, weights, reader.affine(base), reader)
        return
    inner, factor = found
    if type(inner) in (cp.maximum, cp.minimum):
        argument = next(a for a in elementwise_arguments(inner, reader) if not a.is_constant)
        add_curve(
            OneSided(curve), weights, argument.times(factor if type(inner) is cp.maximum else -factor), reader
        )
        return
    labels = np.arange(inner.size) if inner.size == inner.args[0].size else group_labels(inner)
    argument = reader.affine(inner.args[0])
    argument = argument if (factor == 1).all() else argument.times(factor[labels])
    if curve.is_quadratic or len(labels) == inner.size:
        add_curve(curve, weights[labels], argument, reader)
    elif weights.any():
        loss = OfNorms(curve, weights, labels)
        reader.add(loss if curve.is_smooth else loss.as_prox(), argument)


def _magnitude(node: Node, reader: Reader) -> tuple[Node, Vector] | None:
    """If |node| is factor·|inner| for an inner abs, pos, neg or 2-norm: inner and factor."""
    factor = np.ones(node.size)
    while True:
        kind, varying = type(node), [a for a in node.args if not reader.is_constant(a)]
        if len(varying) != 1:
            return None
        if kind in (cp.maximum, cp.minimum):
            zeros = all(not reader.affine(a).offset.any() for a in node.args if a is not varying[0])
            return (node, factor) if zeros and len(node.args) > 1 else None
        is_one_entry = kind in (cp.norm1, cp.norm_inf) and varying[0].size == 1
        if kind is cp.abs or is_one_entry or (kind in compat.PNORM and node.p == 2):
            return node, factor
        if varying[0].size != node.size:
            return None
        if kind in (compat.MULTIPLY, compat.DIVIDE):
            other = next(a for a in node.args if a is not varying[0])
            size = np.abs(broadcast(reader.affine(other), other.shape, node.shape).offset)
            factor = factor * size if kind is compat.MULTIPLY else factor / size
        elif not (kind is compat.NEGATE or (kind is compat.RESHAPE and node.order == "F")):
            return None
        node = varying[0]


@bounds(cp.quad_over_lin, *compat.POWER)
def bound_squares(node: Node, limit: Affine, reader: Reader) -> bool:
    """Each group's sum of squares stays under its limit: balls, or rotated cones if the limit varies."""
    is_power = type(node) in compat.POWER
    if is_power and compat.exponent(node)[0] != 2:
        return False
    labels = np.arange(node.size) if is_power else group_labels(node)
    if not is_power and not reader.is_constant(node.args[1]):
        require_rotated_cone(reader.affine(node.args[0]), labels, limit, reader.affine(node.args[1]), reader)
        return True
    if node.size == 1:
        return False  # the general rule for one inequality does better
    argument, denominator = reader.affine(node.args[0]), 1.0 if is_power else _denominator(node, reader)
    if not limit.is_constant:
        require_rotated_cone(argument, labels, limit, Affine.constant(np.array([denominator])), reader)
        return True
    radii = np.sign(limit.offset) * np.sqrt(np.abs(limit.offset) * denominator)

    def dual(y: Vector) -> Vector:
        return np.sqrt(np.bincount(labels, y * y)) * denominator / np.maximum(2 * radii, 1e-300)

    if is_power:
        reader.between(argument, -radii, radii, dual)
    else:
        reader.require(ball(labels, radii), argument, dual)
    return True

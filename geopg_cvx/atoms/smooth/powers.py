"""Even functions of a magnitude: squares, powers and Huber, of e, |e|, pos(e) or a 2-norm."""

import math
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from ... import compat
from ...engine.protocols import Vector
from ...model.functions import Steps
from ...model.lifting import Lifting
from ...model.maps.affine import Affine
from ..prox.abs_power import AbsPower
from ..prox.cones import require_rotated_cone
from ..prox.domain import FractionalPower, add_curve
from ..prox.epigraph import Invertible, require_curve_below
from ..prox.norms import ball
from ..prox.piecewise import dead_zone
from ..registry import (
    Node,
    Reader,
    Unreadable,
    bounds,
    elementwise_arguments,
    enrol,
    group_labels,
    is_absolute,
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
class Square(Invertible):
    name = "squares"
    is_nonnegative = True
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

    def sublevel(self, level: Vector) -> tuple[Vector, Vector]:
        return -np.sqrt(level), np.sqrt(level)


@dataclass(frozen=True)
class Huber(Invertible):
    """z² up to |z| = M, and 2M|z| − M² beyond: CVXPY's, which is twice the textbook's."""

    threshold: float
    name = "Huber"
    is_nonnegative = True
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

    def sublevel(self, level: Vector) -> tuple[Vector, Vector]:
        knee = self.threshold**2
        beyond = (level + knee) / (2 * self.threshold) if knee else math.inf
        radius = np.where(level < knee, np.sqrt(level), beyond)
        return -radius, radius

    def lift(self, z: Affine, weights: Vector, lifting: Lifting) -> None:
        """It is the least u² + 2M·|z − u|."""
        inliers, slopes = lifting.new_variables(z.size), 2 * self.threshold * weights
        lifting.add_curve(inliers, Square(), weights)
        lifting.add_kinks(z.minus(inliers), 0.0, slopes, slopes)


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


def _huber(node: Node, reader: Reader) -> Huber:
    if not reader.is_constant(node.M) or len(node.args) > 1:
        raise Unreadable("only a constant threshold M is supported")
    return Huber(float(np.asarray(reader.constant(node.M)).item()))


@reads(*compat.HUBER)
def read_huber(node: Node, weights: Vector, reader: Reader) -> None:
    add_even(_huber(node, reader), weights, node.args[0], reader)


def add_even(curve: Curve, weights: Vector, base: Node, reader: Reader) -> None:
    """Add Σ weights·curve(base). An even curve turns abs, pos and norm inside it into smooth functions."""
    found = _magnitude(base, reader)
    if found is None:
        add_curve(curve, weights, reader.affine(base), reader)
        return
    inner, factor = found
    if (zone := dead_zone(inner, reader)) is not None and not zone[2].any():
        for side in (zone[0], zone[0].times(-1.0)):  # at most one of the two is outside
            add_curve(OneSided(curve), weights, side.shifted(-zone[1]).times(factor), reader)
        return
    if type(inner) in (cp.maximum, cp.minimum):
        place = [reader.is_constant(each) for each in inner.args].index(False)  # its coefficients may be zero
        argument = elementwise_arguments(inner, reader)[place]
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
    if reader.is_affine(node):
        return None
    core, factor, rest = reader.isolate(node)
    kind, varying = type(core), [a for a in core.args if not reader.is_constant(a)]
    if len(varying) != 1 or not rest.is_constant or rest.offset.any():
        return None
    if kind in (cp.maximum, cp.minimum):
        fits = all(not reader.affine(a).offset.any() for a in core.args if a is not varying[0])
    else:
        fits = is_absolute(core) or (kind in compat.PNORM and core.p == 2)
    return (core, np.abs(factor)) if fits else None


@bounds(*compat.HUBER, *compat.POWER)
def bound_power(node: Node, limit: Affine, reader: Reader) -> bool:
    is_huber = type(node) in compat.HUBER
    (p, two_sided), base = (2.0, True) if is_huber else compat.exponent(node), node.args[0]
    if p < 1:
        require_curve_below(
            FractionalPower(p), reader.affine(base), limit.times(-1.0 if p > 0 else 1.0), reader
        )
        return True
    if is_absolute(base):
        (base,), two_sided = base.args, True
    if node.size == 1 and not reader.is_affine(base):
        return False  # the general rule for one inequality needs no epigraph for the base
    curve = _huber(node, reader) if is_huber else Square() if p == 2 else AbsPower(p)
    argument = reader.affine(base)
    if not two_sided:
        reader.between(argument, 0.0, math.inf)
    if curve.is_quadratic and not limit.is_constant:
        require_rotated_cone(argument, np.arange(node.size), limit, Affine.constant(np.ones(1)), reader)
    else:
        require_curve_below(curve, argument, limit, reader)
    return True


@bounds(cp.quad_over_lin)
def bound_squares(node: Node, limit: Affine, reader: Reader) -> bool:
    """Each group's sum of squares stays under its limit: balls, or rotated cones if the limit varies."""
    has_constant_denominator = reader.is_constant(node.args[1])
    if node.size == 1 and has_constant_denominator:
        return False  # the general rule for one inequality does better
    denominator = _denominator(node, reader) if has_constant_denominator else 0.0
    argument, labels = reader.affine(node.args[0]), group_labels(node)
    if not (denominator and limit.is_constant):
        require_rotated_cone(argument, labels, limit, reader.affine(node.args[1]), reader)
        return True
    radii = np.sign(limit.offset) * np.sqrt(np.abs(limit.offset) * denominator)

    def dual(y: Vector) -> Vector:
        return np.sqrt(np.bincount(labels, y * y)) * denominator / np.maximum(2 * radii, 1e-150)

    reader.require(ball(labels, radii), argument, dual)
    return True

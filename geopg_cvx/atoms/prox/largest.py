"""The largest entries: max, sum_largest and ℓ∞. Each is the support function of a simple set."""

import math
from collections.abc import Callable
from functools import partial

import cvxpy as cp
import numpy as np

from ...engine.protocols import Vector
from ...model.compound import Compound, CompoundPoint
from ...model.functions import Prox, ProxPoint, Steps
from ...model.hessian.forms import Jacobian
from ...model.lifting import Lift, Lifting
from ...model.maps import affine
from ...model.maps.affine import Affine
from ..registry import Node, Reader, Unreadable, bounds, enrol, group_labels, is_absolute, reads
from ..rules.constrained import Budget, Capped
from ..rules.separable import Separable
from .piecewise import branches, require_below, require_magnitude_below

enrol("max, sum of largest", "prox", "cp.max(x)", "-cp.min(x)", "cp.sum_largest(x, 2)")
enrol("ℓ∞", "prox", "cp.norm_inf(x)", "cp.max(cp.abs(x))")
enrol("sum of largest magnitudes", "prox", "cp.sum_largest(cp.abs(x), 2)")


Limits = Callable[[Vector], tuple[Vector, Vector]]


class Support(Compound):
    """x → the largest ⟨y, x⟩ over y in a set. Its prox is what the projection leaves (Moreau)."""

    def __init__(
        self,
        name: str,
        of: Prox,
        formula: Callable[[Vector], float],
        kink_limits: Limits | None = None,
        lift: Lift | None = None,
    ) -> None:
        self.kink_limits, self._lift = kink_limits, lift
        self.name, self.of, self.formula, self.size = name, of, formula, of.size

    def value(self, x: Vector) -> float:
        return float(self.formula(x))

    def value_at(self, point: CompoundPoint) -> float:
        return self.value(point.x)

    def evaluate(self, v: Vector, t: Steps, near: ProxPoint | None = None) -> CompoundPoint:
        projection = self.of.evaluate(v / t, 1 / t, near)
        return CompoundPoint(self, v, t, t * (projection.v - projection.x), [projection])

    def jacobian_at(self, point: CompoundPoint) -> Jacobian | None:
        jacobian = point.inner[0].jacobian()
        return jacobian and jacobian.complement()

    def limits(self, x: Vector) -> tuple[Vector, Vector] | None:
        return None if self.kink_limits is None else self.kink_limits(x)

    def even_out(self, steps: Vector) -> Vector:
        return self.of.even_out(steps)

    def recession(self, direction: Vector) -> float:
        return self.value(direction)

    def lift(self, z: Affine, lifting: Lifting) -> None:
        (self._lift or super().lift)(z, lifting)

    @property
    def cost(self) -> float:
        return self.of.cost


def count_of(node: Node, available: int) -> float:
    """How many of the largest entries the atom adds up."""
    count = float(getattr(node, "k", 1))
    if count > available:  # CVXPY evaluates this as the whole sum, but solves it as −∞
        raise Unreadable(f"it asks for the {count:g} largest of {available} entries", "lower k")
    return count


def sum_of_largest(size: int, count: float, weight: float) -> Support:
    shares = weight * np.clip(count - np.arange(size), 0, 1)[::-1]
    capped_simplex = Budget(Separable.box(size, 0.0, weight), np.ones(size), count * weight, count * weight)

    def lift(z: Affine, lifting: Lifting) -> None:
        """It is the least count·s + Σ pos(z − s)."""
        threshold = lifting.new_variables(1)
        lifting.add_linear(threshold, np.array([count * weight]))
        beyond = z.minus(threshold.take(np.zeros(size, np.intp)))
        if count <= 1:
            lifting.between(beyond, upper=0.0)
        else:
            lifting.add_kinks(beyond, 0.0, np.zeros(size), np.full(size, weight))

    name = "max" if count == 1 else "sum of largest"
    return Support(name, capped_simplex, lambda x: shares @ np.sort(x), lift=lift)


def largest_magnitude(size: int, weight: float) -> Support:
    ones = np.ones(size)
    l1_ball = Capped(Separable.box(size), Separable.kinked("ℓ1", ones, ones), weight)
    lift = partial(_lift_magnitudes, 1, weight)
    return Support("ℓ∞", l1_ball, lambda x: weight * np.abs(x).max(), _below_the_peak, lift)


def _lift_magnitudes(count: float, weight: float, z: Affine, lifting: Lifting) -> None:
    sum_of_largest(2 * z.size, count, weight).lift(affine.stack([z, z.times(-1.0)]), lifting)


def _below_the_peak(x: Vector) -> tuple[Vector, Vector]:
    """The entries that are not at the largest magnitude meet a kink where they reach it."""
    peak = np.abs(x).max()
    limit = np.where(np.abs(x) < peak * (1 - 1e-9), peak, np.inf)
    return -limit, limit


def sum_of_largest_magnitudes(size: int, count: float, weight: float) -> Support:
    shares, ones = weight * np.clip(count - np.arange(size), 0, 1)[::-1], np.ones(size)
    dual_ball = Capped(
        Separable.box(size, -weight, weight), Separable.kinked("ℓ1", ones, ones), count * weight
    )
    return Support(
        "sum of largest magnitudes",
        dual_ball,
        lambda x: shares @ np.sort(np.abs(x)),
        lift=partial(_lift_magnitudes, count, weight),
    )


def contenders(node: Node, reader: Reader) -> tuple[Affine, Vector]:
    """Rows, each labelled with an entry of the node, whose largest under each label is that entry."""
    if not reader.is_affine(node):
        core, factor, rest = reader.isolate(node)
        if (factor > 0).all() and not rest.map.is_large and (found := _of_maximum(core, reader)) is not None:
            rows, labels = found
            return affine.add([rows.times(factor[labels]), rest.take(labels)]), labels
    return reader.affine(node), np.arange(node.size)


def _of_maximum(node: Node, reader: Reader) -> tuple[Affine, Vector] | None:
    if type(node) is cp.max:
        rows, labels = contenders(node.args[0], reader)
        return rows, group_labels(node)[labels]
    if type(node) is cp.maximum:
        sides, labels = branches(node, reader), np.arange(node.size)
    elif type(node) in (cp.abs, cp.norm_inf) and reader.is_affine(node.args[0]):
        sides = [argument := reader.affine(node.args[0]), argument.times(-1.0)]
        labels = np.arange(node.size) if type(node) is cp.abs else group_labels(node)
    else:
        return None
    if any(side.map.is_large or not np.isfinite(side.offset).all() for side in sides):
        return None
    return affine.stack(sides), np.tile(labels, len(sides))


@reads(cp.max, cp.min, cp.norm_inf, cp.sum_largest)
def read_largest(node: Node, weights: Vector, reader: Reader) -> None:
    kind, (inner,), weight = type(node), node.args, abs(float(weights[0]))
    if kind is cp.max and is_absolute(inner) and node.size == 1:
        kind, (inner,) = cp.norm_inf, inner.args
    if node.size > 1:
        reader.add_linear(reader.epigraph(node), weights)
        return
    if kind is cp.sum_largest and is_absolute(inner) and reader.is_affine(inner.args[0]):
        if (count := count_of(node, inner.size)) and weight:
            reader.add(sum_of_largest_magnitudes(inner.size, count, weight), reader.affine(inner.args[0]))
        return
    argument = contenders(inner, reader)[0] if kind is cp.max else reader.affine(inner)
    argument = argument.times(-1.0) if kind is cp.min else argument
    if weight and kind is cp.norm_inf:
        reader.add(largest_magnitude(inner.size, weight), argument)
    elif (count := count_of(node, inner.size)) and weight:
        reader.add(sum_of_largest(argument.size, count, weight), argument)


@bounds(cp.max, cp.min, cp.norm_inf)
def bound_largest(node: Node, limit: Affine, reader: Reader) -> bool:
    kind, (inner,) = type(node), node.args
    if kind is cp.max and is_absolute(inner):
        kind, (inner,) = cp.norm_inf, inner.args
    if kind is cp.norm_inf:
        require_magnitude_below(reader.affine(inner), group_labels(node), limit, reader)
    else:
        require_below(
            reader.affine(inner), group_labels(node), limit, 1.0 if kind is cp.max else -1.0, reader
        )
    return True


@bounds(cp.sum_largest)
def bound_sum_largest(node: Node, limit: Affine, reader: Reader) -> bool:
    """The sum of the k largest entries of e is the least k·s + Σ pos(e − s) over s."""
    argument, labels = reader.affine(node.args[0]), group_labels(node)
    threshold, above = reader.new_variables(node.size), reader.new_variables(argument.size)
    reader.between(above, 0.0, math.inf)
    reader.between(argument.minus(threshold.take(labels)).minus(above), -math.inf, 0.0)
    count = count_of(node, argument.size // node.size)
    total = above.summed(labels, node.size).minus(threshold.times(-count))
    require_below(total, np.arange(node.size), limit, 1.0, reader)
    return True

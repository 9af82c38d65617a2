"""The rules for equalities and inequalities, and for the cones that CVXPY only approximates."""

import math
from typing import Any

import numpy as np
from cvxpy.constraints import Equality, Inequality, NonNeg, NonPos, Zero

from .. import compat
from ..atoms.constraint_rules import ConstraintRule, Evaluated, OnOneExpression, constrains
from ..atoms.registry import BOUNDS, Reader
from ..engine.protocols import Vector
from ..tuning.accuracy import PROMISE
from .inequality import require_nonpositive
from .reader import TreeReader


@constrains(Zero)
class ZeroRule(OnOneExpression):
    is_equality = True

    def read(self, reader: Reader) -> None:
        difference = reader.affine(self.constraint.expr)
        if np.isinf(difference.offset).any():
            raise ValueError("Problem data contains inf in an equality.")
        reader.between(difference, 0.0, 0.0, lambda y: y)


@constrains(Equality)
class EqualityRule(ZeroRule):
    symbol = "=="


@constrains(NonPos)
class NonPosRule(OnOneExpression):
    """sign·expr ≤ 0."""

    curvature, sign = "convex", 1.0

    def read(self, reader: Reader) -> None:
        assert isinstance(reader, TreeReader)  # it reads a whole tree, which an atom may not
        _read_inequality(self.constraint, self.sign, reader)

    def violation(self, point: Evaluated) -> float:
        """Against its sides, or 1 in each row's units. Entries outside a domain do not count."""
        if point.is_linear(expr := self.constraint.expr):
            return 0.0
        excess, sides = self.sign * point.value_of(expr), larger_side(self.constraint, point)
        units = point.units_of(expr) if (excess > PROMISE * sides).any() else 1.0  # they take three passes
        return largest_finite(excess / units) / max(largest_finite(sides / units), 1.0)


@constrains(NonNeg)
class NonNegRule(NonPosRule):
    curvature, sign = "concave", -1.0


@constrains(Inequality)
class InequalityRule(NonPosRule):
    symbol = "<="


@constrains(*compat.QUADRATURE_CONES)
class QuadratureRule(ConstraintRule):
    """An approximate cone of relative entropy. As in a native solve, it has no dual."""

    def read(self, reader: Reader) -> None:
        reader.lowered(self.constraint)


def larger_side(constraint: Any, point: Evaluated) -> Vector:
    """Their difference is one flat sum, with the right side as its last term. The others are the left."""
    if len(constraint.args) == 1:
        return np.abs(point.value_of(constraint.expr))
    *left, right = map(point.value_of, constraint.expr.args)
    return np.fmax(np.abs(sum(left)), np.abs(right))


def largest_finite(values: Vector) -> float:
    """Or zero, if that is more."""
    return float(np.max(values, where=np.isfinite(values), initial=0.0))


def _read_inequality(constraint: Any, sign: float, reader: TreeReader) -> None:
    excess = constraint.expr
    if not reader.expressions.is_linear(excess):
        core, factor, rest = reader.isolate(excess)
        side = 1.0 if reader.expressions.tree.curvature[id(core)].convex else -1.0
        if type(core) in BOUNDS and (sign * side * factor > 0).all():
            with reader.reading(constraint, owner=constraint, dual_scale=1 / np.abs(factor)):
                if reader.bound(core, rest.times(-1 / factor)):
                    return
        # Entries of one vector atom, bounded in a loop, share its epigraph; each level set would copy it.
        is_entry = type(core) in compat.INDEX and type(core.args[0]) in BOUNDS
        if excess.size == 1 and not is_entry and require_nonpositive(reader.read(excess, sign), reader):
            return
    if sign > 0:
        reader.between(reader.affine(excess), -math.inf, 0.0, lambda y: y)
    else:
        reader.between(reader.affine(excess), 0.0, math.inf, np.negative)

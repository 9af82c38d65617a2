"""Expressions as the user wrote them, for when the functions that we solved with are not quite those."""

from collections import ChainMap
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from .. import compat
from ..atoms.registry import Node
from ..engine.protocols import TINY, Vector
from ..model.maps.affine import Affine
from . import constants
from .constraints import NonPosRule, ZeroRule, larger_side, largest_finite
from .expressions import Expressions

StandIns = dict[int, tuple[Any, Affine]]


class Evaluation:
    """Like `.value`, which recurses, revisits shared nodes, and turns sparse constants dense."""

    def __init__(self, expressions: Expressions, x: Vector, stand_ins: StandIns) -> None:
        self._expressions, self.x, self._stand_ins = expressions, x, stand_ins
        self._values: dict[int, Any] = {}

    @cached_property
    def primal(self) -> dict[int, Any]:
        return {slot.variable.id: slot.read(self.x) for slot in self._expressions.slots}

    def value_of(self, root: Node) -> Vector:
        expressions, values = self._expressions, self._values
        for node in () if id(root) in values else expressions.children_first(root):
            if id(node) in values:
                continue
            if expressions.is_constant(node):
                values[id(node)] = expressions.constant(node)
            elif id(node) in self._stand_ins:
                values[id(node)] = self._of_lowered(node)
            elif compat.is_atom_type(type(node)):
                values[id(node)] = self._combine(node, [values[id(each)] for each in node.args])
            else:
                values[id(node)] = constants.dense(self.primal[node.id])
        return constants.dense(values[id(root)])

    def is_linear(self, root: Node) -> bool:
        return self._expressions.is_linear(root)

    def units_of(self, root: Node) -> Vector:
        def skeleton(x: Vector, level: float) -> Vector:
            return _Skeleton(self._expressions, x, self._stand_ins, level).value_of(root)

        zero, probe = np.zeros_like(self.x), np.random.default_rng(0).standard_normal(self.x.shape)
        constant = skeleton(zero, 0.0)
        sizes = np.abs(skeleton(probe, 0.0) - constant) + np.abs(skeleton(zero, 1.0) - constant)
        return np.where((sizes > 0) & (sizes < 1), sizes, 1.0)

    def _combine(self, node: Node, arguments: list[Any]) -> Any:
        return constants.combine(node, arguments)

    def _of_lowered(self, node: Node) -> Vector:
        """Its stand-in speaks for it where CVXPY cannot evaluate it, as on the edge of its domain."""
        if type(node) not in compat.OPAQUE:
            with suppress(np.linalg.LinAlgError, ValueError):
                value = self._combine(node, [self._to_the_last_bit(each) for each in node.args])
                if np.isfinite(value).all():
                    return value
        rows, offset = self._stand_ins[id(node)][1]
        return (rows @ self.x + offset).reshape(node.shape, order="F")

    def _to_the_last_bit(self, root: Node) -> Any:
        """A linear argument by the very operations of `.value`, as they decide at a singular matrix."""
        expressions, values = self._expressions, ChainMap({}, self._values)
        if expressions.is_linear(root) and not expressions.has_large_data:
            with suppress(Exception):  # CVXPY cannot evaluate all that it can build, and fails in many ways
                for node in expressions.children_first(root):
                    if expressions.is_constant(node):
                        values[id(node)] = node.value
                    elif compat.is_atom_type(type(node)):
                        values[id(node)] = compat.numeric(node, [values[id(each)] for each in node.args])
                return constants.dense(values[id(root)]).reshape(root.shape)
        return self._values[id(root)]

    @property
    def objective(self) -> np.float64:
        return np.float64(self.value_of(self._expressions.objective.args[0]).item())

    @cached_property
    def violation(self) -> float:
        """Of the nonlinear inequalities, relative to their sides."""
        inside = _JustInside(self._expressions, self.x, self._stand_ins)
        return max((rule.violation(inside) for rule in self._expressions.nonempty_rules), default=0.0)

    @cached_property
    def linear_violation(self) -> float:
        rules, is_linear = self._expressions.nonempty_rules, self._expressions.is_linear
        rows = (rule for rule in rules if isinstance(rule, ZeroRule | NonPosRule))
        return max((self._miss(rule) for rule in rows if is_linear(rule.constraint.expr)), default=0.0)

    def _miss(self, rule: ZeroRule | NonPosRule) -> float:
        """Relative to the sides. A constant term gives a small row its units; else they are at least 1."""
        excess, unit = self.value_of(expr := rule.constraint.expr), 1.0
        for term in expr.args if len(rule.constraint.args) == 2 else [expr]:
            if self._expressions.is_constant(term):
                unit = min(largest_finite(np.abs(self.value_of(term))), 1.0) or unit
        excess = np.abs(excess) if isinstance(rule, ZeroRule) else rule.sign * excess
        return largest_finite(excess) / max(largest_finite(larger_side(rule.constraint, self)), unit)


class _JustInside(Evaluation):
    """An argument that rounding has put on or over the edge of a domain counts as just inside.

    At a harmless edge, as of a root, that changes nothing. At a pole it shows a miss that inf would hide.
    """

    def _combine(self, node: Node, arguments: list[Any]) -> Any:
        value = constants.combine(node, arguments)
        if not compat.is_elementwise_type(type(node)) or (is_finite := np.isfinite(value)).all():
            return value
        margin = TINY**0.5  # its inverse leaves room for sums and weights
        inside = constants.combine(node, [np.maximum(constants.dense(each), margin) for each in arguments])
        return np.where(is_finite, value, np.clip(inside, -1 / margin, 1 / margin))


class _Skeleton(Evaluation):
    """The linear part that is left when convex atoms stand at `level`, and concave ones at its negative."""

    def __init__(self, expressions: Expressions, x: Vector, stand_ins: StandIns, level: float) -> None:
        super().__init__(expressions, x, stand_ins)
        self._level = level

    def _combine(self, node: Node, arguments: list[Any]) -> Any:
        return constants.combine(node, arguments) if compat.is_affine_type(type(node)) else self._held(node)

    def _of_lowered(self, node: Node) -> Vector:
        return self._held(node)

    def _held(self, node: Node) -> Vector:
        is_convex = self._expressions.tree.curvature[id(node)].convex
        return np.full(node.shape, self._level if is_convex else -self._level)

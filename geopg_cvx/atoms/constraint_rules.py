"""Which CVXPY constraint classes we know. One rule holds all that the analyzer asks about a class.

Duals follow CVXPY: the Lagrangian has +⟨λ, expr⟩ for `<=` and `==`, and −⟨λ, expr⟩ for cones.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from ..engine.protocols import Vector
from .registry import Node, Reader, Unreadable


class Evaluated(Protocol):
    """What a rule may ask about its expressions when it judges an answer."""

    def value_of(self, root: Node) -> Vector: ...

    def is_linear(self, root: Node) -> bool: ...

    def units_of(self, root: Node) -> Vector:
        """The size of each entry's coefficients, on its variables and its nonlinear atoms; at most 1."""


class ConstraintRule(ABC):
    """One constraint, as we see it. Only `read` is required: the defaults suit a cone."""

    curvature: str | None = "affine"  # that DCP demands of each expression; or "convex", or "concave"
    symbol = ""  # between its sides in messages; without one it shows as Class(arguments)
    is_equality = False

    def __init__(self, constraint: Any) -> None:
        self.constraint = constraint

    @property
    def expressions(self) -> list[Node]:
        """All that the other methods read or evaluate. A Parameter elsewhere is not watched."""
        return self.constraint.args

    @abstractmethod
    def read(self, reader: Reader) -> None:
        """Require sets, each with a rule from its multipliers to the flat dual. May raise Unreadable."""

    def violation(self, point: Evaluated) -> float:
        """The relative miss as written, which a steep function can make larger than the distance to a set."""
        return 0.0

    @property
    def dual_size(self) -> int:
        return sum(each.size for each in self.expressions)

    def shape_dual(self, dual: Vector) -> Any:
        """The flat dual as `save_dual_value` takes it, or a list with the dual of each argument."""
        return dual


class OnOneExpression(ConstraintRule):
    """Its dual has the shape of the expression."""

    @property
    def expressions(self) -> list[Node]:
        return [self.constraint.expr]

    def shape_dual(self, dual: Vector) -> Any:
        shaped = dual.reshape(self.constraint.shape, order="F") + 0.0
        return shaped if self.constraint.shape else float(shaped)


class OnTriples(ConstraintRule):
    """Cones of three entries, from three arguments of one shape. The flat dual goes cone by cone."""

    @property
    def dual_size(self) -> int:
        return self.constraint.size

    def shape_dual(self, dual: Vector) -> list[Vector]:
        return [
            each.reshape(self.constraint.args[0].shape, order="F") + 0.0 for each in dual.reshape(-1, 3).T
        ]


class Unsupported(ConstraintRule):
    curvature = None

    def read(self, reader: Reader) -> None:
        raise Unreadable(f"{type(self.constraint).__name__} constraints of this form are not supported")


CONSTRAINTS: dict[type, type[ConstraintRule]] = {}  # by exact type, as the atoms are

C = TypeVar("C", bound=type[ConstraintRule])


def constrains(*types: type) -> Callable[[C], C]:
    def register(rule: C) -> C:
        CONSTRAINTS.update(dict.fromkeys(types, rule))
        return rule

    return register


def rule_of(constraint: Any) -> ConstraintRule:
    return CONSTRAINTS.get(type(constraint), Unsupported)(constraint)

"""Which CVXPY constraint classes we know. One rule holds all that the analyzer asks about a class.

Duals follow CVXPY: the Lagrangian has +⟨λ, expr⟩ for `<=` and `==`, and −⟨λ, expr⟩ for cones.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar

from ..engine.protocols import Vector
from .registry import Node, Reader, Unreadable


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

    def violation(self, value_of: Callable[[Node], Vector], is_linear: Callable[[Node], bool]) -> float:
        """The relative miss as written, which a steep function can make larger than the distance to a set.

        It is asked unless one exact prox holds all constraints, in the user's own coordinates.
        """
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

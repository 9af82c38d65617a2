"""Atoms whose prox is made of other proxes. What an evaluation finds stays with its point, not the atom."""

from abc import abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

from ..engine.protocols import Vector
from .functions import Multipliers, Prox, ProxPoint, Steps
from .hessian.forms import Jacobian


class CompoundPoint(ProxPoint):
    """Its multipliers and decompositions are those given, and those of the inner points."""

    atom: "Compound"

    def __init__(
        self,
        atom: "Compound",
        v: Vector,
        t: Steps,
        x: Vector,
        inner: Sequence[ProxPoint],
        multipliers: Multipliers | None = None,
        decompositions: Mapping[Hashable, Any] | None = None,
        search_error: float | None = None,
    ) -> None:
        super().__init__(atom, v, t, x)
        self.inner = inner
        self.multipliers = _merged(multipliers, [each.multipliers for each in inner])
        self.decompositions = _merged(decompositions, [each.decompositions for each in inner])
        self.search_error = sum(each.search_error for each in inner) if search_error is None else search_error

    def value(self) -> float:
        return self.atom.value_at(self)

    def jacobian(self) -> Jacobian | None:
        return self._jacobian

    @cached_property
    def _jacobian(self) -> Jacobian | None:
        """The line search and the scheduler both ask for it."""
        return self.atom.jacobian_at(self)

    def limits(self) -> tuple[Vector, Vector] | None:
        return self.atom.limits_at(self)

    def inner_forces(self) -> Vector | float:
        return self.atom.inner_forces_at(self)


def _merged(own: Mapping[Hashable, Any] | None, others: list[Mapping[Hashable, Any]]) -> dict[Hashable, Any]:
    return {key: each[key] for each in (*others, own) if each for key in each}


class Compound(Prox):
    """It hands `near` to its inner atoms as it is: each finds its own start there by key."""

    @abstractmethod
    def evaluate(self, v: Vector, t: Steps, near: ProxPoint | None = None) -> CompoundPoint: ...

    @abstractmethod
    def jacobian_at(self, point: CompoundPoint) -> Jacobian | None: ...

    def value_at(self, point: CompoundPoint) -> float:
        return sum(each.value() for each in point.inner)

    def limits_at(self, point: CompoundPoint) -> tuple[Vector, Vector] | None:
        return self.limits(point.x)

    def inner_forces_at(self, point: CompoundPoint) -> Vector | float:
        return 0.0

    def prox(self, v: Vector, t: Steps) -> Vector:
        return self.evaluate(v, t).x

    def jacobian(self, v: Vector, t: Steps, x: Vector) -> Jacobian | None:
        return self.evaluate(v, t).jacobian()


class Wrapper(Compound):
    """One atom, seen through a weight or a change of variables."""

    atom: Prox

    @property
    def may_not_attain(self) -> bool:
        return self.atom.may_not_attain

    @property
    def cost(self) -> float:
        return self.atom.cost

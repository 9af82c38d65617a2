"""The Moreau envelope, which makes a prox atom smooth for the method of multipliers."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..engine.protocols import Vector
from ..model.functions import Loss, Prox
from ..model.smooth import Term
from ..model.symmetric import Jacobian


class Envelope(Loss):
    """z → the least g(p) + ½Σ penaltyᵢ(zᵢ + multiplierᵢ/penaltyᵢ − pᵢ)² over p.

    Its gradient is a subgradient of g at that p, and is the next multiplier.
    """

    is_stiff = True

    def __init__(self, g: Prox, penalty: Vector, multiplier: Vector) -> None:
        self.g, self.penalty, self.name, self.size = g, penalty, g.name, g.size
        self._steps, self._shift = 1 / penalty, multiplier / penalty
        self._last: tuple[Vector | None, Vector, Vector] = None, multiplier, multiplier

    def split(self, z: Vector) -> tuple[Vector, Vector]:
        """The prox's argument and its answer p."""
        if z is not self._last[0]:
            v = z + self._shift
            self._last = z, v, self.g.prox(v, self._steps)
        return self._last[1:]

    def value(self, z: Vector) -> float:
        v, p = self.split(z)
        return self.g.value(p) + float((self.penalty * (v - p)) @ (v - p)) / 2

    def gradient(self, z: Vector) -> Vector:
        v, p = self.split(z)
        return self.penalty * (v - p)

    def hessian(self, z: Vector) -> Jacobian | None:
        v, p = self.split(z)
        jacobian = self.g.jacobian(v, self._steps, p)
        return jacobian and jacobian.complement().scaled(np.sqrt(self.penalty))

    def curvature_range(self) -> tuple[Any, Any]:
        return 0.0, self.penalty

    def row_weights(self) -> Vector:
        return self.penalty

    def recession(self, direction: Vector) -> float:
        return self.g.recession(direction)

    @property
    def may_not_attain(self) -> bool:
        return self.g.may_not_attain


def envelopes(
    coupled: Sequence[Term[Prox]], penalties: Sequence[Vector], multipliers: Sequence[Vector]
) -> list[Term[Loss]]:
    return [
        Term(Envelope(term.atom, penalty, y), term.map, term.offset)
        for term, penalty, y in zip(coupled, penalties, multipliers)
    ]

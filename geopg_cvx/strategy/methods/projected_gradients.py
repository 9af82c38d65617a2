"""Projected conjugate gradients for a quadratic + a piecewise linear h, preconditioned by earlier steps.

While the active set stays, they are plain conjugate gradients. When it changes, they start anew with the
preconditioner brought up to date, which is a step of projected L-BFGS. Each costs one product, and F falls.

Bertsekas: Projected Newton methods for optimization problems with simple constraints.
SIAM J. Control Optim. 20(2), 1982.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...engine.protocols import Vector
from ...model.functions import Prox
from ...tuning import proximal_newton as tuning
from ..linsolve.secants import Secants
from ..linsolve.system import Solve


class Face(NamedTuple):
    """The pieces of h on which a short prox step has landed."""

    residual: Vector  # the gradient plus their slopes
    is_free: Vector | None = None  # None if h has no say,
    limits: tuple[Vector, Vector] | None = None  # and here too. They meet where an entry is not free

    @classmethod
    def of(cls, h: Prox, landing: Vector, residual: Vector) -> "Face":
        is_free, (lower, upper) = ~h.active_set(landing), h.limits(landing) or (-math.inf, math.inf)
        return cls(residual, is_free, (np.where(is_free, lower, landing), np.where(is_free, upper, landing)))

    def has_entries_of(self, other: "Face") -> bool:
        return self.is_free is None or not np.count_nonzero(self.is_free != other.is_free)

    def cut_off(self, x: Vector) -> Vector:
        return x if self.limits is None else np.minimum(np.maximum(x, self.limits[0]), self.limits[1])

    def downhill(self, x: Vector, direction: Vector) -> tuple[Vector, Vector, float] | None:
        """The end of a step, the move there, and the slope of F along that. None if F does not fall."""
        for _ in range(tuning.MAX_CUTS):  # the kinks may turn a long step uphill, but not a short one
            move = (target := self.cut_off(x + direction)) - x
            if (opening := float(self.residual.dot(move))) < 0:
                return target, move, opening
            direction = direction / tuning.CUT
        return None

    def room(self, x: Vector, move: Vector) -> float:
        """The multiple of the move at which the first entry meets its limit."""
        if self.limits is None:
            return math.inf
        shares = (np.where(move > 0, self.limits[1], self.limits[0]) - x) / move
        return float(np.fmin.reduce(np.abs(shares), initial=math.inf))  # 0/0 is an entry at rest


def faces_of(h: Prox, weight: float, steps: Vector) -> Callable[[Vector, Vector], Face]:
    """From x and the gradient there to the face of weight·h."""
    if h.ignores().all():
        return lambda _, gradient: Face(gradient)
    weighted = weight * steps

    def face_at(x: Vector, gradient: Vector) -> Face:
        landing = h.prox(x - steps * gradient, weighted)
        return Face.of(h, landing, (x - landing) / steps)

    return face_at


class Reached(NamedTuple):
    x: Vector
    gradient: Vector
    residual: Vector


def projected_gradients(
    hessian_times: Callable[[Vector], Vector],
    face_at: Callable[[Vector, Vector], Face],
    x: Vector,
    gradient: Vector,
    secants: Secants,
    rough: Solve,
) -> Iterator[Reached]:
    """From x and its gradient. `rough` inverts the Hessian. They end where rounding hides the descent."""
    face, is_conjugate = face_at(x, gradient), False
    while True:
        if not is_conjugate:
            inverse, direction, last2 = secants.updated(rough, face.is_free, rescales=True), 0 * x, 1.0
        pull = face.residual if face.is_free is None else face.residual * face.is_free
        length2 = float(pull.dot(newton := inverse(pull)))
        direction, last2 = length2 / last2 * direction - newton, length2
        if (found := face.downhill(x, direction)) is None:
            return
        target, move, opening = found
        if not 0 < (bend := float(move.dot(change := hessian_times(move)))) < math.inf:
            return
        secants.add(move, change)

        share = -opening / bend
        is_conjugate = face.limits is None or not np.count_nonzero(target != x + direction)
        if share > 1 and share > (room := face.room(x, move)):
            share, is_conjugate = max(room, 1.0), False
        elif not is_conjugate and tuning.FULL_PROJECTED_STEP < share < 1:
            share = 1.0
        x = target if share == 1 else face.cut_off(x + share * move) if share > 1 else x + share * move
        gradient = gradient + share * change
        last, face = face, face_at(x, gradient)
        is_conjugate &= length2 > 0 and face.has_entries_of(last)
        yield Reached(x, gradient, face.residual)

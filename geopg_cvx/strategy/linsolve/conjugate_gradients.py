"""Conjugate gradients on the Newton system of a prox step, from products with H and with the prox's Jacobian.

They solve (H + (J⁻¹ − I)/t)·d = b, preconditioned by J. Each direction is J·w for a known w, so J is never
inverted or formed, and any Jacobian will do. Off the manifold, where J vanishes, it counts as `STIFF`.
The quadratic falls in every iteration.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...engine.protocols import Vector
from ...model.hessian.forms import Jacobian
from ...tuning.linear_algebra import STIFF
from .system import Solve


class Approximation(NamedTuple):
    direction: Vector
    image: Vector  # H·direction
    residual: float


def conjugate_gradients(
    hessian_times: Callable[[Vector], Vector],
    jacobian: Jacobian,
    t: float,
    b: Vector,
    inverse: Solve | None = None,
) -> Iterator[Approximation]:
    """One product with H for each. They end where rounding shows no more curvature.

    If all entries are free and J = I, a rough `inverse` of H may precondition them instead.
    """
    is_free = np.zeros(len(b))
    is_free[jacobian.free()] = 1.0
    is_plain = jacobian.is_diagonal() and jacobian.is_projection()

    def preconditioned(r: Vector) -> Vector:
        return inverse(r) if inverse else r if is_plain else jacobian @ r + STIFF * r

    direction = image = np.zeros(len(b))
    w = residual = b * is_free
    p = preconditioned(residual)
    length2 = float(residual @ p)
    while True:
        product = hessian_times(p)
        bent = (product if is_plain else product + (w - p) / t) * is_free
        if not 0 < (curvature := float(p @ bent)) < math.inf or length2 <= 0:
            return
        share = length2 / curvature
        direction, image, residual = direction + share * p, image + share * product, residual - share * bent
        z, last2 = preconditioned(residual), length2
        length2 = float(residual @ z)
        reported = float(residual @ residual) if inverse else max(length2, 0.0)
        yield Approximation(direction, image, math.sqrt(reported))
        p = z + length2 / last2 * p
        w = p if is_plain else residual + length2 / last2 * w

"""Exponential and power cones. They are not self-dual, so a secant update stands in for the scaling point.

The barrier's gradient takes the slack s to its *shadow* in the dual cone, and that of its conjugate takes the
dual d = −y to a shadow in the cone. The compliance maps d to s, and the one shadow to the other.

Dahl, Andersen: A primal-dual interior-point algorithm for nonsymmetric exponential-cone optimization.
Math. Program., 2022.
"""

from collections.abc import Callable

import numpy as np

from ...engine.protocols import Vector
from ...model.lifting import Hypograph
from ...tuning import interior_path as tuning
from .barrier import Barrier

DEGREE = 3  # of each cone's barrier
INSIDE = np.array([2.0, 4.0, -1.0])  # both cones hold the unit ball around it
COMPLEX_STEP = 1e-50  # differentiates without a difference, and so without rounding


def _dot(a: Vector, b: Vector) -> Vector:
    return np.einsum("ki,ki->k", a, b)[:, None]


def _times(matrices: Vector, v: Vector) -> Vector:
    return np.einsum("kij,kj->ki", matrices, v)


def _normal(roots: Vector, v: Vector) -> Vector:
    return _times(roots.mT, _times(roots, v))


class HypographBarrier(Barrier):
    """−Σ log(height ∓ s₂) − Σ floorsᵢ·log sᵢ."""

    _ds: Vector
    _dd: Vector

    def __init__(self, rows: Vector, cones: Hypograph) -> None:
        self.rows, self._cones, self.degree = rows, cones, DEGREE * len(rows)

    def _derivatives(self, s: Vector) -> tuple[Vector, Vector]:
        """The shadow, and B such that the Hessian is BᵀB. Forming that would square its condition."""
        (height, slopes, bending, floors), sides = self._cones.surface(s), np.array(self._cones.sides)
        root, pulls = np.zeros((len(s), len(sides) + 3, 3), s.dtype), 1 / (height[:, None] - sides * s[:, 2:])
        root[:, 3:, :2], root[:, 3:, 2] = pulls[:, :, None] * slopes[:, None], -pulls * sides
        root[:, [0, 1], [0, 1]] = np.sqrt(floors) / s[:, :2]
        root[:, 2, :2] = np.sqrt(bending * pulls.sum(axis=1))[:, None] * [1, -1] / s[:, :2]
        shadow = root[:, 3:].sum(axis=1)
        shadow[:, :2] += floors / s[:, :2]
        return shadow, root

    def start(self, z: Vector, compliance: Vector, mu: float) -> None:
        lift = np.linalg.norm(z, axis=1) + np.sqrt(mu * compliance.max(axis=1))
        self._s = z + lift[:, None] * INSIDE
        self.y = -mu * self._derivatives(self._s)[0]

    def point(self) -> Vector:
        return self._s

    def gap(self) -> float:
        return -float(np.vdot(self._s, self.y))

    def compliance(self) -> Vector:
        s, d, self._shadow = self._s, -self.y, self._cones.shadow(-self.y)
        (dual_shadow, root), mu = self._derivatives(s), _dot(s, d) / DEGREE
        self._inverse_root = np.linalg.inv(np.linalg.qr(root, mode="r")).mT
        off, dual_off = s - mu * self._shadow, d - mu * dual_shadow
        axis, bend = np.cross(d, dual_off), _dot(off, dual_off)
        lengths2 = DEGREE * mu, bend, mu * _dot(*[_times(root, axis)] * 2)
        secant = np.stack([each / np.sqrt(size) for each, size in zip((s, off, axis), lengths2)], axis=1)
        is_central = ~(bend > tuning.CENTRAL * mu)[:, None]
        self._root = np.where(is_central, self._inverse_root / np.sqrt(mu)[:, None], secant)
        if not np.isfinite(self._root).all():
            raise np.linalg.LinAlgError("Rounding has put a point on its cone's surface.")
        return self._root.mT @ self._root

    def shift(self, mu: float, trust: float) -> Vector:
        self._centring = mu * self._shadow - self._s
        if mu:
            _, root = self._derivatives(self._s + COMPLEX_STEP * 1j * self._ds)
            third = _normal(root, _normal(self._inverse_root, self._dd)).imag / COMPLEX_STEP
            self._centring += trust / 2 * _normal(self._root, third)
        return self._centring

    def aim(self, dy: Vector) -> float:
        self._dd, self._ds = -dy, self._centring + _normal(self._root, dy)
        cones, s, d = self._cones, self._s, -self.y

        def is_inside(shares: Vector) -> Vector:
            shares = shares[:, None, None]
            margins = cones.margin(s + shares * self._ds), cones.dual_margin(d + shares * self._dd)
            return np.minimum(*margins).min(axis=1) > 0

        return 1 / (tuning.HYPOGRAPH_BOUNDARY * _last_inside(is_inside))

    def advance(self, share: float) -> None:
        self._s, self.y = self._s + share * self._ds, self.y - share * self._dd


def _last_inside(is_inside: Callable[[Vector], Vector]) -> float:
    """Of the shares from 0 to 2, by ever finer grids."""
    low, width = 0.0, 2.0
    for _ in range(tuning.MOST_GRIDS):
        width /= tuning.GRID
        low += width * int(np.cumprod(is_inside(low + width * np.arange(1, tuning.GRID))).sum())
        if width <= (1 - tuning.HYPOGRAPH_BOUNDARY) * low:
            return low
    raise np.linalg.LinAlgError("No step stays inside the cones.")

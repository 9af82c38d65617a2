"""y·exp(x/y) ≤ z, stored as (y, z, x): then x stays under y·log(z/y).

Friberg: Projection onto the exponential cone: a univariate root-finding problem. Optim. Methods Softw., 2023.
"""

from collections.abc import Hashable, Sequence

import cvxpy as cp
import numpy as np
from scipy.special import xlogy

from ...engine.protocols import Vector
from ...model.lifting import Surface
from ...model.maps import affine
from ..constraint_rules import OnTriples, constrains
from ..registry import Reader, enrol
from ..smooth.losses import Exponential
from .domain import NegativeEntropy
from .epigraph import Epigraphs
from .hypograph import Foot, HypographCones, is_positive_constant, rising_root, unit

enrol("exponential cone", "set", "cp.ExpCone(x[:2], x[2:4], x[4:])", "cp.ExpCone(x[:3], np.ones(3), x[3:])")

STEEPEST = 1e20  # of the rays' ratios x/y: beyond it, they equal an edge of the cone to the last bit
SHADOW_STEPS = 6  # of Newton's method, which has all digits by then


class ExponentialCones(HypographCones):
    name, sides = "exponential cone", (1.0,)

    def __init__(self, count: int) -> None:
        self.size = 3 * count

    def surface(self, u: Vector) -> Surface:
        y, z, _ = u.T
        rate = np.log(z / y)
        return Surface(y * rate, np.column_stack([rate - 1, y / z]), y, np.ones((len(u), 2)))

    def margin(self, u: Vector) -> Vector:
        y, z, x = np.moveaxis(u, -1, 0)
        return np.where(y > 0, y * np.log(z / y) - x, np.nan)

    def dual_margin(self, d: Vector) -> Vector:
        return self.margin(np.stack([-d[..., 2], np.e * d[..., 1], -d[..., 0]], axis=-1))

    def shadow(self, d: Vector) -> Vector:
        pull = -d[:, 2]
        room = self.dual_margin(d) / pull
        w = room / 2
        for _ in range(SHADOW_STEPS):
            w -= (w + np.log1p(w) - room) / (1 + 1 / (1 + w))
        y, z = 1 / (pull * w), (1 + 1 / w) / d[:, 1]
        return np.column_stack([y, z, y * np.log(z / y) - 1 / pull])

    def _is_on_edge(self, v: Vector) -> tuple[Vector, Vector]:
        return (v[:, 0] <= 0) & (v[:, 2] <= 0), (v > 0) != [False, False, True]

    def _on_surface(self, v: Vector, chosen: Vector) -> Foot:
        y, z, x = v.T

        def side(rho: Vector) -> tuple[Vector, Vector]:
            """Of v, from the plane of the ray with x/y = ρ and its normal. Scaled, so as not to overflow."""
            small, is_steep = np.exp(-np.abs(rho)), rho > 0
            up, down = np.where(is_steep, 1.0, small**2), np.where(is_steep, small**2, 1.0)
            along, out, both = (rho - 1) * x + y, x - rho * y, rho * (rho - 1) + 1
            tails = np.where(is_steep, 2 * out * down, 2 * along * up)
            slope = x * up + y * down + tails + (np.where(is_steep, both, -both) - 2 * rho + 1) * z * small
            return along * up - out * down - both * z * small, slope

        ends = np.where(x > 0, 1 - y / x, -STEEPEST), np.where(y > 0, x / y, STEEPEST)
        rho = rising_root(side, *np.clip(ends, -STEEPEST, STEEPEST))
        rise, fall = np.exp(np.minimum(rho, 0)), np.exp(-np.maximum(rho, 0))
        ray, normal = (
            np.column_stack([fall, rise, rho * fall]),
            np.column_stack([(1 - rho) * rise, -fall, rise]),
        )
        bending = np.exp(rho) * (np.linalg.norm(ray, axis=1) / np.linalg.norm(normal, axis=1)) ** 3
        ray, normal = unit(ray), unit(normal)
        length, distance = (np.maximum((v * each).sum(axis=1), 0.0) for each in (ray, normal))
        return Foot(length[:, None] * ray, ray, normal, length / (length + distance * bending))

    @property
    def stack_key(self) -> Hashable:
        return ExponentialCones

    @classmethod
    def stack(cls, parts: Sequence["ExponentialCones"]) -> "ExponentialCones":
        return cls(sum(part.size for part in parts) // 3)


@constrains(cp.ExpCone)
class ExponentialRule(OnTriples):
    """With a constant y or z it is the epigraph of a curve. That entry's dual is the least that fits."""

    def read(self, reader: Reader) -> None:
        x, y, z = map(reader.affine, self.expressions)
        if is_positive_constant(y):
            pairs = affine.interleave([x.times(1 / y.offset), z.times(1 / y.offset)])
            reader.require(Epigraphs(Exponential(), x.size), pairs, lambda n: _without_y(n, y.offset))
        elif is_positive_constant(z):
            pairs = affine.interleave([y.times(1 / z.offset), x.times(-1 / z.offset)])
            reader.require(Epigraphs(NegativeEntropy(), x.size), pairs, lambda n: _without_z(n, z.offset))
        else:
            cones = ExponentialCones(x.size)
            reader.require(
                cones, affine.interleave([y, z, x]), lambda n: -np.roll(n.reshape(-1, 3), 1, 1).ravel()
            )


def _without_y(normals: Vector, y: Vector) -> Vector:
    pull, of_z = np.maximum(normals[::2], 0.0) / y, np.maximum(-normals[1::2], 0.0) / y
    of_y = np.where(of_z > 0, xlogy(pull, pull / of_z) - pull, 0.0)
    return np.column_stack([-pull, of_y, of_z]).ravel()


def _without_z(normals: Vector, z: Vector) -> Vector:
    of_y, pull = -normals[::2] / z, np.maximum(-normals[1::2], 0.0) / z
    of_z = np.where(pull > 0, pull * np.exp(-1 - of_y / pull), 0.0)
    return np.column_stack([-pull, of_y, of_z]).ravel()

"""x^α·y^(1−α) ≥ |z|, and longer products as trees of these.

Hien: Differential properties of Euclidean projection onto power cone. Math. Methods Oper. Res., 2015.
"""

from collections.abc import Hashable, Sequence
from functools import partial

import cvxpy as cp
import numpy as np
from scipy.special import expit

from ... import compat
from ...engine.protocols import Vector
from ...model.lifting import Surface
from ...model.maps import affine
from ...model.maps.affine import Affine
from ..constraint_rules import ConstraintRule, OnTriples, constrains
from ..registry import Node, Reader, enrol
from .abs_power import AbsPower
from .epigraph import Epigraphs
from .hypograph import Foot, HypographCones, is_positive_constant, rising_root, unit

enrol(
    "power cone",
    "set",
    "cp.PowCone3D(x[:2], x[2:4], x[4:], 0.3)",
    "cp.PowConeND(x[:3], x[3], np.array([0.2, 0.3, 0.5]))",
)

LOPSIDED = 230.0  # the log of a ratio of 1e100: the smaller part is nothing, and its square is still a float


class PowerCones(HypographCones):
    name = "power cone"
    sides: tuple[float, ...] = (1.0, -1.0)

    def __init__(self, alpha: Vector) -> None:
        self.exponents, self.size = np.column_stack([alpha, 1 - alpha]), 3 * len(alpha)

    def _height(self, u: Vector) -> Vector:
        return (u[..., :2] ** self.exponents).prod(axis=-1)

    def surface(self, u: Vector) -> Surface:
        height, exponents = self._height(u), self.exponents
        slopes = exponents * height[:, None] / u[:, :2]
        return Surface(height, slopes, exponents.prod(axis=1) * height, 1 - exponents)

    def margin(self, u: Vector) -> Vector:
        return self._height(u) - np.abs(u[..., 2])

    def dual_margin(self, d: Vector) -> Vector:
        return self._height(d[..., :2] / self.exponents) - np.abs(d[..., 2])

    def shadow(self, d: Vector) -> Vector:
        exponents, odds = self.exponents, (1 - self.exponents) / self.exponents
        share = (d[:, 2] / self._height(d[:, :2] / exponents)) ** 2

        def excess(log_w: Vector) -> tuple[Vector, Vector]:
            """w is half of 1 − z²/height²."""
            grown = odds * (w := np.exp(log_w))[:, None]
            growth = np.expm1(2 * (exponents * np.log1p(grown)).sum(axis=1))
            used = 2 * w + share * growth
            slope = 2 * w + 2 * share * (1 + growth) * (exponents * grown / (1 + grown)).sum(axis=1)
            return np.log(used / (1 - share)), slope / used

        most = np.log((1 - share) / 2)
        pull = np.exp(-rising_root(excess, most - LOPSIDED, most))
        bases = (pull[:, None] * exponents + 1 - exponents) / d[:, :2]
        return np.column_stack([bases, -d[:, 2] * self._height(bases) ** 2 / pull])

    def _is_on_edge(self, v: Vector) -> tuple[Vector, Vector]:
        return np.abs(v[:, 2]) <= np.exp(-LOPSIDED) * np.abs(v).max(axis=1), (v > 0) & [True, True, False]

    def _on_surface(self, v: Vector, chosen: Vector) -> Foot:
        exponents, start, size = self.exponents[chosen], v[:, :2], np.abs(v[:, 2])

        def foot(logit: Vector) -> tuple[Vector, ...]:
            """|z| is split into what stays and what is cut. Each base then solves a quadratic equation."""
            stays, cut = size * expit(logit), size * expit(-logit)
            product = exponents * (stays * cut)[:, None]
            larger = (np.abs(start) + np.sqrt(start**2 + 4 * product)) / 2
            pair = larger, product / larger
            return stays, cut, np.where(start > 0, *pair), np.where(start > 0, *pair[::-1])

        def excess(logit: Vector) -> tuple[Vector, Vector]:
            stays, cut, bases, pushes = foot(logit)
            slope = cut - (cut - stays) * (exponents * pushes / (bases + pushes)).sum(axis=1)
            return (exponents * np.log(stays[:, None] / bases)).sum(axis=1), slope / size

        widest = np.full(len(v), LOPSIDED)
        stays, cut, bases, pushes = foot(rising_root(excess, -widest, widest))
        point = np.column_stack([bases, np.copysign(stays, v[:, 2])])
        ray, normal = unit(point), unit(np.column_stack([-pushes, np.copysign(cut, v[:, 2])]))
        turn = (np.cross(ray, normal)[:, :2] / bases) @ [1, -1]
        return Foot(point, ray, normal, 1 / (1 + exponents.prod(axis=1) * (stays * turn) * (cut * turn)))

    @property
    def stack_key(self) -> Hashable:
        return PowerCones

    @classmethod
    def stack(cls, parts: Sequence["PowerCones"]) -> "PowerCones":
        return cls(np.concatenate([part.exponents[:, 0] for part in parts]))


def _exponents(alpha: Affine) -> Vector:
    if not ((alpha.offset > 0) & (alpha.offset < 1)).all():
        raise ValueError("The exponents of a power cone must lie strictly between 0 and 1.")
    return alpha.offset


class _WithExponents(ConstraintRule):
    @property
    def expressions(self) -> list[Node]:
        return [*self.constraint.args, self.constraint.alpha]


@constrains(*compat.POWER_CONE)
class PowerRule(_WithExponents, OnTriples):
    """With a constant base it is the epigraph of a power. That entry's dual is the least that fits."""

    def read(self, reader: Reader) -> None:
        *bases, z, alpha = map(reader.affine, self.expressions)
        cones = PowerCones(_exponents(alpha))
        for free, fixed in (0, 1), (1, 0):
            if is_positive_constant(base := bases[fixed]) and np.ptp(alpha.offset) == 0:
                exponent = float(cones.exponents[0, free])
                pairs = affine.interleave([each.times(1 / base.offset) for each in (z, bases[free])])
                dual = partial(_without_base, exponent, base.offset, [free, fixed, 2])
                reader.require(Epigraphs(AbsPower(1 / exponent), z.size), pairs, dual)
                return
        reader.require(cones, affine.interleave([*bases, z]), np.negative)


def _without_base(exponent: float, base: Vector, order: list[int], normals: Vector) -> Vector:
    of_z, of_free = -normals[::2], np.maximum(-normals[1::2], 0.0)
    ratio = np.where(of_free > 0, np.abs(of_z) * exponent / of_free, 0.0)
    of_fixed = (1 - exponent) * np.abs(of_z) * ratio ** (exponent / (1 - exponent))
    return (np.column_stack([of_free, of_fixed, of_z])[:, order] / base[:, None]).ravel()


@constrains(cp.PowConeND)
class ProductRule(_WithExponents):
    """Nodes 0 to n − 1 are the bases. Cone j joins nodes 2j and 2j + 1 into node n + j, and z is the last."""

    def read(self, reader: Reader) -> None:
        bases, top, alpha = map(reader.affine, self.expressions)
        places = np.arange(bases.size).reshape(self.constraint.args[0].shape, order="F")
        places = np.moveaxis(places, self.constraint.axis, 0).reshape(-1, top.size)
        (count, width), weights = places.shape, list(_exponents(alpha)[places])
        for cone in range(count - 1):
            weights.append(weights[2 * cone] + weights[2 * cone + 1])
        inner = [reader.new_variables((count - 2) * width)] if count > 2 else []
        nodes = affine.stack([bases, *inner, top])
        numbers = np.vstack([places, np.arange(bases.size, nodes.size).reshape(-1, width)])
        rows = np.stack([numbers[:-1:2], numbers[1::2], numbers[count:]], axis=-1).ravel()
        cones = PowerCones((np.array(weights[:-1:2]) / weights[count:]).ravel())
        shown = np.r_[: bases.size, -width:0]
        reader.require(cones, nodes.take(rows), lambda normals: -np.bincount(rows, normals)[shown])

    def shape_dual(self, dual: Vector) -> list[Vector]:
        bases, top = self.constraint.args
        of_bases, of_top, _ = np.split(dual, [bases.size, bases.size + top.size])
        return [of_bases.reshape(bases.shape, order="F"), of_top]

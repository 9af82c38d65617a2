"""What the exponential and the power cone share: u₂ stays under a concave, homogeneous height(u₀, u₁).

Arrays have a line for each cone. A point outside a cone and its polar is a point on a ray of the surface,
plus a normal there. One scalar search finds that ray.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...engine.protocols import EPS, Vector
from ...model.functions import DUST, Prox, ProxPoint, Steps
from ...model.hessian.forms import DiagonalPlusLowRank, GroupedRankOne
from ...model.lifting import Lifting, Surface
from ...model.maps.affine import Affine
from ...tuning.machine import CALL_COST, SEARCH_CALLS, SEARCH_ENTRY_COST
from ..rules.radial import group_means

MAX_SEARCH = 200  # steps; halving alone closes any bracket in under 70


class Foot(NamedTuple):
    """The projection, whose Jacobian is 1 along the ray, 0 along the normal, and `across` on the rest."""

    point: Vector
    ray: Vector  # these two have unit length, or are zero where `across` says all
    normal: Vector
    across: Vector


class _Projected(ProxPoint):
    def __init__(self, atom: Prox, v: Vector, t: Steps, foot: Foot) -> None:
        super().__init__(atom, v, t, foot.point.ravel() + 0.0)
        self._foot = foot

    def jacobian(self) -> DiagonalPlusLowRank:
        (_, ray, normal, across), labels = self._foot, self.atom.groups()
        middle = across[:, 0] * ray.any(axis=1)
        layers = (
            GroupedRankOne(ray.ravel(), labels, (1 - middle) * ray.any(axis=1)),
            GroupedRankOne(normal.ravel(), labels, -middle),
        )
        return DiagonalPlusLowRank(across.ravel(), layers)


class HypographCones(Prox):
    """It implements `lifting.Hypograph`."""

    sides: tuple[float, ...]

    @abstractmethod
    def surface(self, u: Vector) -> Surface: ...

    @abstractmethod
    def margin(self, u: Vector) -> Vector: ...

    @abstractmethod
    def dual_margin(self, d: Vector) -> Vector: ...

    @abstractmethod
    def shadow(self, d: Vector) -> Vector: ...

    @abstractmethod
    def _is_on_edge(self, v: Vector) -> tuple[Vector, Vector]:
        """Marks the points that are projected by setting entries to zero, and the entries that stay."""

    @abstractmethod
    def _on_surface(self, v: Vector, chosen: Vector) -> Foot:
        """For the chosen cones, and points of about unit length. `across` is one number for each."""

    def value(self, x: Vector) -> float:
        return 0.0

    def evaluate(self, v: Vector, t: Steps, near: ProxPoint | None = None) -> ProxPoint:
        u = v.reshape(-1, 3)
        is_inside, is_polar = self.margin(u) >= 0, self.dual_margin(-u) >= 0
        is_on_edge, stays = self._is_on_edge(u)
        across = np.where(is_inside[:, None], 1.0, stays * ~is_polar[:, None])
        point, ray, normal = u * across, np.zeros(u.shape), np.zeros(u.shape)
        if (rest := ~(is_inside | is_polar | is_on_edge) & np.isfinite(u).all(axis=1)).any():
            size = np.abs(u[rest]).max(axis=1, keepdims=True)
            foot = self._on_surface(u[rest] / size, rest)
            point[rest], ray[rest], normal[rest] = foot.point * size, foot.ray, foot.normal
            across[rest] = np.nan_to_num(foot.across)[:, None]
        return _Projected(self, v, t, Foot(point, ray, normal, across))

    def prox(self, v: Vector, t: Steps) -> Vector:
        return self.evaluate(v, t).x

    def jacobian(self, v: Vector, t: Steps, x: Vector) -> DiagonalPlusLowRank:
        found = self.evaluate(v, t)
        assert isinstance(found, _Projected)
        return found.jacobian()

    def groups(self) -> Vector:
        return np.arange(self.size) // 3

    def even_out(self, steps: Vector) -> Vector:
        """A power cone could take uneven ones, but its stiffest entry would lose the digits of its dual."""
        return group_means(steps, self.groups())

    def domain(self) -> Prox:
        return self

    def recession(self, direction: Vector) -> float:
        """Entry by entry: the surface is so flat in places that a small distance proves nothing."""
        u = direction.reshape(-1, 3) * [1 + DUST, 1 + DUST, 1.0]
        is_on_edge, stays = self._is_on_edge(u)
        is_inside = (self.margin(u) >= 0) | (is_on_edge & (u * stays == u).all(axis=1))
        return 0.0 if is_inside.all() else math.inf

    def lift(self, z: Affine, lifting: Lifting) -> None:
        lifting.in_hypographs(z, self)

    @property
    def may_not_attain(self) -> bool:
        return True

    @property
    def cost(self) -> float:
        return SEARCH_ENTRY_COST * self.size + SEARCH_CALLS * CALL_COST


def is_positive_constant(argument: Affine) -> bool:
    return argument.is_constant and bool((argument.offset > 0).all())


def unit(vectors: Vector) -> Vector:
    scaled = vectors / np.abs(vectors).max(axis=1, keepdims=True)
    return scaled / np.linalg.norm(scaled, axis=1, keepdims=True)


def rising_root(function: Callable[[Vector], tuple[Vector, Vector]], low: Vector, high: Vector) -> Vector:
    """Where each entry changes from negative to positive, by Newton's method inside a bracket.

    The function gives values and slopes. Brackets are halved in asinh, since they may span many magnitudes.
    """
    z, last_move = np.clip(0.0, low, high), np.full(len(low), math.inf)
    for _ in range(MAX_SEARCH):
        value, slope = function(z)
        low, high = np.where(value <= 0, z, low), np.where(value >= 0, z, high)
        move, precision = np.abs(step := value / slope), 8 * EPS * (1 + np.abs(z))
        if (is_done := ((move <= precision) & (slope > 0)) | (high - low <= precision)).all():
            break
        newton = np.clip(z - step, low, high)
        is_good = (slope > 0) & (move <= last_move / 2) & (newton != z)
        middle = np.sinh((np.arcsinh(low) + np.arcsinh(high)) / 2)
        middle = np.where((low < middle) & (middle < high), middle, (low + high) / 2)
        following = np.where(is_done, z, np.where(is_good, newton, middle))
        z, last_move = following, np.abs(following - z)
    return z

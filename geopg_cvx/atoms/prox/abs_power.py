"""The curve |z|^p."""

import math
from dataclasses import dataclass

import numpy as np

from ...engine.protocols import EPS, Vector
from ...model.functions import Steps
from .epigraph import Invertible


@dataclass(frozen=True)
class AbsPower(Invertible):
    """|z|^p for p > 1."""

    p: float
    is_nonnegative = True

    def __post_init__(self) -> None:
        self.__dict__.update(name=f"power {self.p:g}", is_smooth=self.p >= 2)

    def value(self, z: Vector) -> Vector:
        return np.abs(z) ** self.p

    def slope(self, z: Vector) -> Vector:
        return self.p * np.sign(z) * np.abs(z) ** (self.p - 1)

    def curvature(self, z: Vector) -> Vector:
        return self.p * (self.p - 1) * np.abs(z) ** (self.p - 2)

    def prox(self, v: Vector, t: Steps) -> Vector:
        """With u = |z| or its power p − 1, it is a·u + b·u^q = |v| with q ≥ 1: Newton falls to the root."""
        size, pull = np.abs(v), t * self.p
        a, b, q = (1.0, pull, self.p - 1) if self.p >= 2 else (pull, 1.0, 1 / (self.p - 1))
        u = np.minimum(size / a, size ** (1 / q) / b ** (1 / q))
        while True:
            bent = b * u ** (q - 1)
            lower = u - (u * (a + bent) - size) / (a + q * bent)
            if not (lower < u * (1 - 4 * EPS)).any():
                return np.sign(v) * (u if self.p >= 2 else u**q)
            u = np.fmin(u, np.maximum(lower, u / 2))

    def sublevel(self, level: Vector) -> tuple[Vector, Vector]:
        radius = np.where(level < 0, math.nan, level ** (1 / self.p))
        return -radius, radius

"""Three classical methods to compare GeoPG with. No solve uses them.

They share GeoPG's step, its backtracking rule and its cached products, so only the choice of the point
to step from differs: y = x⁺ + momentum·(x⁺ − previous x⁺).
"""

import math
from collections.abc import Callable, Iterator
from itertools import count
from typing import Protocol

import numpy as np

from .geopg import GROW, REFRESH, Variant, backtrack
from .protocols import Point, Proximable, Smooth, Vector
from .step import Step, Trial, try_step


class Momentum(Protocol):
    def weight(self, t: float) -> float:
        """The momentum for a step of length t."""

    def observe(self, step: Step, velocity: Vector) -> None:
        """Hear of the accepted step, which moved x⁺ by `velocity`."""


class Constant:
    """Nesterov's weight for a strongly convex f. It is only as good as α."""

    def __init__(self, alpha: float) -> None:
        self.alpha = alpha

    def weight(self, t: float) -> float:
        root = math.sqrt(self.alpha * t)
        return (1 - root) / (1 + root)

    def observe(self, step: Step, velocity: Vector) -> None:
        pass


class Restarted:
    """FISTA's growing weight, which needs no α. It drops to zero when the motion points uphill."""

    def __init__(self) -> None:
        self._theta, self._weight = 1.0, 0.0

    def weight(self, t: float) -> float:
        return self._weight

    def observe(self, step: Step, velocity: Vector) -> None:
        theta = 1.0 if step.mapping @ velocity > 0 else self._theta
        self._theta = (1 + math.sqrt(1 + 4 * theta**2)) / 2
        self._weight = (theta - 1) / self._theta


def proximal_gradient(f: Smooth, h: Proximable, start: Point, variant: Variant) -> Iterator[Step]:
    return _steps(f, h, start, variant, None)


def accelerated(f: Smooth, h: Proximable, start: Point, variant: Variant) -> Iterator[Step]:
    """APG, and with backtracking APG-B: the method that the paper compares with."""
    return _steps(f, h, start, variant, Constant(variant.alpha))


def restarted_fista(f: Smooth, h: Proximable, start: Point, variant: Variant) -> Iterator[Step]:
    return _steps(f, h, start, variant, Restarted())


def _steps(
    f: Smooth, h: Proximable, point: Point, variant: Variant, momentum: Momentum | None
) -> Iterator[Step]:
    longest = min(variant.max_step, 1 / variant.alpha if variant.alpha else math.inf)
    velocity, velocity_image = np.zeros_like(point.x), np.zeros_like(point.image)
    t, may_grow = variant.step, False
    origins: dict[float, Point] = {}  # by weight, so that a shorter step from one y reuses its gradient

    def trial(t: float) -> Trial:
        weight = momentum.weight(t) if momentum and velocity.any() else 0.0
        if weight not in origins:
            y = f.at(point.x + weight * velocity, point.image + weight * velocity_image)
            origins[weight] = y if f.is_quadratic or math.isfinite(y.value) else point  # stay in the domain
        return try_step(h, origins[weight], t)

    for k in count():
        if k and k % REFRESH == 0:
            point = f.at(point.x)
            velocity_image = f.image(velocity) if momentum else velocity_image
        if variant.backtrack and may_grow:
            t = min(t * GROW, longest)
        origins = {0.0: point}
        step = backtrack(f, h, trial, t, variant.backtrack)
        t, may_grow = step.t, step.t == t and not step.is_negligible
        velocity, velocity_image = step.point.x - point.x, step.point.image - point.image
        point = step.point
        if momentum:
            momentum.observe(step, velocity)
        yield step


BASELINES: dict[str, Callable[[Smooth, Proximable, Point, Variant], Iterator[Step]]] = {
    "APG": accelerated,
    "FISTA-restart": restarted_fista,
    "PG": proximal_gradient,
}

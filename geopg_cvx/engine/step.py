"""One proximal gradient step x → x⁺, and the two comparisons that are made of it.

Near the optimum, differences of F are rounding noise. Both comparisons then turn to gradients.
"""

import math
from typing import NamedTuple

from .protocols import EPS, Point, Proximable, Smooth, Vector

NOISE = 1e-9  # a difference of values below this share of the values has too few digits to go by


class Trial(NamedTuple):
    """x⁺ = prox(v) with v = x − t∇f(x), before f is evaluated there."""

    origin: Point
    t: float
    v: Vector
    x_plus: Vector
    move: Vector  # x⁺ − x, which is −t·G_t(x)


def try_step(h: Proximable, origin: Point, t: float) -> Trial:
    v = origin.x - t * origin.gradient
    x_plus = h.prox(v, t)
    return Trial(origin, t, v, x_plus, x_plus - origin.x)


class Step:
    """A trial carried out, at the price of one product: `point` is f at x⁺."""

    def __init__(self, f: Smooth, h: Proximable, trial: Trial) -> None:
        self.f, self.h, self.trial, self.t = f, h, trial, trial.t
        self.length2 = float(trial.move @ trial.move)
        self.move_image = f.image(trial.move)
        self.point = f.at(trial.x_plus, trial.origin.image + self.move_image)
        self.subgradient = (trial.v - trial.x_plus) / trial.t  # an element of ∂h(x⁺)
        # Whether the move is within the rounding of x.
        self.is_negligible = self.length2 <= (4 * EPS) ** 2 * float(trial.x_plus @ trial.x_plus)
        self._objective: float | None = None

    @property
    def mapping(self) -> Vector:
        """The gradient mapping G_t(x)."""
        return self.trial.move / -self.t

    @property
    def objective(self) -> float:
        if self._objective is None:
            self._objective = self.point.value + self.h.value(self.point.x)
        return self._objective

    def curvature(self) -> float:
        """The c with f(x⁺) = f(x) + ⟨∇f(x), x⁺ − x⟩ + (c/2)‖x⁺ − x‖², so α ≤ c ≤ β."""
        origin, move = self.trial.origin, self.trial.move
        if self.length2 == 0:
            return 0.0
        if self.f.is_quadratic:
            bent = origin.hessian_times(move, self.move_image)
            if bent is not None:
                return float(bent @ move) / self.length2
        if not math.isfinite(self.point.value):
            return math.inf
        linear = float(origin.gradient @ move)
        if self.length2 / self.t > NOISE * (abs(origin.value) + abs(linear)):
            excess = self.point.value - origin.value - linear
            if 0 <= 2 * excess * self.t <= self.length2:
                return 2 * excess / self.length2
        # Values may hide cancellation, so gradients get a say before a step is turned down.
        # Their estimate is exact for a quadratic, and convexity keeps it within a factor of two.
        secant = float((self.point.gradient - origin.gradient) @ move) / self.length2
        by_values = 2 * (self.point.value - origin.value - linear) / self.length2
        trusted = self.length2 / self.t > NOISE * abs(origin.value) and 0 <= by_values <= 2 * secant
        return by_values if trusted else secant

    def descends(self) -> bool:
        """The paper's backtracking test."""
        return self.curvature() * self.t <= 1 + 1e-12 or self.is_negligible


def decrease(old: Step, new: Step) -> float:
    """F(old x⁺) − F(new x⁺), or a close lower bound where values cannot resolve it."""
    back = old.point.x - new.point.x
    # The trapezoid rule for f; for h, the subgradients at both ends bracket the change.
    smooth = float((old.point.gradient + new.point.gradient) @ back) / 2
    at_least = smooth + float(new.subgradient @ back)
    if new.f.is_quadratic and float((old.subgradient - new.subgradient) @ back) <= 1e-3 * at_least:
        return at_least
    by_values = old.objective - new.objective
    size = abs(new.point.value) + abs(new.objective) + abs(float(new.subgradient @ new.point.x))
    return by_values if abs(by_values) > NOISE * size else at_least

"""The choice of x_k on the line from x⁺ to the centre c: Algorithms 1 and 2 of the paper.

Along z(s) = x⁺ + s·(c − x⁺), the function φ(s) = ⟨z − z⁺, c − x⁺⟩ increases, and x_k is its root.
The root can lie near 1e-8, so every tolerance here is relative.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from .protocols import EPS, Vector
from .step import Step, Trial, try_step

MAX_EVALUATIONS = 60


class Line(NamedTuple):
    """φ and its slope. Images are affine in s, so for a quadratic f they cost no product."""

    last: Step  # which ended at x⁺
    direction: Vector
    image: Vector
    t: float

    def phi(self, s: float) -> tuple[float, Trial | None]:
        """φ(s) and the step from z(s). Outside the domain of f they are +∞ and None."""
        f, point = self.last.f, self.last.point
        if s:
            point = f.at(point.x + s * self.direction, point.image + s * self.image)
            if not f.is_quadratic and not np.isfinite(point.gradient).all():
                return math.inf, None
        trial = try_step(self.last.h, point, self.t)
        return -float(trial.move @ self.direction), trial

    def linearise(self, trial: Trial) -> tuple[float, Vector] | None:
        """A generalised derivative of φ, and J·direction, if f and h can give their derivatives."""
        d = self.direction
        bent = trial.origin.hessian_times(d, self.image)
        jacobian = None if bent is None else self.last.h.jacobian(trial.v, trial.t, trial.x_plus)
        if bent is None or jacobian is None:
            return None
        passed = jacobian @ d
        return float((d - passed) @ d + self.t * (passed @ bent)), passed

    def noise(self) -> float:
        return EPS * float(np.abs(self.last.point.x) @ np.abs(self.direction))


def newton(line: Line, tolerance: float) -> Trial:
    """Algorithm 2: semismooth Newton on [0, ∞), kept inside a bracket of the root."""
    if tolerance > 1e-3 and (foreseen := _foresee(line, tolerance)) is not None:
        return foreseen
    value, trial = line.phi(0.0)
    assert trial is not None
    if value >= 0:
        return trial
    target = max(-tolerance * value, line.noise())
    best, smallest = trial, -value
    s, low, high = 0.0, 0.0, math.inf
    secant = steepest = float(line.direction @ line.direction)
    for count in range(MAX_EVALUATIONS):
        if smallest <= target or high - low <= 8 * EPS * low:
            break
        slope = 0.0 if trial is None else (line.linearise(trial) or (secant,))[0]
        guess = s - value / slope if slope > 0 else -1.0
        if not low < guess < high or (count % 4 == 3 and trial is not best):
            guess = _split(low, high) if high < math.inf else max(4 * low, -value / (steepest or 1.0))
        if not low < guess < high:  # the bracket has run out of floats
            break
        reached, trial = line.phi(guess)
        secant, s, value = (reached - value) / (guess - s), guess, reached
        low, high = (s, high) if value < 0 else (low, s)
        if trial is not None and abs(value) < smallest:
            best, smallest = trial, abs(value)
    return best


def _foresee(line: Line, tolerance: float) -> Trial | None:
    """A rough root for one prox, not two: while the face stays, the last step's Jacobian predicts φ."""
    last = line.last
    if not last.f.is_quadratic or (known := line.linearise(last.trial)) is None:
        return None
    slope, s = known[0], 0.0
    value = opening = line.t * float(known[1] @ (last.point.gradient + last.subgradient))
    for _ in range(3):
        if not (opening < 0 < slope and (s := s - value / slope) > 0):
            break
        value, trial = line.phi(s)
        if trial is None or abs(value) <= -tolerance * opening:
            return trial
        slope = (line.linearise(trial) or (0.0,))[0]
    return None


def _split(low: float, high: float) -> float:
    """Bisect, by orders of magnitude while the bracket spans several."""
    return high / 4 if low == 0 else math.sqrt(low) * math.sqrt(high)


def brent(line: Line, tolerance: float) -> Trial:
    """Algorithm 1: the Brent-Dekker method on [0, 1]."""
    seen: dict[float, tuple[float, Trial | None]] = {}

    def phi(s: float) -> float:
        if s not in seen:
            seen[s] = line.phi(s)
        value = seen[s][0]
        return 0.0 if abs(value) <= tolerance * abs(seen[0.0][0]) else value  # a zero ends the search

    root = 0.0
    if phi(0.0) < 0:
        root = 1.0
        while not math.isfinite(phi(root)):
            root /= 4
        if phi(root) > 0:
            root = brentq(phi, 0.0, root, xtol=1e-300, rtol=1e-14, maxiter=200, disp=False)
            phi(root)
    trial = seen[root][1] or seen[0.0][1]
    assert trial is not None
    return trial


ROOT_FINDERS: dict[str, Callable[[Line, float], Trial]] = {"newton": newton, "brent": brent}

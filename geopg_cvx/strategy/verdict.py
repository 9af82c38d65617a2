"""The optimality test. It is made on the full, unscaled problem, from a fresh gradient.

A subgradient of F is a sum of forces that cancel at the optimum. Entry by entry, we compare what is
left with the size of the forces. For least squares that is the cosine between a column and the
residual, so neither units nor constants matter.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..engine.protocols import EPS, Vector
from ..model.composite import inside
from ..model.functions import Prox
from ..model.smooth import SumPoint
from ..model.symmetric import Structured
from .quadratic import DAMPING, LEVEL

ROUNDING = 32 * EPS
TOO_FAR = 1e-3  # far out on a ray, rounding noise nears the objective's size and would excuse any residual


class Probe:
    """One proximal gradient step, with a step size for each entry."""

    def __init__(self, point: SumPoint, h: Prox, steps: Vector) -> None:
        self.steps = steps
        v = point.x - steps * point.gradient
        self.x_plus = h.prox(v, steps)
        self.subgradient = (v - self.x_plus) / steps  # of h at x⁺
        self.mapping = (point.x - self.x_plus) / steps
        self.rests = h.rests(self.x_plus)


class Balance:
    """The forces on each entry at a point, and the rounding noise in their sum."""

    def __init__(
        self, point: SumPoint, subgradient: Vector, steps: Vector, rests: Vector, exact_terms: int = 0
    ) -> None:
        """The slopes of the last `exact_terms` terms are taken as given, and so carry no noise."""
        f, x = point.f, point.x
        squares, roots = x * x, 1 / np.sqrt(steps)
        own = np.abs(f.linear) + np.abs(f.ridge * (x - f.centre)) + np.abs(subgradient)
        # Each entry also gets a share of the forces on all moving entries, in scaled units.
        shared = np.where(rests, 0.0, own / roots)
        self.forces = own + (0.03 * math.sqrt(shared @ shared) + 1e-300) * roots
        self.noise = f.ridge * np.abs(f.centre) + math.sqrt(squares @ (1 / steps)) * roots
        self.data_scale = float(f.ridge @ f.centre**2)  # in the objective's units
        for number, term in enumerate(f.terms):
            slope, root, compliance = point.slopes[number], f.term_roots[number], f.term_compliances[number]
            self.forces += root * math.sqrt((slope * compliance) @ slope)
            if number < len(f.terms) - exact_terms:
                stiffness = 1.0
                bend = (
                    None if term.atom.is_quadratic or point.curvatures is None else point.curvatures[number]
                )
                if isinstance(bend, Structured):
                    stiffness = float((bend.diagonal * compliance).max())
                self.noise += root * (
                    stiffness * math.sqrt(f.term_diagonals[number] @ squares + f.term_offsets2[number])
                )
                self.data_scale += f.term_offsets2[number]
        self.noise = ROUNDING * (self.noise + self.forces)

    def excess(self, subgradient: Vector) -> Vector:
        return np.maximum(np.abs(subgradient) - self.noise, 0.0)

    def error(self, subgradient: Vector) -> float:
        return float(np.linalg.norm(self.excess(subgradient) / self.forces))


class Verdict:
    """The test at a point where the probe's subgradient of h is exact: x⁺, or one on its flat face."""

    def __init__(
        self, point: SumPoint, h: Prox, probe: Probe, tol: float, balance: Balance | None = None
    ) -> None:
        self.point, self.h, self.probe, self.tol = point, h, probe, tol
        self.residual = point.gradient + probe.subgradient
        self.balance = balance or Balance(point, probe.subgradient, probe.steps, probe.rests)
        self.error = self.balance.error(self.residual)
        self.parts = [*point.value_parts, h.value(point.x)]
        self.objective = sum(self.parts) + point.f.constant

    @cached_property
    def is_stationary(self) -> bool:
        if self.error > self.tol or not any(self.parts):
            return self.error <= self.tol
        size = np.abs(self.point.x)
        work = float(np.abs(self.residual) @ size)  # on an unbounded ray, it grows with the objective
        noise = float(self.balance.noise @ size)

        def is_sound(data_scale: float) -> bool:
            scale = sum(map(abs, self.parts)) + float(self.balance.forces @ size) + data_scale
            return work <= max(self.tol, 1e-7) * scale and noise <= TOO_FAR * scale

        if is_sound(self.balance.data_scale):
            return True
        # With F* = 0 and no constants in f, only the constraints give x a scale.
        return is_sound(float(inside(self.h, 0 * size) ** 2 @ (1 / self.probe.steps)))

    @property
    def allowed_gap(self) -> float:
        extent2 = float(self.point.f.typical_diagonal @ self.point.x**2)
        return allowed_gap(self.parts, self.objective, self.tol) + 10 * ROUNDING**2 * (
            extent2 + self.balance.data_scale
        )

    def most_gain(self) -> float:
        """What a Newton step on a quadratic would gain if the residual lay in a level valley."""
        f, moving = self.point.f, self.residual != 0
        if not f.is_quadratic or not f.typical_diagonal[moving].all():
            return math.inf
        return float(self.residual[moving] ** 2 @ (1 / f.typical_diagonal[moving])) / (2 * LEVEL * DAMPING)

    def proven_gap(self, alpha: float) -> float | None:
        """‖subgradient‖²/(2α) bounds F − F*; rounding is allowed for."""
        if alpha <= 0:
            return None
        bound = np.abs(self.residual) + self.balance.noise / 8
        return float(bound @ bound) / (2 * alpha) + 4 * EPS * sum(map(abs, self.parts))


def allowed_gap(parts: Sequence[float], objective: float, tol: float) -> float:
    """tol times the objective, which a constant may tighten but never loosen."""
    size = sum(map(abs, parts))
    return max(tol * min(abs(objective), size), 16 * EPS * size)

"""The evidence for smooth + prox. It is gathered on the full, unscaled problem, from a fresh gradient."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ...engine.protocols import EPS
from ...model.composite import Hidden, inside
from ...model.functions import Prox
from ...model.smooth import SumPoint
from ...tuning.accuracy import DECREMENT_MARGIN, HOPELESS_PROOF, LEAST_WORK, PROOF_AIM, TOO_FAR, TYPICAL_NOISE
from .bounds import by_conjugate, by_growth, by_strong_convexity, in_near_null_space
from .forces import ForwardBackward, KKTScale
from .optimality import Evidence, last_digits


class Verdict:
    """At a point where the prox step's subgradient of h is exact: x⁺, or one on the same linear piece."""

    def __init__(
        self,
        point: SumPoint,
        h: Prox,
        prox_step: ForwardBackward,
        hidden: Hidden,
        kkt: KKTScale | None = None,
    ) -> None:
        self.point, self.h, self.prox_step = point, h, prox_step
        self.residual = point.gradient + prox_step.subgradient
        self.kkt = kkt = kkt or KKTScale(point, prox_step.subgradient, prox_step.steps, prox_step.active_set)
        # The analysis has rounded the user's offsets at their level, wherever our origin is.
        self.level_rounding = EPS * math.sqrt(kkt.energy * hidden.extent2)
        is_prox = point.x is prox_step.x_plus  # then h's value is known without a second decomposition
        self.parts = [*point.value_parts, prox_step.prox.value() if is_prox else h.value(point.x)]
        self.evidence = Evidence(
            objective=sum(self.parts) + point.f.constant,
            size=sum(map(abs, self.parts)) + abs(hidden.linear),
            sensitivity=kkt.sensitivity + float(np.sum(prox_step.prox.inner_forces() * np.abs(point.x))),
            extent2=kkt.extent2,
            vanishing=kkt.vanishing + last_digits(hidden.extent2),
            dual=max(kkt.error(self.residual), float(prox_step.is_lost)),
            search_error=prox_step.prox.search_error,
        )

    def is_stationary(self, tol: float) -> bool:
        """Whether the residual is small, and not merely because x has run far out."""
        if self.evidence.dual > tol or not any(self.parts):
            return self.evidence.dual <= tol
        size = np.abs(self.point.x)
        work = float(np.abs(self.residual) @ size)  # on an unbounded ray, it grows with the objective
        noise = float(self.kkt.noise @ size)

        def is_sound(data_scale: float) -> bool:
            scale = sum(map(abs, self.parts)) + float(self.kkt.forces @ size) + data_scale
            return work <= max(tol, LEAST_WORK) * scale and noise <= TOO_FAR * scale

        if is_sound(self.kkt.data_scale):
            return True
        # With F* = 0 and no constants in f, only the constraints give x a scale.
        return is_sound(float(inside(self.h, 0 * size) ** 2 @ (1 / self.prox_step.steps)))

    @cached_property
    def longest_residual(self) -> np.ndarray:
        """Its magnitudes, with what rounding may have hidden."""
        return np.abs(self.residual) + TYPICAL_NOISE * self.kkt.noise

    def bounds(self, alpha: float) -> Iterator[float]:
        """On ⟨r, x − x*⟩, without a Newton step."""
        f = self.point.f
        if not self.residual.any():
            yield 0.0
        yield by_strong_convexity(self.longest_residual, alpha)
        if self.is_nonnegative:
            yield sum(self.parts)
        if f.is_quadratic:
            yield in_near_null_space(self.residual, f.typical_diagonal)
        yield self._by_growth
        yield by_conjugate(self.point, self.h, self.parts[-1])

    def reduction_for_proof(self, alpha: float, tol: float) -> float:
        """Of the residual, for a bound that needs no Newton step. It is 1 if that holds, or has no hope."""
        allowed, least = self.evidence.allowed_gap(tol), math.inf
        for bound in self.bounds(alpha):
            if (least := min(least, bound)) <= allowed:
                return 1.0
        reduction = PROOF_AIM * allowed / least
        return reduction if reduction > HOPELESS_PROOF else 1.0

    def largest_decrement(self, flat: np.ndarray | float = 0.0) -> float:
        """The most that a Newton step could promise, whatever the Hessian holds beside its diagonal.

        A step is damped by a share of that diagonal, or of `flat` for an entry that has no curvature.
        """
        point, f, is_active = self.point, self.point.f, self.prox_step.active_set
        if point.curvatures is None:
            return math.inf
        own = (t.map.column_squares(c.rough_diagonal(), f.size) for t, c in zip(f.terms, point.curvatures))
        held = float((self.residual**2 * is_active) @ self.prox_step.steps) * f.size
        diagonal = sum(own, f.ridge)
        return held + in_near_null_space(self.residual * ~is_active, np.where(diagonal > 0, diagonal, flat))

    @cached_property
    def is_held(self) -> bool:
        """Whether a penalty that stands for a constraint exerts a force."""
        return any(term.atom.is_stiff and y.any() for term, y in zip(self.point.f.terms, self.point.slopes))

    def decrement_margin(self, whole: Evidence) -> float:
        """A high penalty shrinks the Newton decrement, and the forces' energy in proportion."""
        if not self.is_held or whole.is_zero:
            return DECREMENT_MARGIN
        return DECREMENT_MARGIN * max(
            min(abs(whole.objective), whole.size) / (self.kkt.energy or math.inf), 1.0
        )

    @property
    def is_nonnegative(self) -> bool:
        """Whether no term can fall below zero."""
        return self.point.f.is_nonnegative and self.h.growth(self.point.x) is not None

    @cached_property
    def _by_growth(self) -> float:
        return by_growth(self.longest_residual, self.point, self.h, sum(self.parts))

    def proven_gap(self, alpha: float) -> float | None:
        """A bound on the error of the reported objective, rounding included."""
        bound = min(by_strong_convexity(self.longest_residual, alpha), self._by_growth)
        rounding = self.evidence.rounding + self.evidence.search_error + self.level_rounding
        return bound + rounding if bound < math.inf else None

"""The one optimality test. Every route gathers `Evidence` at its point, and asks it.

Each term supplies a point and a subgradient there. With r the sum of the subgradients, pulled back to x,

    F(x) − F*  ≤  slack + ⟨r, x − x*⟩,

where the slack is what the terms' points being off their arguments costs. A route offers bounds on the last
term, the cheapest first. Small residuals are demanded as well, since x and the duals should be as accurate
as the objective.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from ...engine.protocols import EPS
from ...tuning.accuracy import LAST_BITS, NEGLIGIBLE, ROUNDING, SECOND_ORDER, SQUARES, ZERO


def last_digits(extent2: float, sensitivity: float = 0.0) -> float:
    """The objective of a perfect fit whose data is off in its last two bits."""
    return LAST_BITS * sensitivity + LAST_BITS**2 * extent2


@dataclass(frozen=True)
class Evidence:
    objective: float
    size: float  # Σ|terms of the objective|, without its constant
    sensitivity: float  # the objective's change, to first order, if every product were off by all of itself
    extent2: float = 0.0  # and to second order
    vanishing: float = 0.0  # an objective that is known, from elsewhere, to be nothing but rounding
    primal: float = 0.0  # the worst relative miss of a row
    dual: float = 0.0  # the relative length of r
    slack: float = 0.0
    cancellation: float = 0.0  # the most by which the terms of a row exceed its size
    search_error: float = 0.0  # what rounding has cost the proxes that search for a multiplier

    @property
    def rounding(self) -> float:
        """What float64 does to the objective. It grows with the level of the data, not with its square."""
        return LAST_BITS * (self.size + self.sensitivity) + SECOND_ORDER * ROUNDING**2 * self.extent2

    @property
    def zero(self) -> float:
        """An objective no larger than this counts as zero."""
        return max(ZERO * self.rounding, self.vanishing)

    @property
    def is_zero(self) -> bool:
        return min(abs(self.objective), self.size) <= self.zero

    def wanted_gap(self, tol: float) -> float:
        """tol times the objective, which a constant may tighten but never loosen."""
        return tol * min(abs(self.objective), self.size)

    def allowed_gap(self, tol: float) -> float:
        return max(self.wanted_gap(tol), self.zero if self.is_zero else self.rounding)

    def residuals_pass(self, tol: float) -> bool:
        return self.primal <= tol and self.dual <= tol and self.slack <= self.allowed_gap(tol)

    def passes(self, tol: float, bounds: Iterable[float]) -> bool:
        """Whether the point is optimal to `tol`, or else to rounding. `bounds` is read lazily."""
        room = self.allowed_gap(tol) - self.slack
        return self.residuals_pass(tol) and any(bound <= room for bound in bounds)

    def is_sharp(self, tol: float) -> bool:
        """Whether rounding is within `tol` of the objective, and so has excused nothing beyond it."""
        if self.rounding + self.search_error <= tol * abs(self.objective):
            return True
        return self.is_zero and self._is_surely_zero and self.search_error <= max(self.zero, NEGLIGIBLE)

    @property
    def _is_surely_zero(self) -> bool:
        """Squares of a level that cancel each other, as in x² − 2ax + a², leave noise that proves nothing."""
        first_order = max(self.size + self.sensitivity - SQUARES * self.extent2, 0.0)
        blurred = max(abs(self.objective), EPS / 4 * (self.size + self.sensitivity))
        return blurred <= max(last_digits(self.extent2, first_order), self.vanishing, NEGLIGIBLE)

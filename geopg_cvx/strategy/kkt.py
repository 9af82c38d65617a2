"""The optimality test of the method of multipliers.

With p the envelope's prox and y its gradient, y is a subgradient of g at p by construction. What remains
to be shown is that Kx + d meets p, that the forces on x cancel, and that the two leave no gap.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..engine.protocols import Vector
from ..model.composite import inside
from ..model.functions import Prox
from ..model.smooth import Term
from .envelope import Envelope
from .verdict import ROUNDING, Balance, Verdict, allowed_gap


class Residuals:
    def __init__(
        self, coupled: Sequence[Term[Prox]], verdict: Verdict, base: Sequence[Vector], base_metric: Vector
    ) -> None:
        """Rounding is allowed for at the `base` penalties: higher ones must not excuse more."""
        point, count = verdict.point, len(coupled)
        x, envelopes = point.x, [term.atom for term in point.f.terms[-count:]]
        self.multipliers = point.slopes[-count:]
        self.parts = [*point.value_parts[:-count], verdict.parts[-1]]
        self.misses: list[Vector] = []  # of each row, relative to the size of its terms
        self.violation2 = self.slack = 0.0
        extent2 = float(base_metric @ x**2)
        rows = zip(coupled, envelopes, point.arguments[-count:], self.multipliers, base)
        for term, envelope, z, y, penalty in rows:
            assert isinstance(envelope, Envelope)
            p = envelope.split(z)[1]
            miss = z - p
            size = np.sqrt(term.map.row_squares(x * x)) + np.abs(term.offset) + np.abs(p)
            # A row whose terms all vanish is judged by a share of a typical entry of x, or, if x
            # vanishes too, by whether it still moves the multipliers.
            size += 1e-4 * np.sqrt(extent2 / len(x) / penalty)
            size += 1e-6 * math.sqrt((y / envelope.penalty) @ y) / np.sqrt(envelope.penalty)
            self.misses.append(np.abs(miss) / (size + 1e-300))
            self.violation2 += float((penalty * miss) @ miss)
            at_p, at_z = term.atom.value(p), term.atom.value(inside(term.atom, z))
            at_z = at_z if math.isfinite(at_z) else at_p
            self.parts.append(at_z)
            self.slack += abs(at_z - at_p - float(y @ miss))
        self.objective = sum(self.parts) + point.f.constant
        self.primal = max(float(miss.max()) for miss in self.misses)
        balance = Balance(point, verdict.probe.subgradient, 1 / base_metric, verdict.probe.rests, exact_terms=count)
        self.dual = balance.error(verdict.residual)
        self.work = float(np.abs(verdict.residual) @ np.abs(x))
        self._rounding = ROUNDING * (extent2 + balance.data_scale)

    def gaps(self, tol: float) -> tuple[float, float]:
        """What the primal and the dual residual add to the duality gap, on the scale of the tolerance."""
        allowed = (10 * allowed_gap(self.parts, self.objective, tol) + self._rounding + 1e-300) / tol
        return self.slack / allowed, self.work / allowed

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
from ..model.smooth import SmoothSum, Term
from .envelope import Envelope
from .verdict import ROUNDING, Balance, Verdict, allowed_gap, is_too_far


class Scales:
    """What rounding errors are measured against. It is fixed at the first penalties: higher ones excuse no more."""

    def __init__(self, f: SmoothSum, h: Prox, coupled: Sequence[Term[Prox]], penalties: Sequence[Vector]) -> None:
        self.coupled, self.penalties = coupled, penalties
        self.has_domain = [term.atom.domain() is not None for term in coupled]
        diagonals = (term.column_squares(penalty, f.size) for term, penalty in zip(coupled, penalties))
        diagonal = sum(diagonals, f.typical_diagonal)
        self.metric = np.where(diagonal > 0, diagonal, diagonal.max() * 1e-10 or 1.0)
        self.coupled_compliance = np.where(diagonal > f.typical_diagonal, 1 / self.metric, 0.0)
        # The multipliers of a set grow without bound when the problem is infeasible, so they do not count.
        self.bounded_compliances = [(not is_set) / penalty for is_set, penalty in zip(self.has_domain, penalties)]
        # How far the constraints keep x from zero, and how large their constants are, in the objective's units.
        self.distance2 = float(self.metric @ inside(h, np.zeros(f.size)) ** 2)
        self.offsets2 = 0.0
        for term, penalty in zip(coupled, penalties):
            self.distance2 += float(penalty @ (term.offset - inside(term.atom, term.offset)) ** 2)
            self.offsets2 += float(penalty @ term.offset**2)


class Residuals:
    def __init__(self, scales: Scales, verdict: Verdict) -> None:
        point, count = verdict.point, len(scales.coupled)
        x, envelopes = point.x, [term.atom for term in point.f.terms[-count:]]
        self.multipliers = point.slopes[-count:]
        self.parts = [*point.value_parts[:-count], verdict.parts[-1]]
        self.misses: list[Vector] = []  # of each row, relative to the size of its terms
        self.violation2 = self.slack = 0.0
        extent2 = float(scales.metric @ x**2)
        # Where x vanishes it has no scale. The objective's pull on it then sets the size of rounding errors.
        compliances = [*point.f.term_compliances[:-count], *scales.bounded_compliances]
        pull2 = sum(float((y * each) @ y) for y, each in zip(point.slopes, compliances))
        pull2 += float(point.own_gradient**2 @ scales.coupled_compliance)
        extent2 += 1e-4 * pull2
        rows = zip(scales.coupled, envelopes, point.arguments[-count:], self.multipliers, scales.penalties)
        for term, envelope, z, y, penalty in rows:
            assert isinstance(envelope, Envelope)
            p = envelope.split(z)[1]
            miss = z - p
            size = np.sqrt(term.map.row_squares(x * x)) + np.abs(term.offset) + np.abs(p)
            size += 1e-3 * np.sqrt(extent2 / len(x) / penalty)  # for rows whose terms all vanish
            self.misses.append(np.abs(miss) / (size + 1e-300))
            self.violation2 += float((penalty * miss) @ miss)
            at_p, at_z = term.atom.value(p), term.atom.value(inside(term.atom, z))
            at_z = at_z if math.isfinite(at_z) else at_p
            self.parts.append(at_z)
            self.slack += abs(at_z - at_p - float(y @ miss))
        self.objective = sum(self.parts) + point.f.constant
        # Where an atom is finite everywhere a miss breaks no constraint, and the gap judges it.
        self.primal = max(float(miss.max()) * (1 if is_set else 1e-5) for miss, is_set in zip(self.misses, scales.has_domain))
        probe = verdict.probe
        balance = Balance(point, probe.subgradient, 1 / scales.metric, probe.rests, exact_terms=count)
        self.dual = balance.error(verdict.residual)
        self.work = float(np.abs(verdict.residual) @ np.abs(x))
        data_scale = balance.data_scale + scales.distance2 + scales.offsets2
        self._rounding = ROUNDING * (extent2 + pull2 + data_scale)
        if is_too_far(ROUNDING * float(scales.metric @ x**2), self.parts, data_scale + float(balance.forces @ np.abs(x))):
            self.dual = max(self.dual, 1.0)

    def gaps(self, tol: float) -> tuple[float, float]:
        """What the primal and the dual residual add to the duality gap, on the scale of the tolerance."""
        allowed = (allowed_gap(self.parts, self.objective, tol) + self._rounding + 1e-300) / tol
        return self.slack / allowed, self.work / allowed

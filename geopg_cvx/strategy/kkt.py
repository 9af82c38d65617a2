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
from ..model.smooth import SmoothSum, SumPoint, Term
from .envelope import Envelope
from .verdict import ROUNDING, TOO_FAR, Balance, Verdict, allowed_gap


class Scales:
    """What rounding is measured against. It is fixed at the first penalties: higher ones excuse no more.

    Squared lengths are in the objective's units.
    """

    def __init__(
        self, f: SmoothSum, h: Prox, coupled: Sequence[Term[Prox]], penalties: Sequence[Vector]
    ) -> None:
        self.coupled, self.penalties = coupled, penalties
        self.is_set = [term.atom.domain() is not None for term in coupled]
        diagonals = (term.column_squares(penalty, f.size) for term, penalty in zip(coupled, penalties))
        diagonal = sum(diagonals, f.typical_diagonal)
        self.metric = np.where(diagonal > 0, diagonal, diagonal.max() * 1e-10 or 1.0)
        self._is_coupled = diagonal > f.typical_diagonal
        origin = inside(h, np.zeros(f.size))
        self._pull_of_h = h.prox(origin, h.even_out(1 / self.metric)) - origin
        # How far the constraints keep x from zero, and how large their constants are.
        self.data2 = float(self.metric @ origin**2)
        for term, penalty in zip(coupled, penalties):
            self.data2 += float(penalty @ (term.offset**2 + inside(term.atom, term.offset) ** 2))
        self.largest_objective = 0.0

    def pull2(self, point: SumPoint) -> float:
        """How far the objective would pull x. Where x vanishes, this sets the size of its rounding errors."""
        # The multipliers of a set grow without bound when the problem is infeasible, so they do not count.
        behind = [(not is_set) / penalty for is_set, penalty in zip(self.is_set, self.penalties)]
        compliances = [*point.f.term_compliances[: -len(behind)], *behind]
        own = point.own_gradient**2 / self.metric + self.metric * self._pull_of_h**2
        return float(own @ self._is_coupled) + sum(
            float((y * c) @ y) for y, c in zip(point.slopes, compliances)
        )


class Residuals:
    """`primal` and `dual` are relative residuals; `gaps` says what they do to the objective."""

    def __init__(self, scales: Scales, verdict: Verdict) -> None:
        point, probe, count = verdict.point, verdict.probe, len(scales.coupled)
        x, pull2 = point.x, scales.pull2(point)
        extent2 = float(scales.metric @ x**2)
        self.multipliers = point.slopes[-count:]
        self.parts = [*point.value_parts[:-count], verdict.parts[-1]]
        self.misses: list[Vector] = []  # of each row, relative to the size of its terms
        self.violation2 = self._slack = 0.0
        for number in range(-count, 0):
            self._measure(scales, point, number, (extent2 + 1e-4 * pull2) / len(x))
        self.objective = sum(self.parts) + point.f.constant
        # Where an atom is finite everywhere a miss breaks no constraint, and the gap judges it.
        self.primal = max(
            float(m.max()) * (1 if is_set else 1e-5) for m, is_set in zip(self.misses, scales.is_set)
        )

        balance = Balance(point, probe.subgradient, 1 / scales.metric, probe.rests, exact_terms=count)
        self.dual = float(np.linalg.norm(balance.excess(verdict.residual) / verdict.balance.forces))
        self._work = float(np.abs(verdict.residual) @ np.abs(x))
        data2 = balance.data_scale + scales.data2
        self._rounding = ROUNDING * (extent2 + pull2 + data2)

        size = sum(map(abs, self.parts))
        scales.largest_objective = max(scales.largest_objective, size)
        is_too_far = size > 0 and ROUNDING * extent2 > TOO_FAR * (size + data2 + balance.forces @ np.abs(x))
        # A penalty whose rounding blurs the objective proves nothing, unless the objective has vanished.
        blur = ROUNDING * float(sum(point.f.term_diagonals[-count:]) @ x**2)
        sharp = TOO_FAR * (size + float(np.abs(point.own_gradient) @ np.abs(x)))
        own_extent2 = float(sum(point.f.term_diagonals[:-count], point.f.ridge) @ x**2)
        has_vanished = size <= max(1e-9 * scales.largest_objective, ROUNDING * own_extent2)
        self.is_blurred = blur > sharp and not has_vanished
        if is_too_far or self.is_blurred:
            self.dual = max(self.dual, 1.0)

    def _measure(self, scales: Scales, point: SumPoint, number: int, typical2: float) -> None:
        term, penalty, envelope = scales.coupled[number], scales.penalties[number], point.f.terms[number].atom
        assert isinstance(envelope, Envelope)
        z = point.arguments[number]
        p = envelope.split(z)[1]
        miss = z - p
        size = np.sqrt(term.map.row_squares(point.x**2)) + np.abs(term.offset) + np.abs(p)
        size += 1e-3 * np.sqrt(typical2 / penalty)  # for rows whose terms all vanish
        self.misses.append(np.abs(miss) / (size + 1e-300))
        self.violation2 += float((penalty * miss) @ miss)
        at_p, at_z = term.atom.value(p), term.atom.value(inside(term.atom, z))
        self.parts.append(at_z if math.isfinite(at_z) else at_p)
        self._slack += abs(self.parts[-1] - at_p - float(point.slopes[number] @ miss))

    def gaps(self, tol: float) -> tuple[float, float]:
        """What the primal and the dual residual add to the duality gap, on the scale of the tolerance."""
        allowed = (allowed_gap(self.parts, self.objective, tol) + self._rounding + 1e-300) / tol
        return self._slack / allowed, self._work / allowed

"""The evidence for terms behind a map.

With p the envelope's prox and y its gradient, y is a subgradient of g at p by construction. What remains
to be shown is that Kx + d meets p, that the forces on x cancel, and that the two leave no gap.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...engine.protocols import EPS, TINY, Vector
from ...model.composite import Composite, inside
from ...model.smooth import SumPoint
from ...tuning import accuracy as tuning
from ...tuning.accuracy import NEGLIGIBLE, PROMISE, ROUNDING, TOO_FAR
from ..methods.envelope import Envelope
from .bounds import by_strong_convexity
from .forces import KKTScale
from .optimality import Evidence, last_digits
from .verdict import Verdict


def largest_row_size(constants: Vector) -> Vector:
    """A row with a constant of this magnitude may miss by at most `tol` times this, whatever its terms."""
    visible = tuning.VISIBLE * np.maximum(constants, 1.0)
    return np.minimum(visible, np.maximum(tuning.LARGE, tuning.LEVEL_SHARE * constants))


class Scales:
    """What misses are measured against. It is fixed at the first penalties: higher ones excuse no more.

    Squared lengths are in the objective's units.
    """

    def __init__(self, problem: Composite, penalties: Sequence[Vector]) -> None:
        f, h, coupled = problem.f, problem.h, problem.coupled
        self.problem, self.penalties = problem, penalties
        self.is_set = [term.atom.domain() is not None for term in coupled]
        diagonals = (term.column_squares(penalty, f.size) for term, penalty in zip(coupled, penalties))
        diagonal = sum(diagonals, f.typical_diagonal)
        self.metric = np.where(diagonal > 0, diagonal, diagonal.max() * tuning.UNUSED_ENTRY or 1.0)
        self._is_coupled = diagonal > f.typical_diagonal
        origin = inside(h, np.zeros(f.size))
        self._pull_of_h = h.prox(origin, h.even_out(1 / self.metric)) - origin
        # How far the constraints keep x from zero, and how large their constants are.
        self.data2 = float(self.metric @ origin**2)
        for term, penalty in zip(coupled, penalties):
            self.data2 += float(penalty @ (term.offset**2 + inside(term.atom, term.offset) ** 2))

    def pull2(self, point: SumPoint) -> float:
        """How far the objective would pull x. Where x vanishes, this sets the size of its rounding errors."""
        # The multipliers of a set grow without bound when the problem is infeasible, so they do not count.
        behind = [(not is_set) / penalty for is_set, penalty in zip(self.is_set, self.penalties)]
        compliances = [*point.f.term_compliances[: -len(behind)], *behind]
        own = point.own_gradient**2 / self.metric + self.metric * self._pull_of_h**2
        return float(own @ self._is_coupled) + sum(
            float((y * c) @ y) for y, c in zip(point.slopes, compliances)
        )


class Rows:
    """One coupled term at a point."""

    def __init__(self, scales: Scales, point: SumPoint, number: int) -> None:
        """`number` counts from the end, where the envelopes stand among the point's terms."""
        term, hidden, envelope = (
            scales.problem.coupled[number],
            scales.problem.hidden,
            point.f.terms[number].atom,
        )
        assert isinstance(envelope, Envelope)
        self.penalty, self.is_set = scales.penalties[number], scales.is_set[number]
        self._map, self._x, self._atom = term.map, point.x, term.atom
        z, self.multiplier = point.arguments[number], point.slopes[number]
        self.prox = envelope.prox_at(z)
        self.image = self.prox.x
        self.miss, nearest = z - self.image, inside(term.atom, z)
        self.violation = z - nearest
        # The prox rounds its answer, and the penalty magnifies that in the multiplier.
        self.growth = float((envelope.penalty / self.penalty).max())
        self.stored = float(envelope.penalty @ self.image**2) if self.multiplier.any() else 0.0
        self.sure_force = np.maximum(
            np.abs(self.multiplier) - ROUNDING * envelope.penalty * np.abs(self.image), 0
        )

        at_image, at_z = self.prox.value(), term.atom.value(nearest)
        self.value = at_z if math.isfinite(at_z) else at_image
        self.slack = abs(self.value - at_image - float(self.multiplier @ self.miss))

        # The size of each row's terms: as they are computed, and as the user wrote them.
        products = np.sqrt(term.map.row_squares(point.x**2))
        self.terms = self.users_terms = products + np.abs(term.offset) + np.abs(self.image)
        self.constants = self._largest(np.abs(self.image + (hidden.shifts[number] if hidden.shifts else 0.0)))
        self.hidden_work = 0.0
        if hidden.terms:
            self.users_terms = self.terms + hidden.terms[number]
            self.hidden_work = float(self.sure_force @ hidden.terms[number])
        if not term.atom.is_separable:
            floor = tuning.SMALLEST_IN_CONE * self._largest(self.users_terms)
            self.users_terms = np.maximum(self.users_terms, floor)

    def normal(self) -> Vector:
        """The multiplier, without the rounding by which a high penalty puts it outside a curved dual cone."""
        if self._atom.is_separable or not self.is_set:
            return self.multiplier
        y, sizes = self.multiplier, self._largest(np.abs(self.multiplier))
        steps = self.constants / np.where(sizes > 0, sizes, np.inf)
        if (steps * self.penalty).max() * EPS < tuning.NORMAL_ROUNDING / self.growth:
            return y
        steps = self._atom.even_out(np.maximum(steps, 1 / self.penalty))
        v = self.image + steps * y  # a move as long as the point itself
        return np.where(y != 0, (v - self._atom.prox(v, steps)) / steps, 0.0)

    def hides_slope(self, allowed: float, is_still: bool) -> bool:
        """Whether the term falls by more than is allowed on rows that seem to exert no force.

        A penalty's short step may round a slope away. This one is long enough to show any that matters.
        """
        atom, is_idle = self._atom, is_still | (self._largest(np.abs(self.multiplier)) == 0)
        if atom.domain() is atom or not is_idle.any():
            return False
        long = np.maximum(self._largest(np.abs(self.image)), 1.0) ** 2 / max(allowed, NEGLIGIBLE**2)
        steps = atom.even_out(np.where(is_idle, long, 1 / self.penalty))
        far = atom.evaluate(self.image + np.where(is_idle, 0.0, steps * self.multiplier), steps)
        rise = np.where(is_idle, 0.0, self.multiplier) @ (far.x - self.image)
        return self.prox.value() + float(rise) - far.value() > allowed

    def _largest(self, sizes: Vector) -> Vector:
        """For each row, over its own cone or ball. Those that are stacked with it may be in other units."""
        if self._atom.is_separable:
            return sizes
        peaks = np.zeros(len(sizes))
        np.maximum.at(peaks, labels := self._atom.groups(), sizes)
        return peaks[labels]

    def relative_misses(self, tol: float, typical2: float, objective: float) -> tuple[Vector, Vector]:
        """Each row's miss on the scale of `tol`: less rounding, and in full.

        A row's own terms grow with a level in the data, so sizes that do not grow cap them.
        """
        dust = np.sqrt(typical2 / self.penalty)  # for rows whose terms all vanish
        misses = self._against(dust, tol, objective)
        needs_dust = misses[1].max() > tol or (np.abs(self.miss) > tol * self.users_terms).any()
        if self.is_set and misses[0].max() <= tol and needs_dust:
            # Where next to no force acts, the penalty is tiny, and would call a whole row dust.
            largest = np.abs(self._x[self._map.support]).max(initial=1.0)
            reach = largest * np.sqrt(self._map.row_squares(np.ones(len(self._x))))
            return self._against(np.minimum(dust, self._largest(reach)), tol, objective)
        return misses

    def cancellation(self, objective: float) -> float:
        """The user's terms over the row's size: its constant, or the miss that is worth the objective."""
        if not self.is_set:
            return 0.0
        unit = np.minimum(np.sqrt(objective / self.penalty), 1.0) if objective > 0 else 1.0
        return float((self.users_terms / (np.maximum(self.constants, unit) + TINY)).max())

    def _against(self, dust: Vector, tol: float, objective: float) -> tuple[Vector, Vector]:
        size = self.users_terms + tuning.VANISHING_ROW * dust
        if not self.is_set:
            return (np.abs(self.miss) * tuning.SOFT_ROW / (size + TINY),) * 2
        size = np.minimum(size, largest_row_size(self.constants))
        if objective > 0:
            size = np.minimum(size, np.sqrt(objective / self.penalty))
        size = np.maximum(size, EPS / (4 * tol) * self.users_terms) + TINY
        noise = ROUNDING / tol * (self.terms + dust)
        return np.abs(self.miss) / np.maximum(size, noise), np.abs(self.miss) / size


class Residuals:
    """All coupled terms at the point of a subproblem's verdict."""

    def __init__(self, scales: Scales, verdict: Verdict, tol: float, largest_objective: float = 0.0) -> None:
        """`largest_objective` is the largest size that the objective has had in this solve."""
        point, prox_step, hidden, count = (
            verdict.point,
            verdict.prox_step,
            scales.problem.hidden,
            len(scales.penalties),
        )
        x, pull2 = point.x, scales.pull2(point)
        self.rows = rows = [Rows(scales, point, number) for number in range(-count, 0)]
        self.multipliers, self.images = [each.multiplier for each in rows], [each.image for each in rows]
        self.scalars = {key: y for each in rows for key, y in each.prox.multipliers.items()}
        parts = [*point.value_parts[:-count], verdict.parts[-1], *(each.value for each in rows)]
        self.curved_size = sum(map(abs, parts[1:]))  # without the linear part, which grows with a level
        self.extent2, self.natural = float(scales.metric @ x**2), self.curved_size + pull2

        typical2 = (self.extent2 + tuning.VANISHING_X * pull2) / len(x)
        self.misses, in_full = zip(*(each.relative_misses(tol, typical2, self.natural) for each in rows))
        self.rows_are_sharp = max(float(each.max()) for each in in_full) <= tol
        self.miss2 = sum(float(each.penalty @ each.miss**2) for each in rows)

        kkt = KKTScale(
            point, prox_step.subgradient, 1 / scales.metric, prox_step.active_set, exact_terms=count
        )
        self._verdict, self._kkt, self._excess = verdict, kkt, kkt.excess(verdict.residual)
        self.imbalance = verdict.residual, verdict.kkt.forces
        self._hidden_work = sum(each.hidden_work for each in rows)
        self.work = float(np.abs(verdict.residual) @ np.abs(x))  # a guess at ⟨r, x − x*⟩
        # The second of these rests on the penalties, which may be far off.
        by_level = kkt.vanishing + last_digits(hidden.extent2, self._hidden_work)
        by_pull = ROUNDING * pull2 + last_digits(
            sum(float(each.penalty @ each.users_terms**2) for each in rows)
        )
        self.evidence = Evidence(
            objective=sum(parts) + point.f.constant,
            size=sum(map(abs, parts)) + abs(hidden.linear),
            sensitivity=kkt.sensitivity + sum(float(r.sure_force @ r.terms) for r in rows),
            extent2=kkt.extent2,
            vanishing=max(by_level, min(by_pull, NEGLIGIBLE)),
            primal=max(float(each.max()) for each in self.misses),
            dual=float(np.linalg.norm(self._excess / verdict.kkt.forces)),
            slack=sum(each.slack for each in rows),
            search_error=prox_step.prox.search_error + sum(each.prox.search_error for each in rows),
        )
        if self.evidence.primal <= tol:
            unit = self.natural if self.natural > self.evidence.zero else 0.0
            self.evidence = replace(self.evidence, cancellation=max(each.cancellation(unit) for each in rows))
        self._is_still = self._has_no_forces()
        if self._is_still:
            evidence = self.evidence
            slack = 0.0 if evidence.size <= evidence.zero and evidence.slack <= NEGLIGIBLE else evidence.slack
            self.evidence, self.work = replace(evidence, dual=verdict.evidence.dual, slack=slack), 0.0

        self.largest_objective = max(largest_objective, self.evidence.size)
        data2 = kkt.data_scale + scales.data2 + float(kkt.forces @ np.abs(x))
        has_vanished = self.evidence.size <= min(self.evidence.vanishing, NEGLIGIBLE)  # as in an exact fit
        is_too_far = not has_vanished and ROUNDING * self.extent2 > TOO_FAR * (sum(map(abs, parts)) + data2)
        self.is_blurred = self._is_blurred() or self._hides_slope(tol)
        self.is_swamped = self._is_swamped()
        if is_too_far or self.is_blurred or self.is_swamped:
            self.evidence = replace(self.evidence, dual=max(self.evidence.dual, 1.0))

    def _has_no_forces(self) -> bool:
        """Then the multipliers are noise, and zero would do as well."""
        kkt, is_mild = self._verdict.kkt, all(each.growth <= tuning.MILD for each in self.rows)
        if is_mild and (kkt.forces <= kkt.noise).all():
            return True
        return self.evidence.is_zero and kkt.energy <= self.evidence.zero

    def _is_blurred(self) -> bool:
        """A penalty whose rounding blurs the objective proves nothing, unless the objective has vanished."""
        point, rows = self._verdict.point, self.rows
        if self.evidence.is_zero or self.evidence.size <= tuning.VANISHED * self.largest_objective:
            return False
        blur = max(
            float(sum(point.f.term_diagonals[-len(rows) :]) @ point.x**2), sum(each.stored for each in rows)
        )
        work = float(np.abs(point.own_gradient) @ np.abs(point.x))
        work += sum(float(np.abs(each.multiplier) @ np.abs(each.image)) for each in rows)
        return ROUNDING * blur > TOO_FAR * (self.curved_size + work)

    def _hides_slope(self, tol: float) -> bool:
        allowed = self.evidence.allowed_gap(tol)
        return self.evidence.residuals_pass(tol) and any(
            r.hides_slope(allowed, self._is_still) for r in self.rows
        )

    def _is_swamped(self) -> bool:
        """Multipliers that cancel may be of any size. Their rounding must not hide the objective."""
        evidence, energy = self.evidence, sum(float(r.multiplier**2 @ (1 / r.penalty)) for r in self.rows)
        if (
            self.natural == 0
            or (size := min(abs(evidence.objective), evidence.size)) <= NEGLIGIBLE * evidence.is_zero
        ):
            return False
        excess = math.sqrt(energy / self.natural)
        is_zero_by_them = evidence.is_zero and size * excess > tuning.USUAL_MULTIPLIER * evidence.zero
        return excess > tuning.LARGEST_MULTIPLIER or is_zero_by_them

    def errors(self, tol: float) -> tuple[float, float]:
        """The primal and the dual error on the scale of `tol`: a residual, or its share of the gap."""
        evidence = self.evidence
        allowed = (evidence.allowed_gap(tol) + TINY) / tol
        primal, dual = max(evidence.primal, evidence.slack / allowed), max(evidence.dual, self.work / allowed)
        is_near = max(primal, dual) <= tol and not self._is_still
        return primal, max(dual, self._unopposed) if is_near else dual

    @cached_property
    def _unopposed(self) -> float:
        """The residual against the multipliers' own forces. A high penalty inflates the usual measure."""
        verdict, count = self._verdict, len(self.rows)
        point, f = verdict.point, verdict.point.f
        terms = zip(f.terms[-count:], point.slopes[-count:])
        forces = np.sqrt(sum(term.map.column_squares(y**2, f.size) for term, y in terms))
        forces += np.abs(point.own_gradient) + np.abs(verdict.prox_step.subgradient)
        for root, slope, compliance in zip(f.term_roots[:-count], point.slopes, f.term_compliances):
            forces += root * math.sqrt((slope * compliance) @ slope)
        return float((self._excess / (tuning.OWN_FORCES * forces + PROMISE * verdict.kkt.forces)).max())

    def proven_gap(self, alpha: float) -> float | None:
        if alpha <= 0:
            return None
        # A point that misses a set can lie below the optimum, by about what the multipliers pay for the miss.
        below = 2 * sum(float(np.abs(each.multiplier) @ np.abs(each.miss)) for each in self.rows)
        rounding = self.evidence.rounding + self._verdict.level_rounding + EPS * self._hidden_work
        rounding += self.evidence.search_error
        residual = np.abs(self._verdict.residual) + tuning.TYPICAL_NOISE * self._kkt.noise
        return max(self.evidence.slack, below) + by_strong_convexity(residual, alpha) + rounding

"""Minimise f + h: a method improves the point until the verdict accepts it, or something ends the solve.

The verdict is made on the whole problem, in float64 and from a fresh gradient. So no shortcut of a method
can give a false status. An unfinished descent returns the best point that it has seen.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...engine.geopg import StepError
from ...engine.protocols import TINY, Vector
from ...model.composite import Composite, inside
from ...model.convexity import affordable_alpha, alpha_by_copies
from ...model.functions import Prox, ProxPoint
from ...model.smooth import SmoothSum, SumPoint
from ...tuning.accuracy import FUTILE_GAIN, PROMISE
from ...tuning.proximal_newton import (
    PATIENCE,
    PROOF_COST,
    PROOF_SHARE,
    RESIDUAL_PROGRESS,
    VALUE_PROGRESS,
)
from ..outcome import Duals, Ending, Outcome
from ..prepare.scaling import metric
from ..run import Run
from ..verify.bounds import by_strong_convexity
from ..verify.divergence import DivergenceMonitor
from ..verify.forces import ForwardBackward, KKTScale, look
from ..verify.optimality import Evidence
from ..verify.progress import ProgressMonitor
from ..verify.rays import may_drift, proves_unbounded
from ..verify.verdict import Verdict
from .block_pivoting import PIVOTING, pivoted_start, suits_pivoting
from .few_pieces import count_pieces
from .first_order import FirstOrder
from .proximal_newton import ProximalNewton
from .rounds import Improvement, Method, Request
from .working_set import at_vertex


class Descended(NamedTuple):
    outcome: Outcome
    verdict: Verdict
    rounds: int
    has_newton: bool


class Descent:
    """One minimisation of f + h, or a series of them with similar f."""

    def __init__(self, problem: Composite, run: Run) -> None:
        self._h, self._alpha, self._hidden, self._run = problem.h, problem.alpha, problem.hidden, run
        self._method: Method | None = None
        self._near: ProxPoint | None = None
        self._earlier: SumPoint | None = None  # on a path, the answer at the last weight
        self._doubt = 0.0  # what a Newton step last saw behind a small residual, on a residual's scale

    def carry_on(self, problem: Composite, run: Run, answer: SumPoint) -> None:
        """From an answer, turn to a problem with other weights. The working set and the Hessian stay."""
        self._h, self._alpha, self._run, self._earlier = problem.h, problem.alpha, run, answer
        if isinstance(self._method, ProximalNewton):
            self._method.carry_on(problem.f, problem.h, run)
        else:
            self._method = None

    def minimise(
        self,
        f: SmoothSum,
        start: Vector,
        tol: float,
        max_rounds: int | None = None,
        whole: Evidence | None = None,
    ) -> Descended:
        """With `max_rounds` it is a subproblem: a small residual is enough, and the caller judges it.

        With `whole` it is the last subproblem, and what it could still gain counts against that evidence.
        """
        needs_proof, reports_gap = max_rounds is None or whole is not None, max_rounds is None
        h, run, earlier, is_first = self._h, self._run, self._earlier, self._method is None
        point, method = self._set_out(f, start)
        if is_first and max_rounds is None and suits_pivoting(f, h, run.settings):
            run.note_route((PIVOTING, *method.route))
            if (pivoted := pivoted_start(point, h, run)) is not point:
                earlier, point = point, pivoted
        divergence = DivergenceMonitor(point, h, self._alpha if needs_proof else 1.0, earlier)
        progress, best = ProgressMonitor(PATIENCE, (VALUE_PROGRESS, RESIDUAL_PROGRESS)), _Best(point, h)
        ending, rounds, self._doubt, may_sharpen = None, 0, 0.0, reports_gap
        while not (ending := ending or run.ending):
            weights, prox_step = self._look(point, method)
            kkt = KKTScale(point, prox_step.subgradient, prox_step.steps, prox_step.active_set)
            error, must_confirm = kkt.error(prox_step.mapping), False
            reduction = tol / max(error, tol)
            if error <= tol:
                verdict = self._verdict(point, prox_step, kkt)
                error, evidence = verdict.evidence.dual, whole or verdict.evidence
                must_confirm = needs_proof and verdict.is_stationary(tol)
                if (error <= tol and not needs_proof) or (
                    must_confirm
                    and divergence.is_settled(point, error)
                    and evidence.passes(tol, self._bounds(method, verdict, evidence, tol))
                ):
                    outcome = self._outcome(Ending.OPTIMAL, verdict, reports_gap)
                    return Descended(outcome, verdict, rounds, method.has_newton)
                reduction = tol / max(error, tol)
                if must_confirm and may_sharpen:  # a few more iterations cost less than a Newton step
                    reduction = verdict.reduction_for_proof(self._alpha, tol)
                    must_confirm, may_sharpen = reduction == 1, False
                if not point.is_fresh:
                    point = f.at(point.x)
                    prox_step = ForwardBackward(point, h, prox_step.steps, prox_step.prox)

            found = method.improve(Request(point, prox_step, weights, error, reduction, must_confirm))
            was_futile = best.offer(found.point)
            progress.note(best.value, error)
            if found.is_flat and self._alpha == 0 and _has_ray(found, h, start, weights):
                ending = Ending.UNBOUNDED
            elif divergence.diverges(point, found.point, error, must_confirm, was_futile):
                is_clear = divergence.has_way_out(
                    found.point, (found.direction, found.point.x - start), weights
                )
                ending = Ending.UNATTAINED if is_clear else Ending.STALLED
            elif progress.has_stalled:
                ending = Ending.STALLED
            point, rounds = found.point, rounds + 1
            ending = ending or (Ending.ROUND_LIMIT if rounds == max_rounds else None)
        outcome, verdict = self._give_up(method, ending, best.unless_as_good(point), reports_gap)
        return Descended(outcome, verdict, rounds, method.has_newton)

    def confirms(self, verdict: Verdict, whole: Evidence, tol: float) -> bool:
        """Whether the last subproblem's answer needs no further step to pass against the whole evidence."""
        assert self._method is not None
        is_settled = verdict.is_stationary(tol) and not may_drift(verdict.point.f, self._h, self._alpha)
        return is_settled and whole.passes(tol, self._bounds(self._method, verdict, whole, tol))

    def _set_out(self, f: SmoothSum, start: Vector) -> tuple[SumPoint, Method]:
        h, run = self._h, self._run
        is_unwatched = run.observer is None and run.settings.allows_models
        if is_unwatched and _is_one_prox(f, h):
            self._near = h.evaluate(f.centre - f.linear / f.ridge, 1 / f.ridge, self._near)
            point = f.at(self._near.x)
        else:
            point = f.at(start if self._method else _feasible(f, h, start))
            if run.settings.allows_models and not (self._method or start.any()):
                point = at_vertex(point, h)
        has_loss = not all(term.atom.is_quadratic or term.atom.is_stiff for term in f.terms)
        if has_loss and not (self._method or run.settings.textbook) and start.any():
            # A loss is flat or steep far from home, so a warm start worse than the cold one is dropped.
            cold = f.at(_feasible(f, h, 0 * start))
            point = min(cold, point, key=lambda each: np.nan_to_num(each.value + h.value(each.x), nan=np.inf))
        if not (math.isfinite(point.value) and np.isfinite(point.gradient).all()):
            raise StepError("The smooth part or its gradient is NaN or inf at the starting point.")
        if self._method is None:
            uses_models = run.settings.allows_models and point.curvatures is not None
            self._method = ProximalNewton(f, h, run) if uses_models else FirstOrder(f, h, run, self._alpha)
        elif f is not self._method.f:
            self._method.restart(f)
        run.note_route(self._method.route)
        return point, self._method

    def _look(self, point: SumPoint, method: Method) -> tuple[Vector, ForwardBackward]:
        weights, prox_step = look(point, self._h, method.steps, self._near)
        self._near = prox_step.prox
        return weights, prox_step

    def _verdict(self, point: SumPoint, prox_step: ForwardBackward, kkt: KKTScale) -> Verdict:
        if point.is_fresh and self._h.has_same_subgradients(point.x, prox_step.x_plus):
            return Verdict(point, self._h, prox_step, self._hidden, kkt)
        return Verdict(point.f.at(prox_step.x_plus), self._h, prox_step, self._hidden)

    def _bounds(self, method: Method, verdict: Verdict, evidence: Evidence, tol: float) -> Iterator[float]:
        """Those that are proven, and then the Newton decrement, which measures r in the maps' own metric."""
        yield from verdict.bounds(self._alpha)
        yield by_strong_convexity(verdict.longest_residual, alpha_by_copies(verdict.point.f, PROOF_COST))
        margin = verdict.decrement_margin(evidence)
        if verdict.is_held:
            yield margin * verdict.largest_decrement()
        if (gain := method.remaining_gain(verdict)) is not None:
            gain = margin * max(gain, 0.0)
            self._doubt = math.sqrt(tol * gain / (evidence.allowed_gap(tol) or TINY))
            yield gain

    def _outcome(self, ending: Ending, verdict: Verdict, reports_gap: bool) -> Outcome:
        x, evidence, prox_step = verdict.point.x, verdict.evidence, verdict.prox_step
        return Outcome(
            ending,
            x,
            evidence.objective,
            evidence.dual,
            gap=self._gap(ending, verdict) if reports_gap else None,
            duals=Duals(x, prox_step.subgradient, prox_step.steps, scalars=prox_step.prox.multipliers),
            evidence=evidence,
            leans_on_rounding=not evidence.is_sharp(self._run.settings.tol),
        )

    def _gap(self, ending: Ending, verdict: Verdict) -> float | None:
        """A chain does not grow along constants, so it often needs an α. We find one if that is cheap."""
        gap, f = verdict.proven_gap(self._alpha), verdict.point.f
        if gap is not None or ending is not Ending.OPTIMAL or not count_pieces(verdict.prox_step.prox):
            return gap
        return verdict.proven_gap(affordable_alpha(f, max(PROOF_SHARE * f.ledger.operations, PROOF_COST)))

    def _give_up(
        self, method: Method, ending: Ending, point: SumPoint, reports_gap: bool
    ) -> tuple[Outcome, Verdict]:
        """The point, with what a prox step can tell of its residual and its duals."""
        f, h, settings = point.f, self._h, self._run.settings
        point = f.at(inside(h, point.x))
        _, prox_step = self._look(point, method)
        verdict = Verdict(f.at(prox_step.x_plus), h, prox_step, self._hidden)
        outcome = self._outcome(ending, verdict, reports_gap)
        residual = max(outcome.residual, self._doubt)
        if residual <= settings.tol and not verdict.is_stationary(settings.tol):
            residual = 1.0  # x is so far out that the residual says nothing
        objective = point.value + h.value(point.x) + f.constant
        if settings.textbook or not outcome.objective <= objective:
            excess, gap = max(objective - outcome.objective, 0.0), outcome.gap
            gap = gap + excess if gap is not None and math.isfinite(gap) else None
            outcome = replace(outcome, x=point.x, objective=objective, gap=gap)
        return replace(outcome, residual=residual), verdict


class _Best:
    """The lowest point so far."""

    def __init__(self, start: SumPoint, h: Prox) -> None:
        self._h, self._point = h, start
        self._first = self.value = start.value + h.value(start.x)

    def offer(self, point: SumPoint) -> bool:
        """Returns whether its gain is nothing beside all that was gained before."""
        value = point.value + self._h.value(point.x)
        if (gain := self.value - value) > 0:
            self._point, self.value = point, value
        return gain <= FUTILE_GAIN * (self._first - value)

    def unless_as_good(self, last: SumPoint) -> SumPoint:
        """The last point has the most digits, so an earlier one must be clearly lower."""
        value = last.value + self._h.value(last.x)
        return last if value <= self.value + PROMISE * abs(self.value) else self._point


def _has_ray(found: Improvement, h: Prox, start: Vector, weights: Vector) -> bool:
    """The way from the start becomes an exact ray as x runs off, even if no single step is one."""
    ways = found.direction, found.point.x - start
    return any(proves_unbounded(found.point.f, h, way, weights) for way in ways)


def _is_one_prox(f: SmoothSum, h: Prox) -> bool:
    """Whether the problem is a prox of h, as denoising is. Only a costly one is worth the shortcut."""
    if f.terms or h.is_separable or not f.ridge.all():
        return False
    return np.array_equal(h.even_out(1 / f.ridge), 1 / f.ridge)


def _feasible(f: SmoothSum, h: Prox, start: Vector) -> Vector:
    """A point near the start where h is finite."""
    x = inside(h, start)
    if not math.isfinite(h.value(x)):  # on the edge of a logarithm's domain
        x = h.prox(x, h.even_out(1 / metric(f.at(x), h)))
    return x

"""Minimise f + h: improve the point until the verdict accepts it, or something ends the solve."""

import math
from collections import deque

import numpy as np

from ..engine.geopg import StepError
from ..engine.protocols import Vector
from ..model.composite import inside
from ..model.functions import Prox
from ..model.smooth import SmoothSum, SumPoint
from .improvers import Request
from .model_steps import ModelSteps
from .plain_steps import PlainSteps
from .rays import is_drifting, may_drift, proves_unbounded
from .run import Ending, Outcome, Run
from .scaling import metric
from .verdict import Balance, Probe, Verdict

PATIENCE = 5  # rounds without progress, or with nothing but drift


class Descent:
    """One minimisation of f + h, or a series of them with similar f."""

    def __init__(self, h: Prox, run: Run, alpha: float) -> None:
        self.h, self.run, self.alpha = h, run, alpha
        self.improver: ModelSteps | PlainSteps | None = None
        self.rounds = 0
        self._doubt = 0.0  # what a Newton step last saw behind a small residual, on a residual's scale

    def _prepare(self, f: SmoothSum, start: Vector) -> SumPoint:
        point = f.at(start if self.improver else _feasible(f, self.h, start))
        settings = self.run.settings
        if not (self.improver or f.is_quadratic or settings.textbook) and start.any():
            # A loss is flat or steep far from home, so a warm start worse than the cold one is dropped.
            cold = f.at(_feasible(f, self.h, 0 * start))
            point = min(
                cold, point, key=lambda each: np.nan_to_num(each.value + self.h.value(each.x), nan=np.inf)
            )
        if not (math.isfinite(point.value) and np.isfinite(point.gradient).all()):
            raise StepError("The smooth part or its gradient is NaN or inf at the starting point.")
        if self.improver is not None:
            self.improver.restart(f)
        elif settings.textbook or settings.beta or not settings.quadratic_model or point.curvatures is None:
            self.improver = PlainSteps(f, self.h, self.run, self.alpha)
        else:
            self.improver = ModelSteps(f, self.h, self.run)
        return point

    def minimise(
        self, f: SmoothSum, start: Vector, tol: float, max_rounds: int | None = None
    ) -> tuple[Outcome, Verdict]:
        """With `max_rounds` it is a subproblem: a small residual is enough, and the caller judges it."""
        is_final = max_rounds is None
        h, point = self.h, self._prepare(f, start)
        improver, watch = self.improver, _Watch(point, h, self.alpha if is_final else 1.0)
        assert improver is not None
        ending, self.rounds = None, 0
        while not (ending := ending or self.run.ending):
            weights = metric(point, h)
            probe = Probe(point, h, improver.steps(weights))
            balance = Balance(point, probe.subgradient, probe.steps, probe.rests)
            error, must_confirm = balance.error(probe.mapping), False
            if error <= tol:
                if point.is_fresh and h.has_same_subgradients(point.x, probe.x_plus):
                    verdict = Verdict(point, h, probe, tol, balance)
                else:
                    verdict = Verdict(f.at(probe.x_plus), h, probe, tol)
                error = verdict.error
                if error <= tol and not is_final:
                    return self._outcome(Ending.OPTIMAL, verdict), verdict
                if verdict.is_stationary and watch.is_settled(point, error) and self._is_close(verdict):
                    return self._outcome(Ending.OPTIMAL, verdict), verdict
                must_confirm = verdict.is_stationary
                if not point.is_fresh:
                    point = f.at(point.x)
                    probe = Probe(point, h, probe.steps)
            found = improver.improve(
                Request(point, probe, weights, error, tol / max(error, tol), must_confirm)
            )
            if found.is_flat and self.alpha == 0 and proves_unbounded(f, h, found.direction, weights):
                ending = Ending.UNBOUNDED
            ending = ending or watch.judge(point, found.point, error, must_confirm)
            point, self.rounds = found.point, self.rounds + 1
            ending = ending or (Ending.STALLED if self.rounds == max_rounds else None)
        return self._give_up(ending, point, tol)

    def drifts(self, f: SmoothSum, x: Vector) -> bool:
        """Whether a point that looks stationary keeps moving when pressed for more digits."""
        assert self.improver is not None
        first = point = f.at(x)
        for _ in range(3):
            weights = metric(point, self.h)
            probe = Probe(point, self.h, self.improver.steps(weights))
            point = self.improver.improve(Request(point, probe, weights, 1e-8, 1e-2, True)).point
        return is_drifting(point, self.h, x, first.image)

    def _is_close(self, verdict: Verdict) -> bool:
        assert self.improver is not None
        proven = verdict.proven_gap(self.alpha)
        if (proven is not None and proven <= verdict.allowed_gap) or not verdict.residual.any():
            return True
        if sum(map(abs, verdict.parts)) <= verdict.allowed_gap and not verdict.point.f.linear.any():
            return True  # an exact fit
        if verdict.most_gain() <= verdict.allowed_gap / 10:
            return True
        gain = self.improver.remaining_gain(verdict)
        self._doubt = math.sqrt(verdict.tol * max(gain or 0.0, 0.0) / (verdict.allowed_gap or 1e-300))
        return gain is not None and gain <= verdict.allowed_gap / 10

    def _outcome(self, ending: Ending, verdict: Verdict) -> Outcome:
        x, gap = verdict.point.x, verdict.proven_gap(self.alpha)
        return Outcome(ending, x, verdict.objective, verdict.error, gap, verdict.probe.subgradient, x)

    def _give_up(self, ending: Ending, point: SumPoint, tol: float) -> tuple[Outcome, Verdict]:
        """The best point so far, with what a probe can tell of its residual and its duals."""
        assert self.improver is not None
        f, h = point.f, self.h
        point = f.at(inside(h, point.x))
        probe = Probe(point, h, self.improver.steps(metric(point, h)))
        verdict = Verdict(f.at(probe.x_plus), h, probe, tol)
        outcome = self._outcome(ending, verdict)
        outcome.residual = max(outcome.residual, self._doubt)
        objective = point.value + h.value(point.x) + f.constant
        if self.run.settings.textbook or not outcome.objective <= objective:
            excess = max(objective - outcome.objective, 0.0)
            outcome.x, outcome.objective = point.x, objective
            outcome.gap = (
                outcome.gap + excess if outcome.gap is not None and math.isfinite(outcome.gap) else None
            )
        return outcome, verdict


def _feasible(f: SmoothSum, h: Prox, start: Vector) -> Vector:
    """A point near the start where h is finite."""
    x = inside(h, start)
    if not math.isfinite(h.value(x)):  # on the edge of a logarithm's domain
        x = h.prox(x, h.even_out(1 / metric(f.at(x), h)))
    return x


class _Watch:
    """Notices when rounds stop paying, and when the point drifts off for ever."""

    def __init__(self, point: SumPoint, h: Prox, alpha: float) -> None:
        self.h = h
        self.may_drift = may_drift(point.f, h, alpha)
        self.first = self.best = point.value + h.value(point.x)
        self.least_error, self.idle, self.drifts = math.inf, 0, 0
        self._trail: deque[tuple[float, Vector, Vector]] = deque(maxlen=6)  # error, x and image

    def is_settled(self, point: SumPoint, error: float) -> bool:
        """Whether the point has hardly moved since the error was last much larger."""
        if not self.may_drift or not self._trail:
            return not self.may_drift
        _, x, image = next((past for past in reversed(self._trail) if past[0] >= 30 * error), self._trail[0])
        return not is_drifting(point, self.h, x, image)

    def judge(self, point: SumPoint, reached: SumPoint, error: float, was_stationary: bool) -> Ending | None:
        value = reached.value + self.h.value(reached.x)
        gain, self.best = self.best - value, min(self.best, value)
        if np.abs(reached.x).max() > 1e100:
            return Ending.UNATTAINED
        if self.may_drift:
            if was_stationary and is_drifting(reached, self.h, point.x, point.image):
                return Ending.UNATTAINED
            is_futile = gain <= 1e-13 * (self.first - value)
            self.drifts = self.drifts + 1 if is_futile and not self.is_settled(point, error) else 0
            self._trail.append((error, point.x, point.image))
            if self.drifts >= PATIENCE - 1:
                return Ending.UNATTAINED
        has_paid = gain > 1e-14 * abs(value) or error < 0.95 * self.least_error
        self.least_error, self.idle = min(self.least_error, error), 0 if has_paid else self.idle + 1
        return Ending.STALLED if self.idle >= PATIENCE else None

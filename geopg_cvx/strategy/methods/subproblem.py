"""Minimise a quadratic model + h: GeoPG, restarted from a Newton point whenever the scheduler asks for one.

The model's value never rises. A restart drops GeoPG's ball, so the paper's rate holds only between restarts.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ...engine.geopg import Iterate, geopg
from ...engine.protocols import Point, Vector
from ...engine.step import Step, decrease
from ...tuning import proximal_newton as tuning
from ..linsolve.system import Solve
from ..prepare.scaling import ScaledProx
from ..run import Run
from .preconditioner import Preconditioner
from .projected_gradients import faces_of, projected_gradients
from .quadratic import QuadraticModel
from .scheduler import Plan, Scheduler
from .semismooth_newton import ActiveManifold, NewtonStep

Started = tuple[Iterator[Iterate], Iterate]  # a run of GeoPG, and its first iterate


class Solution(NamedTuple):
    v: Vector  # the minimiser is the prox at v,
    t: float  # with this step
    residual: float
    newton: NewtonStep | None  # the last one


class Subproblem:
    def __init__(
        self,
        model: QuadraticModel,
        h: ScaledProx,
        scheduler: Scheduler,
        preconditioner: Preconditioner,
        run: Run,
    ) -> None:
        assert model.damping is not None
        self._hessian = scheduler.hessian  # the model's, unscaled
        self._model, self._h, self._run, self._damping = model, h, run, model.damping
        self._alpha, self._scheduler, self._kept = float(model.damping.min()), scheduler, preconditioner

    def solve(self, t: float, place: Callable[[Vector], Vector]) -> Solution:
        """`t` is the first step size, and `place` takes a point to the whole problem, for an observer."""
        run, scheduler, newton = self._run, self._scheduler, None
        iterates, iterate = self._start(self._model.at(self._model.origin), t)
        for _ in range(tuning.MAX_ITERATIONS):
            run.tick(iterate, place)
            scheduler.observe(step := iterate.step, residual := _residual(step))
            if run.ending or scheduler.is_done():
                break
            if (plan := scheduler.plan(step)) is not None:
                restart: Solution | Started | None
                if not plan.is_truncated:
                    newton, restart = self._factorised(step, plan.manifold)
                elif self._h.h.is_piecewise_linear:
                    restart = self._projected(step, plan)
                else:
                    restart = self._truncated(step, plan)
                if isinstance(restart, Solution):
                    return restart._replace(newton=newton)
                if restart is not None:
                    iterates, iterate = restart
                    continue
            if not scheduler.grants_iteration():
                break
            iterate = next(iterates)
        return Solution(iterate.step.trial.v, iterate.step.t, residual, newton)

    def _start(self, point: Point, t: float) -> Started:
        """Under a costly prox, the line search takes the root that the last Jacobian predicts."""
        variant = self._run.settings.variant(
            self._alpha,
            t,
            root_tolerance=math.inf if self._scheduler.is_prox_bound else tuning.ROOT_TOLERANCE,
            max_step=tuning.MAX_STEP,
            fits_first_step=True,
        )
        iterates = geopg(self._model, self._h, point, variant)
        return iterates, next(iterates)

    def _factorised(self, step: Step, manifold: ActiveManifold) -> tuple[NewtonStep, Started | None]:
        model, newton, restart = self._model, manifold.newton_step(self._damping), None
        if (direction := newton.direction) is not None:
            point = model.at(step.point.x + direction, step.point.image + model.image(direction))
            restart = self._restart(step, point)
        self._run.tally.count_newton_step(newton.factorisations)
        self._scheduler.note_newton_step(manifold, newton.factorisations, is_taken=restart is not None)
        return newton, restart

    def _truncated(self, step: Step, plan: Plan) -> Started | None:
        restart, unit, unscaled = None, self._h.unit, self._kronecker(plan)
        inverse = unscaled and (lambda residual: unscaled(residual / unit) / unit)
        for point in plan.manifold.truncated_steps(self._model, self._goes_on, inverse):
            if (lower := self._restart(step, point)) is None:
                break
            restart, step = lower, lower[1].step
        self._run.tally.count_newton_step(factorisations=0)
        self._scheduler.note_truncated_step(is_taken=restart is not None)
        return restart

    def _projected(self, step: Step, plan: Plan) -> Solution | Started | None:
        """In unscaled variables, where kinks are met exactly. At the goal, GeoPG need not restart."""
        h, unit, t = self._h, self._h.unit, step.t
        squares = unit * unit
        damping, steps = self._damping / squares, t * squares
        iterates = projected_gradients(
            lambda move: self._hessian @ move + damping * move,
            faces_of(h.h, h.weight, steps),
            h.exact(step.trial.v, t),
            step.point.gradient / unit,
            self._kept.secants,
            self._kronecker(plan) or partial(np.multiply, squares),
        )
        found, residual = None, math.inf
        for found in iterates:
            residual = math.sqrt((squares * found.residual).dot(found.residual))
            if not self._goes_on(residual):
                break
        self._run.tally.count_newton_step(factorisations=0)
        if found is not None and self._scheduler.is_satisfied:
            return Solution((found.x + steps * (found.residual - found.gradient)) / unit, t, residual, None)
        restart = found and self._restart(step, self._model.at(found.x / unit, found.gradient * unit))
        self._scheduler.note_truncated_step(is_taken=restart is not None)
        return restart

    def _goes_on(self, residual: float) -> bool:
        return self._scheduler.grants_conjugate_iteration(residual) and not self._run.ending

    def _kronecker(self, plan: Plan) -> Solve | None:
        if plan.renews_kronecker:
            self._kept.renew_kronecker(self._hessian, self._damping / self._h.unit**2)
        return self._kept.kronecker if plan.manifold.is_everything else None

    def _restart(self, step: Step, point: Point) -> Started | None:
        """GeoPG from the Newton point, if the model is lower after its first step."""
        iterates, first = self._start(point, step.t)
        return (iterates, first) if decrease(step, first.step) > 0 else None


def _residual(step: Step) -> float:
    """The length of a subgradient of F at x⁺."""
    subgradient = step.point.gradient + step.subgradient
    return math.sqrt(subgradient @ subgradient)

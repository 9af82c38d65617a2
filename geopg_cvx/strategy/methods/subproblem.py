"""Minimise a quadratic model + h: GeoPG, restarted from a Newton point whenever the scheduler asks for one.

The model's value never rises. A restart drops GeoPG's ball, so the paper's rate holds only between restarts.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ...engine.geopg import Iterate, geopg
from ...engine.protocols import Point, Vector
from ...engine.step import Step, decrease
from ...model.hessian.across_copies import KroneckerProduct
from ...tuning import proximal_newton as tuning
from ..linsolve.kronecker_inverse import kronecker_inverse
from ..linsolve.system import Solve
from ..prepare.scaling import ScaledProx
from ..run import Run
from .quadratic import QuadraticModel
from .scheduler import Plan, Scheduler
from .semismooth_newton import ActiveManifold, NewtonStep

Started = tuple[Iterator[Iterate], Iterate]  # a run of GeoPG, and its first iterate


class Solution(NamedTuple):
    step: Step
    residual: float
    newton: NewtonStep | None  # the last one


class Subproblem:
    def __init__(self, model: QuadraticModel, h: ScaledProx, run: Run) -> None:
        assert model.damping is not None
        self._model, self._h, self._run, self._damping = model, h, run, model.damping
        self._alpha = float(model.damping.min())
        # Then the line search takes the root that the last Jacobian predicts, and tries no other.
        self._is_prox_bound = h.h.cost > tuning.COSTLY_PROX * (model.hessian.product_cost + h.h.size)

    def solve(self, t: float, scheduler: Scheduler, place: Callable[[Vector], Vector]) -> Solution:
        """`t` is the first step size, and `place` takes a point to the whole problem, for an observer."""
        run, newton = self._run, None
        iterates, iterate = self._start(self._model.at(self._model.origin), t)
        for _ in range(tuning.MAX_ITERATIONS):
            run.tick(iterate, place)
            scheduler.observe(step := iterate.step, residual := _residual(step))
            if run.ending or scheduler.is_done():
                break
            if (plan := scheduler.plan(step)) is not None:
                if plan.is_truncated:
                    restart = self._truncated(step, plan, scheduler)
                else:
                    newton, restart = self._factorised(step, plan.manifold, scheduler)
                if restart is not None:
                    iterates, iterate = restart
                    continue
            if not scheduler.grants_iteration():
                break
            iterate = next(iterates)
        return Solution(iterate.step, residual, newton)

    def _start(self, point: Point, t: float) -> Started:
        variant = self._run.settings.variant(
            self._alpha,
            t,
            root_tolerance=math.inf if self._is_prox_bound else tuning.ROOT_TOLERANCE,
            max_step=tuning.MAX_STEP,
            fits_first_step=True,
        )
        iterates = geopg(self._model, self._h, point, variant)
        return iterates, next(iterates)

    def _factorised(
        self, step: Step, manifold: ActiveManifold, scheduler: Scheduler
    ) -> tuple[NewtonStep, Started | None]:
        model, newton, restart = self._model, manifold.newton_step(self._damping), None
        if (direction := newton.direction) is not None:
            point = model.at(step.point.x + direction, step.point.image + model.image(direction))
            restart = self._restart(step, point)
        self._run.tally.count_newton_step(newton.factorisations)
        scheduler.note_newton_step(manifold, newton.factorisations, is_taken=restart is not None)
        return newton, restart

    def _truncated(self, step: Step, plan: Plan, scheduler: Scheduler) -> Started | None:
        def goes_on(residual: float) -> bool:
            return scheduler.grants_conjugate_iteration(residual) and not self._run.ending

        restart, inverse = None, plan.likeness and self._rough_inverse(*plan.likeness)
        for point in plan.manifold.truncated_steps(self._model, goes_on, inverse):
            if (lower := self._restart(step, point)) is None:
                break
            restart, step = lower, lower[1].step
        self._run.tally.count_newton_step(factorisations=0)
        scheduler.note_truncated_step(is_taken=restart is not None)
        return restart

    def _rough_inverse(self, product: KroneckerProduct, diagonal: Vector) -> Solve | None:
        unit = self._h.unit
        solve = kronecker_inverse(product, diagonal + self._damping / unit**2)
        return solve and (lambda residual: solve(residual / unit) / unit)

    def _restart(self, step: Step, point: Point) -> Started | None:
        """GeoPG from the Newton point, if the model is lower after its first step."""
        iterates, first = self._start(point, step.t)
        return (iterates, first) if decrease(step, first.step) > 0 else None


def _residual(step: Step) -> float:
    """The length of a subgradient of F at x⁺."""
    subgradient = step.point.gradient + step.subgradient
    return math.sqrt(subgradient @ subgradient)

"""GeoPG on a quadratic model, with a Newton step whenever one is worth its price.

Prices are counted in operations. We rent (iterate, multiply by the data) until that has cost a fair
share of buying (factorising, forming the Hessian) and the observed rate promises no early end.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ..engine.geopg import Iterate, geopg
from ..engine.protocols import Point, Vector
from ..engine.step import Step, decrease
from ..model.matrices import CALL_COST
from .face import Face
from .quadratic import QuadraticModel
from .run import Run
from .scaling import ScaledProx

MAX_STEP = 1e4  # in scaled variables; far longer steps would round x away inside the prox
MAX_ITERATIONS = 3000


class Solved(NamedTuple):
    step: Step
    face: Face | None  # of the last Newton step


class Subproblem:
    def __init__(
        self, model: QuadraticModel, h: ScaledProx, run: Run, place: Callable[[Vector], Vector]
    ) -> None:
        self.model, self.curvature, self.h, self.run, self.place = model, model.curvature, h, run, place
        self._overhead = 90 * CALL_COST + 60 * model.curvature.size + 2.5 * h.h.cost
        self._alpha = float(model.curvature.damping.min())

    def _start(self, point: Point, t: float) -> tuple[Iterator[Iterate], Iterate]:
        variant = self.run.settings.variant(self._alpha, t, root_tolerance=0.03, max_step=MAX_STEP)
        iterates = geopg(self.model, self.h, point, variant)
        return iterates, next(iterates)

    def solve(self, t: float, target: float, credit: float, must_factorise: bool) -> Solved:
        """Iterate until the residual is below `target`. `credit` is rent paid on earlier, similar models."""
        iterates, iterate = self._start(self.model.at(self.model.origin), t)
        face, patience = None, 1.0
        since, next_look, opening = 0, 0 if credit or must_factorise else 2, _residual(iterate.step)
        for _ in range(MAX_ITERATIONS):
            self.run.tick(iterate, self.place)
            self.curvature.hessian.f.meter.add(self._overhead)
            residual = _residual(iterate.step)
            is_done = residual <= target or iterate.step.is_negligible
            if self.run.ending or (is_done and not must_factorise):
                break
            if since >= next_look or is_done:
                next_look = max(since + 1, int(1.3 * since))
                rate = math.log(opening / residual) / since if since and 0 < residual < opening else 0.0
                to_go = math.log(residual / target) / rate if rate > 0 and not is_done else math.inf
                spent = credit + since * self._iteration_cost
                self._consider_forming(credit, to_go)
                if (
                    fresh := self._face_worth_solving(iterate.step, spent / patience, to_go, must_factorise)
                ) is not None:
                    face, must_factorise, credit = fresh, False, 0.0
                    restart = self._newton(fresh)
                    patience = 1.0 if restart else 2 * patience
                    since, next_look, opening = 0, 1, residual
                    if restart:
                        iterates, iterate = restart
                        opening = _residual(iterate.step)
                        continue
                if is_done:
                    break
            iterate, since = next(iterates), since + 1
        return Solved(iterate.step, face)

    @property
    def _iteration_cost(self) -> float:
        return self._overhead + 1.2 * self.curvature.product_cost

    def _consider_forming(self, credit: float, to_go: float) -> None:
        curvature, hessian = self.curvature, self.curvature.hessian
        if (
            curvature.matrix is None
            and self.run.settings.gram
            and 2 * hessian.entries < curvature.product_cost
        ):
            rent, price = credit + curvature.rent, hessian.forming_price
            if rent >= price or (rent >= price / 4 and to_go * curvature.product_cost >= price):
                curvature.form()

    def _face_worth_solving(self, step: Step, spent: float, to_go: float, is_wanted: bool) -> Face | None:
        forming = self.curvature.hessian.forming_price if self.curvature.matrix is None else 0.0
        if is_wanted:  # to confirm a verdict, we pay as much again as the whole solve has cost
            spent = max(self.curvature.hessian.f.meter.operations / 4, 1e8)
        if not self.run.settings.newton or spent < forming / 4:
            return None
        face = Face(self.curvature, self.h, step)
        price = forming + face.cost()
        is_worth_it = spent >= price or (spent >= price / 3 and to_go * self._iteration_cost >= price)
        return face if is_worth_it else None

    def _newton(self, face: Face) -> tuple[Iterator[Iterate], Iterate] | None:
        """GeoPG restarted from the Newton point, if its first step ends lower than we are."""
        step, direction = face.step, face.newton_direction()
        self.curvature.hessian.f.meter.add(face.factorisations * face.cost())
        if direction is None:
            return None
        image = self.model.image(direction)
        for share in (1.0, 0.3, 0.05):
            point = self.model.at(step.point.x + share * direction, step.point.image + share * image)
            iterates, first = self._start(point, step.t)
            if decrease(step, first.step) > 0:
                return iterates, first
        return None


def _residual(step: Step) -> float:
    """The length of a subgradient of F at x⁺."""
    subgradient = step.point.gradient + step.subgradient
    return math.sqrt(subgradient @ subgradient)

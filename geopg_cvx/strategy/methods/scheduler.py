"""The policy of one subproblem: iterate, assemble the Hessian, take a Newton step, or stop.

It is the ski-rental rule. We iterate until the observed rate of convergence says that the costly step is the
cheaper way, or until the iterations have cost as much as it would. Costs are operation counts, so the same
input always takes the same way. No choice made here can change what counts as optimal.
"""

import math
from typing import NamedTuple

from ...engine.protocols import TINY
from ...engine.step import Step
from ...model.hessian.reduced import ReducedHessian
from ...tuning import proximal_newton as tuning
from ...tuning.machine import CALL_COST
from ..prepare.scaling import ScaledProx
from ..run import Settings
from .quadratic import ScaledHessian
from .semismooth_newton import ActiveManifold


class Goal(NamedTuple):
    residual: float  # that must be reached
    finest: float  # below which more is of no use
    horizon: float  # the residual down to which this Hessian will serve, in later subproblems too
    spare: float  # what may be spent on getting from `residual` towards `finest`
    wants_factor: bool  # for a verdict: spend the spare on a Newton step, or not at all


class Pace(NamedTuple):
    """The fall of log(residual) in one iteration, as the last subproblem saw it."""

    latest: float = 1.0  # of whichever method ran last
    geometric: float = 1.0  # of GeoPG
    has_kronecker: bool = False  # whether conjugate gradients had that preconditioner


class Plan(NamedTuple):
    """A Newton step that pays."""

    manifold: ActiveManifold
    is_truncated: bool  # by conjugate gradients, and not by a factorisation
    renews_kronecker: bool = False  # which preconditions them


class Scheduler:
    def __init__(
        self, hessian: ReducedHessian, h: ScaledProx, goal: Goal, pace: Pace, settings: Settings
    ) -> None:
        self.hessian, self._h, self._goal, self._settings = hessian, h, goal, settings
        self._prior_rate = self._rate = pace.latest
        self._geometric_rate = pace.geometric
        self._overhead = (
            tuning.ITERATION_CALLS * CALL_COST
            + tuning.ITERATION_ENTRY * hessian.size
            + tuning.ITERATION_PROXES * h.h.cost
        )
        self._spare, self._reluctance, self._newton_steps = goal.spare, 1.0, 0
        self._trail: list[float] = []  # the least residuals since the last factorisation,
        self._spent = 0.0  # and what their iterations have cost
        self._residual, self._next_decision = math.inf, 0
        self._is_enough = self._is_finest = False
        self._awaits_factor = False  # whether conjugate gradients stopped because one pays
        self._last: ActiveManifold | None = None  # at the last decision
        self._conjugate: ActiveManifold | None = None  # while conjugate gradients are the iteration,
        self._opening, self._trusted = math.inf, 0.0  # the residuals at which they start and stop
        self._next_truncated, self._pause, self._has_truncated = 0, 1, False
        self._may_project = h.h.is_piecewise_linear
        # Then a decision costs nothing beside an iteration, and conjugate gradients next to nothing.
        self.is_prox_bound = h.h.cost > tuning.COSTLY_PROX * (hessian.product_cost + h.h.size)
        self._has_kronecker, self._has_renewed = pace.has_kronecker, False

    @property
    def pace(self) -> Pace:
        return Pace(self._rate, self._geometric_rate, self._has_kronecker)

    def observe(self, step: Step, residual: float) -> None:
        self.hessian.f.ledger.add(self._overhead)
        self._note(residual)
        self._is_enough |= step.is_negligible
        self._is_finest |= step.is_negligible and not self._goal.wants_factor

    def _note(self, residual: float) -> None:
        trail, prior = self._trail, tuning.PRIOR_ITERATIONS
        self._residual, self._spent = residual, self._spent + self._iteration_cost * bool(trail)
        trail.append(min(residual, *trail[-1:], math.inf))
        if len(trail) >= prior and trail[-1] > 0:
            recent = trail[(len(trail) - 1) // prior :]
            fall = math.log(recent[0] / recent[-1]) + prior * self._prior_rate + tuning.SLOWEST_RATE
            self._rate = fall / (len(recent) - 1 + prior)
            self._geometric_rate = self._geometric_rate if self._has_truncated else self._rate
        self._is_enough, self._is_finest = residual <= self._goal.residual, residual <= self._goal.finest

    def is_done(self) -> bool:
        if self._newton_steps == tuning.MAX_NEWTON_STEPS or len(self._trail) >= tuning.MAX_ITERATIONS:
            return True
        return self._is_enough and (self._is_finest or self._spare < self._iteration_cost)

    @property
    def is_satisfied(self) -> bool:
        """Whether the goal is met, and no factorisation is to follow."""
        return self._is_enough and not (self._goal.wants_factor or self._awaits_factor)

    def grants_iteration(self) -> bool:
        """One of GeoPG."""
        self._conjugate = None
        return self._grants()

    def grants_conjugate_iteration(self, residual: float) -> bool:
        """After one that left this residual. They give way to a factorisation that pays."""
        assert (manifold := self._conjugate) is not None
        self.hessian.f.ledger.add(self._iteration_cost - self.hessian.product_cost)
        self._note(residual)
        self._awaits_factor = False
        if self.is_done() or not self._grants() or residual <= self._trusted:
            return False
        if self._is_due() and (self._factor_pays(manifold) or self._kronecker_pays(manifold)):
            self._next_decision, self._awaits_factor = 0, True
            return False
        return True

    def _grants(self) -> bool:
        """Beyond the goal, only while the spare would reach the finest residual."""
        if not self._is_enough:
            return True
        self._spare -= self._iteration_cost
        to_finest = self._iterations_to(self._goal.finest) * self._iteration_cost
        return not (self._goal.wants_factor or to_finest > self._spare)

    def plan(self, step: Step) -> Plan | None:
        """A Newton step, if one pays."""
        if not (self._is_due() and self._settings.newton):
            return None
        may_truncate = not self._is_enough and len(self._trail) >= self._next_truncated
        if self._budget() < 2 * self._overhead and not may_truncate:
            return None
        manifold = ActiveManifold(
            ScaledHessian(self.hessian, self._h.unit), self._h, step, self._goal.wants_factor
        )
        last, self._last, self._conjugate = self._last, manifold, None
        if self._factor_pays(manifold):
            return Plan(manifold, is_truncated=False)
        if not (may_truncate and self._truncation_pays(manifold, last)):
            return None
        # A curved manifold is followed only as far as the last step has shown Newton's method to converge.
        fall = min((self._residual / self._opening) ** tuning.NEWTON_ORDER, tuning.LOOSEST_CURVED_STEP)
        self._trusted = self._residual * (fall or tuning.LOOSEST_CURVED_STEP) * manifold.is_curved
        self._conjugate, self._opening, self._has_truncated = manifold, self._residual, True
        if renews := self._kronecker_pays(manifold):
            self._has_kronecker = self._has_renewed = True
        return Plan(manifold, True, renews)

    def _is_due(self) -> bool:
        """Whether it is time to decide. If so, the Hessian is assembled if products alone pay for it."""
        count, hessian = len(self._trail), self.hessian
        if count <= self._next_decision and not self._is_enough:
            return False
        self._next_decision = count if self.is_prox_bound else int(tuning.DECISION_SPACING * count)
        if self._settings.gram and not hessian.is_assembled and self._products_pay():
            hessian.assemble()
        return True

    def _products_pay(self) -> bool:
        hessian, iterations = self.hessian, self._iterations_to(self._goal.horizon)
        products = tuning.PROJECTED_PRODUCTS if self._may_project else tuning.ITERATION_PRODUCTS
        saving = products * (hessian.product_cost - hessian.assembled_product_cost)
        return saving > 0 and max(iterations * saving, hessian.spent_on_products) >= hessian.marked_up_cost

    def _budget(self) -> float:
        """What a factorisation may cost."""
        forecast = self._iterations_to(self._goal.residual) * self._iteration_cost
        return (
            self._spare * self._is_enough or max(self._spent, forecast / self._reluctance) / self._reluctance
        )

    def _factor_pays(self, manifold: ActiveManifold) -> bool:
        hessian, budget = self.hessian, self._budget()
        # Flat pieces need less than the whole Hessian, and count it themselves.
        assembly = 0.0 if hessian.is_assembled or manifold.merging else hessian.marked_up_cost
        if not self._spare * self._is_enough:  # later subproblems bear their share
            to_go, to_horizon = map(self._iterations_to, (self._goal.residual, self._goal.horizon))
            assembly *= (to_go + 1) / (to_horizon + 1)
        if budget < assembly + 2 * self._overhead:
            return False
        cost, order = assembly + manifold.cost + self._iteration_cost, manifold.order
        if cost <= budget < cost + min(order**3, tuning.MAX_DELAY * self._iteration_cost):
            cost += hessian.fill_cost * (order / hessian.size) ** 3
        return budget >= cost

    def _kronecker_pays(self, manifold: ActiveManifold) -> bool:
        """An old one serves as long as it can, since the secants make up for its age."""
        budget = self._spent / tuning.KRONECKER_RENEWAL if self._has_kronecker else self._budget()
        is_open = not self._has_renewed and manifold.is_everything
        return is_open and self.hessian.kronecker_cost < budget  # both may be infinite

    def _truncation_pays(self, manifold: ActiveManifold, last: ActiveManifold | None) -> bool:
        """Unless they are projected, conjugate gradients wait until GeoPG has settled the manifold."""
        if manifold.product_cost == math.inf or manifold.merging or manifold.order == 0:
            return False
        if self._h.h.ignores().all():
            return True
        to_go = self._iterations_to(self._goal.residual) * self._rate / self._geometric_rate
        if self._may_project:
            return to_go >= tuning.SHORTEST_PROJECTED
        shortest = tuning.SHORTEST_PROX_BOUND if self.is_prox_bound else tuning.SHORTEST_TRUNCATED
        if last is None or to_go < shortest or self._residual > self._trail[-1]:  # or it stands by chance
            return False
        return manifold.changes_since(last) <= tuning.SETTLED_MANIFOLD * manifold.order

    def note_newton_step(self, manifold: ActiveManifold, factorisations: int, is_taken: bool) -> None:
        self.hessian.f.ledger.add(factorisations * manifold.cost)
        self._newton_steps += 1
        self._trail, self._spent, self._next_decision, self._conjugate = [], 0.0, 0, None
        self._reluctance = 1.0 if is_taken else tuning.BACK_OFF * self._reluctance
        self._spare *= not (self._is_enough or self._goal.wants_factor)

    def note_truncated_step(self, is_taken: bool) -> None:
        """After a failure GeoPG runs ever longer. Under a costly prox, the first has wasted one iteration."""
        count = len(self._trail)
        if not is_taken:
            self._pause = (
                tuning.BACK_OFF * self._pause if self.is_prox_bound else (tuning.BACK_OFF - 1) * count
            )
            self._is_enough = self._is_finest = False
        self._next_truncated = count + (1 if is_taken else self._pause)

    @property
    def _iteration_cost(self) -> float:
        if self._conjugate is None:
            return self._overhead + tuning.ITERATION_PRODUCTS * self.hessian.product_cost
        if self._may_project:
            return (
                tuning.PROJECTED_CALLS * CALL_COST
                + tuning.PROJECTED_ENTRY * self.hessian.size
                + self.hessian.product_cost
            )
        around = tuning.CONJUGATE_CALLS * CALL_COST + tuning.CONJUGATE_ENTRY * self.hessian.size
        return around + self._conjugate.product_cost + self.hessian.product_cost

    def _iterations_to(self, residual: float) -> float:
        return math.log(max(self._residual / (residual or TINY), 1)) / self._rate

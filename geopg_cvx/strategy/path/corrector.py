"""From a prediction to the answer, for a piecewise linear h: projected L-BFGS on the screened columns.

On a quadratic whose active set has settled, the steps are those of preconditioned conjugate gradients. The
result is only a proposal, which a descent on the whole problem judges, and finishes if need be.
"""

import numpy as np

from ...engine.protocols import Vector
from ...model.composite import Composite, Hidden
from ...tuning import paths as tuning
from ..outcome import Ending
from ..prepare.scaling import metric
from ..run import Run
from ..verify.forces import ForwardBackward, KKTScale
from ..verify.progress import ProgressMonitor
from ..verify.verdict import Verdict
from .back_off import BackOff
from .inverse_hessian import InverseHessian
from .projected_step import projected_step
from .screening import Narrowed, Screen, strong_rule, would_move


class Corrector:
    def __init__(self, size: int) -> None:
        self._screen, self._inverse = Screen(), InverseHessian(size)
        self._back_off = BackOff()

    def correct(self, problem: Composite, last: Verdict, ratio: float, x: Vector, run: Run) -> Vector:
        """`last` is the verdict at a weight that differs by this ratio, and x the prediction."""
        f, h = problem.f, problem.h
        if (limits := h.limits(last.point.x)) is not None:  # a line knows nothing of the next kink
            x = np.clip(x, *limits)
        if not self._back_off.allows():
            return x
        needed = strong_rule(last, ratio**tuning.STRONG_RULE) | (x != last.point.x)
        # What the screen has missed should show before many steps are spent on the last digits.
        for most in (tuning.FIRST_STEPS, *[tuning.MAX_STEPS] * tuning.MAX_SCREENS):
            narrowed = self._screen.narrowed(f, x, needed)
            x, ending = self._on_screen(problem, narrowed, most, run)
            if ending not in (Ending.OPTIMAL, Ending.ROUND_LIMIT):
                break
            if narrowed.f is not f:
                needed |= would_move(h, x, f.at(x).gradient, last.prox_step.steps)
            if ending is Ending.OPTIMAL and self._screen.covers(needed):
                break
        self._back_off.note(has_failed=ending is not Ending.OPTIMAL)
        return x

    def _on_screen(
        self, problem: Composite, narrowed: Narrowed, most: int, run: Run
    ) -> tuple[Vector, Ending]:
        """A whole x after at most so many steps, and how they ended on the screen."""
        columns, x, tol = narrowed.columns, narrowed.held, run.settings.tol
        if len(columns) == 0 or not np.isfinite((point := narrowed.f.at(x[columns])).gradient).all():
            return x, Ending.STALLED if len(columns) else Ending.OPTIMAL
        typical = metric(point, h := problem.h.restricted(columns, x))
        self._inverse.turn_to(narrowed, point, typical)
        prox_step = ForwardBackward(point, h, tuning.FIRST_STEP / typical)
        scale = KKTScale(point, prox_step.subgradient, 1 / typical, prox_step.active_set)
        patience = tuning.PATIENCE if len(columns) > tuning.FACTOR_ORDER else tuning.FACTOR_PATIENCE
        goal, progress = tuning.AIM * tol, ProgressMonitor(patience, [tuning.PROGRESS])
        for number in range(most + 1):
            progress.note(error := scale.error(prox_step.mapping))
            if error <= goal:
                verdict = Verdict(point, h, prox_step, Hidden(), scale)
                goal = error * verdict.reduction_for_proof(problem.alpha, tuning.AIM * tol)
            if error <= goal or number == most or progress.has_stalled or run.ending:
                break
            run.tally.count_iteration(is_geometric=False)
            if (reached := projected_step(point, prox_step, self._inverse, run)) is None:
                break
            self._inverse.note_step(point, reached)
            point, prox_step = reached, ForwardBackward(reached, h, prox_step.steps)
        unfinished = Ending.ROUND_LIMIT if number == most else Ending.STALLED
        return narrowed.placed(point.x), Ending.OPTIMAL if error <= goal else unfinished

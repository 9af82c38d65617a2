"""What a path knows of the inverse Hessian: a lagged factor, pairs for what that lacks, and secants."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from ...engine.protocols import Vector
from ...model.smooth import SumPoint
from ...tuning import paths as tuning
from ...tuning.machine import CALL_COST
from ..linsolve.secants import Secants
from ..linsolve.system import Solve
from ..run import Run
from .lagged_factor import LaggedFactor
from .pairing import Pairing
from .screening import Narrowed


class InverseHessian:
    _narrowed: Narrowed
    _diagonal: Callable[[], Vector]

    def __init__(self, size: int) -> None:
        self._factor, self._pairing, self._columns = LaggedFactor(size), Pairing(size), np.zeros(0, np.intp)
        self._secants = Secants(self._columns, tuning.SECANTS)
        self._fitted: tuple[Vector, Solve] | None = None  # the preconditioner, with its free entries
        self._step_cost, self._steps_due = 0.0, 0

    def turn_to(self, narrowed: Narrowed, point: SumPoint, typical: Vector) -> None:
        """To a new weight or screen. `typical` is a positive curvature for each column."""
        f, columns = narrowed.f, narrowed.columns
        if columns is not self._columns:
            self._columns, self._secants = columns, Secants(columns, tuning.SECANTS)
        self._narrowed, self._fitted = narrowed, None
        self._diagonal = cache(partial(_diagonal, point, typical))
        self._step_cost = (
            2 * f.product_cost + tuning.STEP_ROW * len(point.image) + tuning.STEP_CALLS * CALL_COST
        )
        self._steps_due = tuning.QUADRATIC_STEPS if f.is_quadratic else tuning.CURVED_STEPS
        if len(columns) > tuning.FACTOR_ORDER:
            self._pairing.admit(point, columns, self._diagonal(), self._factor.knows(columns))

    @property
    def spare_solves(self) -> int:
        """How many one step may take, to find its way between the kinks."""
        own = (
            self._factor.solve_cost + tuning.SOLVE_ENTRY * len(self._columns) + tuning.SOLVE_CALLS * CALL_COST
        )
        return int((tuning.STOP_STEPS * self._step_cost + tuning.STOP_COST) / own)

    def on(self, point: SumPoint, free: Vector, run: Run) -> Solve:
        """That of the block on these sorted columns of the screen."""
        factor, columns = self._factor, self._columns
        is_exact = factor.is_exact(self._narrowed.whole, columns[free])
        is_due = not is_exact and factor.may_assemble(columns)
        if is_due and factor.assemble(self._narrowed.widened(point), columns, run):
            self._secants, self._fitted = Secants(columns, tuning.SECANTS), None
        is_new = factor.fit(columns[free], self._step_cost, run)
        if is_new or self._fitted is None or not np.array_equal(free, self._fitted[0]):
            self._fitted = free, self._preconditioner(free)
        rough, is_free = self._fitted[1], np.bincount(free, minlength=len(columns)) > 0

        def padded(v: Vector) -> Vector:
            return np.bincount(free, v, len(columns))

        inverse = self._secants.updated(lambda b: padded(rough(b[free])), is_free)
        return lambda b: inverse(padded(b))[free]

    def note_step(self, point: SumPoint, reached: SumPoint) -> None:
        self._secants.add(reached.x - point.x, reached.gradient - point.gradient)
        self._steps_due -= 1
        if self._steps_due < 0:
            self._factor.note_waste(self._step_cost)

    def _preconditioner(self, free: Vector) -> Solve:
        factored, rest = self._factor.on(self._columns[free])
        if len(rest) == 0:
            return factored
        paired = self._pairing.on(self._columns[free], rest, self._diagonal()[free])
        return lambda b: factored(b) + paired(b)


def _diagonal(point: SumPoint, typical: Vector) -> Vector:
    """Of the Hessian, but never far below the typical one."""
    f = point.f
    if f.is_quadratic or point.curvatures is None:
        return typical
    own = (term.map.column_squares(c.rough_diagonal(), f.size) for term, c in zip(f.terms, point.curvatures))
    return np.maximum(sum(own, f.ridge), tuning.FLATTEST * typical)

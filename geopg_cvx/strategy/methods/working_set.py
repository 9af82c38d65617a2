"""The working set: which entries the next subproblem may move, and how heavily h weighs in it.

It holds every entry that is off its kink, and the worst violator. The others stay where they are, and the
optimality test looks at all of them, so a poor choice costs rounds only.

Bertrand, Klopfenstein, Bannier, Gidel, Massias: Beyond L1: faster and better sparse models with skglm. 2022.
"""

import math
from typing import NamedTuple

import numpy as np

from ...engine.protocols import Vector
from ...model.composite import inside
from ...model.functions import Prox
from ...model.smooth import SmoothSum, SumPoint
from ...tuning import proximal_newton as tuning
from ..verify.forces import ForwardBackward


class Choice(NamedTuple):
    columns: Vector
    weight: float  # on h; above 1 during the continuation from the weight at which nothing moves
    left_out: float  # the share of the violation that the columns miss
    is_settled: bool  # whether the next choice will probably be much the same


def wants_working_set(f: SmoothSum) -> bool:
    _, rows, size = _shape(f)
    is_narrow = size <= tuning.NARROW_ENTRIES and rows > tuning.NARROW_ASPECT * size
    is_worth_it = f.size > tuning.LEAST_ENTRIES or f.product_cost > tuning.LEAST_PRODUCT
    return is_worth_it and not is_narrow and all(term.map.has_columns for term in f.terms)


def _shape(f: SmoothSum) -> tuple[int, int, int]:
    """A matrix variable is judged by one of its columns: their number, and the rows and size of each."""
    copies = max((piece.backend.copies for term in f.terms for piece in term.map.pieces), default=1)
    return copies, (sum(term.map.rows for term in f.terms) or f.size) // copies, f.size // copies


class WorkingSet:
    """The entries off their kinks, plus the worst violators of the optimality conditions."""

    def __init__(self, f: SmoothSum, h: Prox, is_on: bool, rank: int | None = None) -> None:
        """Given the Hessian's `rank`, the set holds only a few entries more."""
        self.h, self.columns, self._is_on = h, np.arange(f.size), is_on and wants_working_set(f)
        copies, rows, size = _shape(f)
        self._rows, self._rank = copies * rows, f.size if rank is None else rank
        room = max(tuning.FIRST_ROOM, min(rows, size, tuning.ROOM_LIMIT) // tuning.ROOM_DIVISOR)
        self._least_room = copies * room
        self._weight, self._last_value = math.inf, math.inf
        self._hoped = math.inf  # the violation that the last choice should have got below

    def choose(self, point: SumPoint, prox_step: ForwardBackward, metric: Vector) -> Choice:
        if not self._is_on:
            return Choice(self.columns, 1.0, 0.0, True)
        chosen = ~self.h.active_set(point.x)
        moving = int(np.count_nonzero(chosen))
        violation = np.abs(prox_step.mapping) / np.sqrt(metric)
        total = math.sqrt(violation.dot(violation))
        if total >= self._hoped:  # too few were let in; under a budget they may not even be able to move
            self._least_room *= 2
        # The set grows geometrically, but slowly near the number of rows, where the model turns singular.
        # If it has passed them, then a ridge or curved groups keep the model definite.
        room, is_saturating = int(tuning.GROWTH * moving), moving < tuning.SATURATED * self._rows
        room = max(self._least_room, min(room, (self._rows - moving) // 2) if is_saturating else room)
        room = min(room, max(self._rank - moving, tuning.BEYOND_RANK))
        (newcomers,), last_one = ((violation > 0) & ~chosen).nonzero(), None
        if len(newcomers) > room:
            newcomers = newcomers[self._by_group(violation)[newcomers].argpartition(-room)[-room:]]
            last_one = int(newcomers[0])
        self._lower_weight(point, prox_step, moving, last_one)
        chosen[newcomers] = True
        self._adopt(self.h.closure(chosen))
        violation[self.columns] = 0
        left_out = math.sqrt(violation.dot(violation)) / (total or 1.0)
        self._hoped = tuning.EXPECTED_FALL * total if self._weight == 1 and left_out else math.inf
        is_growing = len(newcomers) > 0 and len(self.columns) < len(chosen)
        is_shrinking = np.count_nonzero(prox_step.active_set[self.columns]) > tuning.SHRINKING * len(
            self.columns
        )
        return Choice(self.columns, self._weight, left_out, not (is_growing or is_shrinking))

    def _by_group(self, violation: Vector) -> Vector:
        """Entries that enter together get their mean square. `even_out` takes a geometric mean of them."""
        if self.h.is_separable:
            return violation
        return self.h.even_out(np.exp((violation / violation.max()) ** 2))

    def _lower_weight(
        self, point: SumPoint, prox_step: ForwardBackward, moving: int, last_one: int | None
    ) -> None:
        """Continuation: from a cold start, take a weight at which about the chosen entries would move.

        The true weight would let in many that must later be driven out again, which is slow on wide data.
        So would a fast descent of the weight, above all on correlated columns.
        """
        if self._weight == math.inf and (moving or self.h.value(prox_step.x_plus) == 0):
            self._weight = 1.0
        if self._weight > 1:  # a weight that lets nothing move would pass for a stall
            has_paid = point.value < self._last_value - tuning.WEIGHT_PROGRESS * abs(point.value)
            self._weight, self._last_value = self._weight if has_paid else 1.0, point.value
        holds_back = 1.0
        if last_one is not None:
            pull, hold = abs(point.gradient[last_one]), abs(prox_step.subgradient[last_one])
            holds_back = float(pull / hold) if hold > tuning.LEAST_HOLD * pull else 1.0
        weight = min(tuning.WEIGHT_SHARE * holds_back, self._weight / tuning.WEIGHT_FALL)
        self._weight = weight if weight > tuning.LAST_WEIGHT else 1.0

    def _adopt(self, chosen: Vector) -> None:
        """A set that is only a little too large stays, so that what was assembled for it serves again."""
        count = np.count_nonzero(chosen)
        if count and (
            len(self.columns) > tuning.KEPT_FACTOR * count + tuning.KEPT_EXTRA
            or np.count_nonzero(chosen[self.columns]) < count
        ):
            (self.columns,) = chosen.nonzero()


def at_vertex(point: SumPoint, h: Prox) -> SumPoint:
    """A cold start from which a working set can grow.

    The point of a simplex that is nearest to zero has all entries free. With fewer rows, the model is
    singular there, so we take a Frank-Wolfe step.
    """
    f, x = point.f, point.x
    rows = sum(term.map.rows for term in f.terms)
    if (
        not f.terms
        or np.count_nonzero(x) <= rows
        or f.ridge.any()
        or not all(t.map.has_columns for t in f.terms)
    ):
        return point
    pull = -point.gradient * (x != 0)
    if not 0 < (longest := float(np.abs(pull).max())) < math.inf:
        return point
    length = float(np.abs(x).sum())
    vertex = inside(h, x + tuning.VERTEX_STEP * length / longest * pull)
    is_fit = np.abs(vertex).sum() <= 2 * length and np.count_nonzero(~h.active_set(vertex)) <= rows
    return f.at(vertex) if is_fit and math.isfinite(h.value(vertex)) else point

"""Which entries the next subproblem may move, and how heavily h weighs in it."""

import math
from typing import NamedTuple

import numpy as np

from ..engine.protocols import Vector
from ..model.functions import Prox
from ..model.smooth import SmoothSum, SumPoint
from .verdict import Probe
import os
P=dict(first=10,grow=1.0,fall=0.25,c=0.6,ew=0.1);P.update(eval(os.environ.get("P","{}")))


class Choice(NamedTuple):
    columns: Vector
    weight: float  # on h; above 1 while we walk down from the weight at which nothing is active
    left_out: float  # the share of the violation that the columns miss
    is_growing: bool  # whether resting entries are still being let in


class WorkingSet:
    """The entries off their kinks, plus the worst violators of the optimality conditions."""

    def __init__(self, f: SmoothSum, h: Prox, is_on: bool) -> None:
        self.h, self.columns = h, np.arange(f.size)
        is_explicit = all(term.map.is_explicit for term in f.terms)
        self.is_on = is_on and is_explicit and (f.size > 100 or f.product_cost > 1e6)
        rows = sum(term.map.rows for term in f.terms) or f.size
        is_tall_and_narrow = f.size <= 250 and rows > 4 * f.size
        self.is_on &= not (is_tall_and_narrow and f.is_quadratic)  # one Gram matrix serves it all
        self.first = f.size if is_tall_and_narrow else max(20, min(rows, f.size, 4000) // P["first"])
        self.rows = rows
        self.weight: float | None = None
        self._hoped = math.inf  # the violation that the last choice should have got below

    def choose(self, point: SumPoint, probe: Probe, metric: Vector) -> Choice:
        size = len(metric)
        if not self.is_on:
            return Choice(self.columns, 1.0, 0.0, False)
        chosen = ~self.h.rests(point.x)
        active = int(np.count_nonzero(chosen))
        violation = np.abs(probe.mapping) / np.sqrt(metric)
        total = float(np.linalg.norm(violation))
        if total >= self._hoped:  # too few were let in; under a budget they may not even be able to move
            self.first *= 2
        candidates = np.flatnonzero((violation > 0) & ~chosen)
        room, weight = max(self.first, min(int(P["grow"]*active), (self.rows - active) // 2)), 1.0
        if len(candidates) > room:
            order = np.argpartition(violation[candidates], -room)
            weight = _weight_that_holds_back(point, probe, candidates[order[-room]])
            candidates = candidates[order[-room:]]
        # Too light a weight lets in entries that must later be driven out again, which is slow on wide data.
        if self.weight is None:
            limit = math.inf if active == 0 and self.h.value(probe.x_plus) != 0 else 1.0
        else:
            limit = P["fall"] * self.weight
        self.weight = max(min(P["c"] * weight, limit), 1.0)
        self.weight = self.weight if self.weight > 1.5 else 1.0

        chosen[candidates] = True
        chosen = self.h.closure(chosen)
        count = np.count_nonzero(chosen)
        can_stay = len(self.columns) <= 1.2 * count + 20 and np.count_nonzero(chosen[self.columns]) == count
        if count and not can_stay:  # otherwise, what was formed for the old set serves again
            self.columns = np.flatnonzero(chosen) if count < 0.9 * size else np.arange(size)
        violation[self.columns] = 0
        self._hoped = P.get('hope',0.8) * total if self.weight == 1 and violation.any() else math.inf
        return Choice(self.columns, self.weight, float(np.linalg.norm(violation)) / (total or 1.0), len(candidates) > 0)


def _weight_that_holds_back(point: SumPoint, probe: Probe, entry: int) -> float:
    """The factor on h at which the entry would only just stay at rest; 1 if none would hold it."""
    pull, hold = np.abs(point.gradient[entry]), np.abs(probe.subgradient[entry])
    return float(pull / hold) if hold > 1e-12 * pull else 1.0

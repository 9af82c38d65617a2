"""Which entries the next subproblem may move."""

import numpy as np

from ..engine.protocols import Vector
from ..model.functions import Prox

SMALL = 150  # below this many entries, choosing costs more than it saves
FIRST = 50


def choose(h: Prox, x: Vector, violation: Vector, last: Vector | None) -> tuple[Vector, float]:
    """The entries off their kinks plus the worst violators, and the share of the violation left out."""
    size = len(x)
    chosen = ~h.rests(x)
    active = int(np.count_nonzero(chosen))
    candidates = np.flatnonzero((violation > 0) & ~chosen)
    room = max(FIRST, active)
    if len(candidates) > room:
        candidates = candidates[np.argpartition(violation[candidates], -room)[-room:]]
    chosen[candidates] = True
    chosen = h.closure(chosen)
    count = np.count_nonzero(chosen)
    if count > 0.8 * size or count == 0:
        return np.arange(size), 0.0
    if last is not None and len(last) <= 1.3 * count + FIRST and np.count_nonzero(chosen[last]) == count:
        return last, _left_out(violation, last)  # what was formed for it can serve again
    columns = np.flatnonzero(chosen)
    return columns, _left_out(violation, columns)


def _left_out(violation: Vector, columns: Vector) -> float:
    outside = violation.copy()
    outside[columns] = 0
    return float(np.linalg.norm(outside) / (np.linalg.norm(violation) or 1.0))

"""A start at the data's level. From far away, a loss that flattens out says little of where that is.

The fit has the same x as the problem and gives only a start, so no status rests on it.
"""

from dataclasses import replace

import numpy as np

from ...engine.protocols import Vector
from ...model.composite import Composite
from ...model.functions import Squares, Zero
from ...model.smooth import Term
from ...tuning.coordinates import ENDLESS_STEP, LEVEL_OVER_SPREAD, OVERFLOWING, SATURATED


def level_fit(problem: Composite, x: Vector) -> Composite | None:
    """Least squares on the same rows, and on the distance to h's minimum. None if x is near enough."""
    f, h, centre = problem.f, problem.h, x
    is_bare = not (f.terms or f.ridge.all())  # then h's own size is all there is to go by
    if (
        (f.terms or problem.coupled or is_bare)
        and not h.may_not_attain
        and h.value(x) > SATURATED * (not is_bare)
    ):
        centre = h.prox(x, ENDLESS_STEP)
    is_pulled = centre != x
    is_far = _is_level((centre - x)[is_pulled])
    if not f.is_quadratic:
        arguments = f.at(x).arguments if x.any() else [term.offset for term in f.terms]
        for term, z in zip(f.terms, arguments):
            is_far |= not term.atom.is_quadratic and _is_level(z)
            is_far |= term.atom.may_not_attain and _largest(z) > OVERFLOWING
    if not is_far:
        return None
    terms = [
        term if term.atom.is_quadratic else Term(Squares(weights), term.map, term.offset)
        for term, weights in zip(f.terms, f.term_weights)
    ]
    penalties = (term for term in problem.coupled if term.atom.domain() is None)
    terms = terms or [Term(Squares(np.ones(term.map.rows)), term.map, term.offset) for term in penalties]
    smooth = replace(f, linear=np.zeros(f.size), terms=terms, constant=0.0)
    if is_pulled.any():
        ridge = np.where(smooth.typical_diagonal > 0, smooth.typical_diagonal, 1.0)
        smooth = replace(
            smooth, ridge=np.where(is_pulled, ridge, f.ridge), centre=np.where(is_pulled, centre, f.centre)
        )
    return Composite(smooth, h if h.growth(x) and not is_pulled.any() else h.domain() or Zero(f.size))


def _is_level(distances: Vector) -> bool:
    if _largest(distances) <= SATURATED:
        return False
    sizes = np.abs(distances)
    return bool(sizes.mean() > max(SATURATED, LEVEL_OVER_SPREAD * sizes.std()))


def _largest(z: Vector) -> float:
    return float(max(z.max(initial=0.0), -z.min(initial=0.0)))

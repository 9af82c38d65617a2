"""The duals of a point that has passed the test, without the rounding that the penalties have magnified."""

import numpy as np

from ...model.composite import Composite
from ..outcome import Duals
from .rows import Residuals


def cleaned(duals: Duals, found: Residuals, problem: Composite) -> Duals:
    """If nothing pulls at x, zero duals are exact."""
    x, h = duals.x, problem.h
    if found.natural or problem.f.at(x).gradient.any() or not np.array_equal(h.prox(x, duals.steps), x):
        return duals._replace(multipliers=[each.normal() for each in found.rows])
    return Duals(x, 0 * x, duals.steps, [0 * y for y in duals.multipliers], duals.images)

"""The duals of a point that has passed the test, without the rounding that the penalties have magnified."""

import numpy as np
import scipy.linalg

from ...engine.protocols import TINY, Vector
from ...model.composite import Composite
from ...model.functions import Prox
from ...model.maps import matrices as mx
from ...tuning.accuracy import REFIT_COST, REFIT_RANK
from ..outcome import Duals
from .rows import Residuals


def cleaned(duals: Duals, found: Residuals, problem: Composite) -> Duals:
    """If nothing pulls at x, zero duals are exact."""
    x, h = duals.x, problem.h
    if found.natural or problem.f.at(x).gradient.any() or not np.array_equal(h.prox(x, duals.steps), x):
        duals = duals._replace(multipliers=[each.normal() for each in found.rows])
        return _refitted(duals, found, problem) if problem.hidden.terms else duals
    return Duals(x, 0 * x, duals.steps, [0 * y for y in duals.multipliers], duals.images)


def _refitted(duals: Duals, found: Residuals, problem: Composite) -> Duals:
    """The multipliers of the rows on kinks and bounds take up the residual, by least squares.

    Near a moved origin the residual does no work. So the test lets it swamp a row whose force is small beside
    the others on its entries.
    """
    size, coupled, is_free = problem.f.size, problem.coupled, ~problem.h.active_set(duals.x)
    held = [
        np.flatnonzero(term.atom.active_set(image) & (y != 0) & term.atom.is_separable & term.map.is_explicit)
        for term, image, y in zip(coupled, duals.images, duals.multipliers)
    ]
    count = sum(map(len, held))
    if not 0 < count * size * min(count, int(is_free.sum())) <= REFIT_COST:
        return duals
    rows = np.vstack(
        [mx.to_dense(t.map.take(own).explicit(size)) for t, own in zip(coupled, held) if len(own)]
    )
    residual, forces = (each[is_free] for each in found.imbalance)
    scaled = rows[:, is_free] / forces
    lengths = np.abs(scaled).max(axis=1) + TINY
    system, target = (scaled / lengths[:, None]).T, -residual / forces
    if not np.isfinite(system.sum() + target.sum()):  # the forces have underflowed
        return duals
    changes = scipy.linalg.lstsq(system, target, REFIT_RANK)[0] / lengths

    subgradient = duals.subgradient - ~is_free * (changes @ rows)
    multipliers = [y.copy() for y in duals.multipliers]
    is_valid = _keeps_kinks(problem.h, duals.x, np.flatnonzero(~is_free), subgradient)
    for term, image, y, own in zip(coupled, duals.images, multipliers, held):
        y[own], changes = y[own] + changes[: len(own)], changes[len(own) :]
        is_valid &= _keeps_kinks(term.atom, image, own, y)
    return duals._replace(multipliers=multipliers, subgradient=subgradient) if is_valid else duals


def _keeps_kinks(atom: Prox, z: Vector, held: Vector, slopes: Vector) -> bool:
    """Whether these are still subgradients on the held entries. Long steps show it."""
    steps = atom.even_out((np.abs(z) + 1) / np.where(slopes != 0, np.abs(slopes), 1.0))
    return len(held) == 0 or np.array_equal(atom.prox(z + steps * slopes, steps)[held], z[held])

"""Directions along which the objective never stops falling."""

import math

import numpy as np

from ...engine.protocols import Vector
from ...model.composite import Composite
from ...model.functions import BACKWARD_ERROR, DUST, Prox
from ...model.smooth import SmoothSum
from ...tuning.accuracy import BLURRED, CLEANINGS, STEEP
from ..methods.envelope import envelopes


def proves_unbounded(f: SmoothSum, h: Prox, direction: Vector, metric: Vector) -> bool:
    """Whether F falls at a steady rate along the direction, for data within rounding of the user's."""
    has_floor = all(term.atom.is_nonnegative for term in f.terms)
    for ray in _cleaned(direction, metric):
        if has_floor and h.recession(ray) + f.linear @ ray >= 0:  # which spares the passes over the data
            continue
        slopes, unit = _far_slopes(f, h, ray, DUST), np.sqrt(metric)
        reach = float(np.linalg.norm((f.linear / unit)[ray != 0]) * np.linalg.norm(ray * unit))
        if sum(slopes) < -STEEP * (sum(map(abs, slopes)) + reach):
            return True
    return False


def never_rises(f: SmoothSum, h: Prox, direction: Vector, metric: Vector) -> bool:
    """Whether the slope of F far out is about zero or less, as along a direction that separates classes."""
    for ray in _cleaned(direction, metric):
        slopes = _far_slopes(f, h, ray, BLURRED)
        if sum(slopes) <= BLURRED * sum(abs(slope) for slope in slopes if slope < math.inf):
            return True
    return False


def is_way_out(problem: Composite, way: Vector) -> bool:
    """Whether the solve, which came this way, was running after an infimum that is not attained."""
    ones = [np.ones(term.map.rows) for term in problem.coupled]
    f = problem.f.plus(envelopes(problem.coupled, ones, ones))
    metric = np.where(problem.f.typical_diagonal > 0, problem.f.typical_diagonal, 1.0)
    return may_drift(f, problem.h, problem.alpha) and never_rises(f, problem.h, way, metric)


def _cleaned(direction: Vector, metric: Vector) -> list[Vector]:
    lengths = np.abs(direction) * np.sqrt(metric)
    if not 0 < lengths.max() < math.inf:
        return []
    masks = {np.count_nonzero(mask): mask for mask in (lengths > c * lengths.max() for c in CLEANINGS)}
    return [np.where(mask, direction / lengths.max(), 0.0) for mask in masks.values()]


def _far_slopes(f: SmoothSum, h: Prox, ray: Vector, dust: float) -> list[float]:
    """Of each term. A row that cancels to `dust` of its terms counts as constant."""
    if (f.ridge * ray).any():
        return [math.inf]
    slopes = [h.recession(ray), float(f.linear @ ray)]
    for term in f.terms:
        if sum(slopes) == math.inf:
            break
        image, size = term.map @ ray, np.sqrt(term.map.row_squares(ray**2))
        noise = max(dust, BACKWARD_ERROR) if term.atom.is_stiff else dust
        slopes.append(term.atom.recession(np.where(np.abs(image) > noise * size, image, 0.0)))
    return slopes


def may_drift(f: SmoothSum, h: Prox, alpha: float) -> bool:
    return alpha == 0 and (h.may_not_attain or any(term.atom.may_not_attain for term in f.terms))

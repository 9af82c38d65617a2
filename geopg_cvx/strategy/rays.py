"""Directions along which the objective never stops falling."""

import math

import numpy as np

from ..engine.protocols import Vector
from ..model.functions import Prox
from ..model.smooth import SmoothSum, SumPoint

NEGLIGIBLE = 1e-9


def proves_unbounded(f: SmoothSum, h: Prox, direction: Vector, metric: Vector) -> bool:
    """Whether the slope of F far out along the direction is negative, rounding dust apart."""
    lengths = np.abs(direction) * np.sqrt(metric)
    if not 0 < lengths.max() < math.inf:
        return False
    direction = np.where(lengths > NEGLIGIBLE * lengths.max(), direction / lengths.max(), 0.0)
    if (f.ridge * direction).any():
        return False
    slopes = [h.recession(direction), float(f.linear @ direction)]
    for term in f.terms:
        if sum(slopes) == math.inf:
            return False
        image, size = term.map @ direction, np.sqrt(term.map.row_squares(direction**2))
        slopes.append(term.atom.recession(np.where(np.abs(image) > NEGLIGIBLE * size, image, 0.0)))
    return sum(slopes) < -1e-6 * (sum(map(abs, slopes)) + float(np.abs(f.linear) @ np.abs(direction)))


def may_drift(f: SmoothSum, h: Prox, alpha: float) -> bool:
    return alpha == 0 and (h.may_not_attain or any(term.atom.may_not_attain for term in f.terms))


def is_drifting(point: SumPoint, h: Prox, x: Vector, image: Vector) -> bool:
    """Whether the way from an earlier x and its image was long, for an atom that may not attain its infimum.

    Towards a minimiser the steps die out. On separable logistic data each one adds about 1 to the margins,
    and under a logarithm or 1/x each one multiplies the argument.
    """
    f, move = point.f, point.x - x
    lengths = np.abs(move) * np.sqrt(f.typical_diagonal)
    main_part = np.where((lengths > 1e-2 * lengths.max()) | (lengths == 0), move, 0.0)
    if not h.may_not_attain and all(
        h.recession(way) > 0 or (f.ridge * way).any() for way in (move, main_part)
    ):
        return False  # a penalty or a bound will end this way
    if h.may_not_attain and np.abs(point.x - x).max() > 0.1 * np.abs(x).max():
        return True
    for term, now, rows in zip(point.f.terms, point.arguments, point.f.slices):
        long = 0.1 * np.abs(image[rows]).max() if term.atom.is_stiff else 0.3
        if term.atom.may_not_attain and np.abs(now - image[rows]).max() > long:
            return True
    return False

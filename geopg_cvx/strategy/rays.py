"""Directions along which the objective never stops falling."""

import math

import numpy as np

from ..engine.protocols import Vector
from ..model.functions import Prox
from ..model.smooth import SmoothSum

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


def is_drifting(f: SmoothSum, h: Prox, x: Vector, move: Vector, image: Vector) -> bool:
    """Whether a move was long on the scale of an atom that may not attain its infimum.

    Towards a minimiser the steps die out. On separable logistic data each one adds about 1 to the margins.
    """
    is_long = float(np.abs(move).max()) > 0.1 * float(np.abs(x).max())
    if h.may_not_attain and is_long:
        return True
    return any(
        term.atom.may_not_attain and np.abs(image[rows]).max() > 0.3 for term, rows in zip(f.terms, f.slices)
    )

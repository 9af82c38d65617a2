"""Bounds on F(x) − F* from a subgradient r of F at x. Each is infinite where it does not apply."""

import math

import numpy as np

from ...engine.protocols import Vector
from ...model.functions import Growth, Prox
from ...model.smooth import SumPoint
from ...tuning.drivers import NO_RIDGE_STEP
from ...tuning.proximal_newton import DAMPING, RESOLVED


def by_strong_convexity(residual: Vector, alpha: float) -> float:
    return float(residual @ residual) / (2 * alpha) if alpha > 0 else math.inf


def in_near_null_space(residual: Vector, diagonal: Vector) -> float:
    """What a quadratic would gain if r lay along the flattest direction that float64 can tell from flat."""
    moving = residual != 0
    if not diagonal[moving].all():
        return math.inf
    return float(residual[moving] ** 2 @ (1 / diagonal[moving])) / (2 * RESOLVED * DAMPING)


def by_conjugate(point: SumPoint, h: Prox, value_of_h: float) -> float:
    """The gap to the least of h plus the tangent of f, for an h that grows faster than any slope."""
    if not h.has_smooth_conjugate().all():
        return math.inf
    x, gradient = point.x, point.gradient
    best = h.evaluate(x - NO_RIDGE_STEP * gradient, NO_RIDGE_STEP)
    gap = value_of_h - best.value() + float(gradient @ (x - best.x))
    return abs(gap) if np.abs(best.x - x).max() <= np.abs(x).max() else math.inf  # or the step may bind


def by_growth(magnitudes: Vector, point: SumPoint, h: Prox, value: float) -> float:
    """Σ|rⱼ|·|xⱼ − x*ⱼ|, if h or a ridge confines every entry of x* but an intercept.

    For a lasso this is the duality gap at a dual point scaled to feasibility.
    """
    ridge, (growth, value) = point.f.ridge, _growth(point, h, value)
    is_held, total = growth.slope > 0, 0.0
    if not is_held.all():
        is_ridged = ~is_held & (ridge > 0)
        if len(free := np.flatnonzero(~is_held & ~is_ridged)) > 1:
            return math.inf
        if len(free):
            total, magnitudes = _without_intercept(magnitudes, point, int(free[0]))
        total += float(magnitudes[is_ridged] ** 2 @ (0.5 / ridge[is_ridged]))
        magnitudes = np.where(is_held, magnitudes, 0.0)
    ratios = np.divide(magnitudes, growth.slope, out=np.zeros(len(ridge)), where=is_held)
    worst = ratios.max() if growth.labels is None else math.sqrt(np.bincount(growth.labels, ratios**2).max())
    return total + float(magnitudes @ growth.distance) + value * float(worst)


def _growth(point: SumPoint, h: Prox, value: float) -> tuple[Growth, float]:
    """That of h, and the most that it can be at x*. If f ≥ 0, that is the present `value`."""
    f, x = point.f, point.x
    unknown = Growth(*np.zeros((2, f.size))), 0.0
    if not all(term.atom.is_nonnegative for term in f.terms) or (growth := h.growth(x)) is None:
        return unknown
    if not f.linear.any():
        return growth, value
    domain = h.domain()  # a linear cost on an entry that a bound holds up is a penalty too
    lower, upper = (domain and domain.is_separable and domain.limits(x)) or (-math.inf, math.inf)
    bounds = np.where(f.linear > 0, lower, np.where(f.linear < 0, upper, x))
    if not np.isfinite(bounds).all():
        return unknown
    is_costlier = np.abs(f.linear) > growth.slope
    distance, slope = np.where(is_costlier, (np.abs(x - bounds), np.abs(f.linear)), growth[:2])
    return Growth(distance, slope, growth.labels), value - float(f.linear @ bounds)


def _without_intercept(magnitudes: Vector, point: SumPoint, entry: int) -> tuple[float, Vector]:
    """An ε-subgradient that is zero on this entry: ε, which is infinite if none is found, and its magnitudes.

    A little way to either side the entry's slope has opposite signs, so some mean of the two tangents there
    is level along it. Cauchy and Schwarz bound what that changes on the other entries.
    """
    f, slope, failure = point.f, float(magnitudes[entry]), (math.inf, magnitudes)
    used = [number for number, squares in enumerate(f.term_diagonals) if squares[entry] > 0]
    terms = [f.terms[number] for number in used]
    if point.curvatures is None or any(
        term.atom.is_stiff or not term.map.has_exact_squares for term in terms
    ):
        return failure
    columns = {number: term.map.gathered(np.array([entry]), f.size)[0] for number, term in zip(used, terms)}
    curvature = sum(float(a @ (point.curvatures[number] @ a)) for number, a in columns.items())
    if not curvature > 0:
        return failure
    move, added = 2 * slope / curvature, np.zeros(f.size)
    rises = np.zeros(2)  # of the slope, away from x on each side
    for term, (number, a) in zip(terms, columns.items()):
        z, y = point.arguments[number], point.slopes[number]
        changes = np.array([term.atom.gradient(z + move * a) - y, y - term.atom.gradient(z - move * a)])
        rises += changes @ a
        added += f.term_roots[number] * math.sqrt((changes**2 @ f.term_compliances[number]).max())
    return (move * float(rises.max()), magnitudes + added) if rises.min() >= slope else failure

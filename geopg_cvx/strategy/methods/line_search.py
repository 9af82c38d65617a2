"""How much of a model's step to take. The images are affine along the step, so this needs no product."""

from collections.abc import Callable
from functools import cache

from scipy.optimize import brentq

from ...engine.protocols import EPS, HUGE, TINY, Vector
from ...model.functions import Prox, ProxPoint
from ...model.smooth import SmoothSum, SumPoint, join
from ...tuning import proximal_newton as tuning


def change_bound(h: Prox, old: Vector, new: ProxPoint, subgradient: Vector) -> float:
    """An upper bound on h(new) − h(old) that stays sharp where values are noise."""
    values = new.value(), h.value(old)
    noise = tuning.VALUE_ULPS * EPS * (abs(values[0]) + abs(values[1]) + abs(float(subgradient @ new.x)))
    return min(values[0] - values[1] + noise, float(subgradient @ (new.x - old)))


def best_share(
    slope_of_f: Callable[[float], float], change: float, accuracy: float = tuning.SHARE_ACCURACY
) -> float:
    """The s in [0, 1] that about minimises f(x + s·direction) + s·change, an upper bound on F."""

    @cache  # a prox with an inner search may answer differently a second time
    def slope(s: float) -> float:
        found = slope_of_f(s) + change
        return max(found, -HUGE) if found < HUGE else HUGE

    opening = slope(0.0)
    if opening >= 0:  # rounding: the model still knows best
        return (
            1.0 if slope(1.0) <= tuning.SLOPE_NOISE * opening + tuning.VALUE_ULPS * EPS * abs(change) else 0.0
        )
    at_end, half_way = tuning.NEARLY_FULL
    if slope(1.0) <= 0 or (slope(1.0) <= -at_end * opening and slope(1 / 2) <= half_way * opening):
        return 1.0
    high = 1.0
    while slope(high / tuning.BRACKET) > 0:
        high /= tuning.BRACKET if slope(high / tuning.BRACKET) < HUGE else tuning.OVERFLOW_BRACKET
        if high < tuning.SMALLEST_SHARE:
            return 0.0
    return (
        high
        if slope(high) <= 0
        else brentq(slope, high / tuning.BRACKET, high, xtol=TINY, rtol=accuracy, disp=False)
    )


def stretch(slope: Callable[[float], float]) -> float:
    """A multiple of a full step. Down an exponential, each Newton step only gains a factor e."""
    if not slope(1.0) < tuning.STILL_STEEP * slope(0.0) < 0:
        return 1.0
    share = 1.0
    while share < tuning.LONGEST_STRETCH and slope(2 * share) < 0:
        share *= 2
    return share


def may_extrapolate(f: SmoothSum, h: Prox) -> bool:
    return any(term.atom.may_not_attain and not term.atom.is_stiff for term in f.terms) and h.domain() is None


def extrapolated(point: SumPoint, h: Prox, weight: float) -> SumPoint:
    """About the best point from x to 2x for f + weight·h, where h is finite everywhere.

    On a loss that flattens out, a Newton step finds the direction of x long before its length.
    """
    f, x = point.f, point.x
    image = point.image - join([term.offset for term in f.terms])
    change = weight * (h.value(2 * x) - h.value(x))
    is_held = change > 0 or (change == 0 and (f.ridge * x).any())  # or it might hide a drift to infinity
    slope = point.slope_along(x, image)
    if not is_held or slope(0.0) + change > -tuning.EXTRAPOLATION_GAIN * abs(point.value):
        return point
    share = best_share(slope, change, accuracy=tuning.EXTRAPOLATION_ACCURACY)
    return f.at(x + share * x, point.image + share * image)

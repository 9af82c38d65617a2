"""Balls that hold the optimum, and the smallest ball around the intersection of two."""

from typing import NamedTuple

from .protocols import Vector


class GapBall(NamedTuple):
    """The ball with centre x⁺ + `offset` and R² = 2·`gap`/α.

    When α is tiny, centres lie far away and radii are huge. Offsets from the current point x⁺ keep the
    digits that absolute centres would lose, and `gap` bounds F(x⁺) − F* directly.
    """

    offset: Vector
    gap: float


def gradient_ball(mapping: Vector, t: float, alpha: float) -> GapBall:
    """The ball around x⁺⁺ = x − G/α that one proximal gradient step proves (Lemma 3.1)."""
    slack = max(1 - alpha * t, 0.0)
    return GapBall(mapping * (-slack / alpha), slack * float(mapping @ mapping) / (2 * alpha))


def enclose(a: GapBall, b: GapBall, alpha: float) -> tuple[GapBall, float]:
    """The smallest ball that holds a ∩ b, and the weight of a's centre in its centre."""
    between = a.offset - b.offset
    spread = alpha / 2 * float(between @ between)
    if spread <= abs(b.gap - a.gap):  # no lens: the smaller ball is the best there is
        return (a, 1.0) if a.gap <= b.gap else (b, 0.0)
    weight = 0.5 + (b.gap - a.gap) / (2 * spread)
    gap = weight * a.gap + (1 - weight) * (b.gap - weight * spread)
    return GapBall(b.offset + weight * between, gap), weight

"""Minimise ½Σ wᵢ(xᵢ − vᵢ)² + Σ max(lowᵢ·dᵢ, highᵢ·dᵢ), where dᵢ = xᵢ₊₁ − xᵢ and the slopes may be infinite.

The running sums yᵢ = Σⱼ≤ᵢ wⱼ(xⱼ − vⱼ) are the dual: a string in the tube lowᵢ ≤ yᵢ ≤ highᵢ. It touches the
upper wall where x rises and the lower one where x falls. These contacts, the *sides* +1 and −1, determine
x: each piece between two of them is flat, at a weighted mean.

They are found by divide and conquer, on all pieces at once. Make x flat between two known contacts, and
see where y leaves the tube. Until it next leaves through the other wall, the place where it is furthest out
is a contact too, since the true string can turn back only at a wall.
"""

import math
from collections import deque

import numpy as np
from scipy.optimize import isotonic_regression

from ...engine.protocols import Vector
from ...tuning import chains as tuning


class TautString:
    """`low` and `high` end in a zero, as the last entry has no successor. So do chains laid end to end."""

    def __init__(self, v: Vector, weights: Vector, low: Vector, high: Vector) -> None:
        self._v, self._weights, self._low, self._high = v, weights, low, high
        self._is_pinched = low == high  # a contact whichever way x goes

    def solve(self, guess: Vector | None = None) -> tuple[Vector, Vector]:
        """x and its sides. `guess` holds those of a similar problem."""
        sides = self._by_pooling()
        if sides is None and guess is not None and (found := self._mended(guess.copy())) is not None:
            return found
        if sides is None:
            sides = self._is_pinched.astype(np.int8)
            self._split(sides, np.arange(len(sides)))
        while True:  # only rounding can have turned a jump the wrong way
            x, wrong = self._primal(sides)
            if len(wrong) == 0:
                return x, sides
            sides[wrong] = 0

    def _by_pooling(self) -> Vector | None:
        """The sides of one plain monotone chain, for which SciPy has compiled code."""
        for side, wall, open_side in (1, self._high, self._low), (-1, self._low, self._high):
            if np.isinf(open_side[:-1]).all() and not wall.any():
                pooled = self._v
                if not (side * np.diff(pooled) >= 0).all():
                    pooled = isotonic_regression(pooled, weights=self._weights, increasing=side > 0).x
                return np.append(side * (pooled[1:] != pooled[:-1]), 1).astype(np.int8)
        return None

    def _mended(self, sides: Vector) -> tuple[Vector, Vector] | None:
        """Drop the jumps that go the wrong way and split what then leaves the tube, a few times over."""
        wrong = self._primal(sides)[1]
        for _ in range(tuning.WARM_ATTEMPTS):
            for _ in range(tuning.MERGE_PASSES):
                if len(wrong) == 0:
                    break
                sides[wrong] = 0
                wrong = self._primal(sides)[1]
            self._split(sides, np.arange(len(sides)))
            x, wrong = self._primal(sides)
            if len(wrong) == 0:
                return x, sides
        return None

    def _wall(self, sides: Vector, places: Vector) -> Vector:
        """y at these contacts. Place −1 is the last, where it is zero as before the first entry."""
        return np.where(sides[places] > 0, self._high[places], self._low[places])

    def _primal(self, sides: Vector) -> tuple[Vector, Vector]:
        """x for these contacts, and those at which it jumps the wrong way."""
        (ends,) = sides.nonzero()
        starts, y = np.concatenate([[0], ends[:-1] + 1]), self._wall(sides, ends)
        lengths, gains = ends + 1 - starts, y - np.concatenate([[0.0], y[:-1]])
        levels = self._v[starts] + _flatten(self._v, self._weights, starts, lengths, gains)[0]
        jumps = ends[:-1]
        is_wrong = (sides[jumps] * (levels[1:] - levels[:-1]) < 0) & ~self._is_pinched[jumps]
        return levels.repeat(lengths), jumps[is_wrong]

    def _split(self, sides: Vector, entries: Vector) -> None:
        """Add to `sides` the contacts inside its pieces. Each sweep keeps only the pieces that it has cut."""
        v, weights, low, high = self._v, self._weights, self._low, self._high
        work_left = tuning.MAX_SWEEPS * (len(v) + tuning.SWEEP_OVERHEAD)
        while True:
            (ends,) = sides[entries].nonzero()
            starts = np.concatenate([[0], ends[:-1] + 1])
            lengths = ends + 1 - starts
            first, last = self._wall(sides, entries[starts] - 1), self._wall(sides, entries[ends])
            if (work_left := work_left - len(v) - tuning.SWEEP_OVERHEAD) < 0:
                break
            means, apart = _flatten(v, weights, starts, lengths, last - first)
            y = weights * (means.repeat(lengths) - apart)
            y[starts] += first
            y[ends] -= last  # each piece sums to zero, so none passes its magnitude on to the next
            y = y.cumsum()
            y -= np.concatenate([[0.0], y[ends[:-1]]]).repeat(lengths)
            y[ends] = last
            places, found, pieces = _furthest_out(y, low, high, ends)
            if len(places) == 0:
                return
            sides[entries[places]] = found
            is_cut = np.bincount(pieces, minlength=len(ends)) > 0
            if not is_cut.all():
                kept = is_cut.repeat(lengths)
                entries, v, weights, low, high = (each[kept] for each in (entries, v, weights, low, high))
        # The walls' pull on each piece moves into v, which leaves chains with free ends.
        v, low, high = v.copy(), low.copy(), high.copy()
        v[starts] -= first / weights[starts]
        v[ends] += last / weights[ends]
        low[ends] = high[ends] = 0.0
        found = np.sign(np.diff(by_dynamic_programming(v, weights, low, high), append=0.0))
        sides[np.delete(entries, ends)] = np.delete(np.nan_to_num(found), ends)


def _flatten(
    v: Vector, weights: Vector, starts: Vector, lengths: Vector, gains: Vector
) -> tuple[Vector, Vector]:
    """The level of each piece over which y gains so much, and v, both from the piece's first entry.

    So a high level costs no digits, and a piece that is flat already stays where it is.
    """
    apart = v - v[starts].repeat(lengths)
    return (np.add.reduceat(weights * apart, starts) + gains) / np.add.reduceat(weights, starts), apart


def _furthest_out(y: Vector, low: Vector, high: Vector, ends: Vector) -> tuple[Vector, Vector, Vector]:
    """The place, side and piece of the peak of each stretch in which y leaves through one wall only."""
    excess = np.maximum(y - high, low - y)
    (out,) = (excess > 0).nonzero()
    if len(out) == 0:
        return out, out, out
    excess, is_above = excess[out], (y > high)[out]
    opens = np.zeros(len(out) + 1, bool)
    opens[1:-1] = is_above[1:] != is_above[:-1]
    opens[0] = opens[out.searchsorted(ends)] = True
    (bounds,) = opens.nonzero()
    highest = np.maximum.reduceat(excess, bounds[:-1])
    (peaks,) = (excess == highest.repeat(bounds[1:] - bounds[:-1])).nonzero()
    peaks = peaks[peaks.searchsorted(bounds[:-1])]  # the first of equal ones
    return out[peaks], np.where(is_above[peaks], 1, -1), ends.searchsorted(out[peaks])


def by_dynamic_programming(v: Vector, weights: Vector, low: Vector, high: Vector) -> Vector:
    """x in linear time, whatever the data, but one entry at a time.

    As a function of xᵢ, yᵢ is piecewise linear and rises. It is held as its two outer lines a·x + b, and the
    knots between them, each with its change of a and b. The tube cuts off both ends, and xᵢ follows xᵢ₊₁
    between the two cuts.
    """
    knots: deque[tuple[float, float, float]] = deque()
    left_a = left_b = right_a = right_b = 0.0
    cuts = []
    for target, weight, floor, ceiling in zip(v.tolist(), weights.tolist(), low.tolist(), high.tolist()):
        left_a, left_b = left_a + weight, left_b - weight * target
        right_a, right_b = right_a + weight, right_b - weight * target
        least, most = -math.inf, math.inf
        if floor > -math.inf:
            while knots and left_a * knots[0][0] + left_b < floor:
                _, a, b = knots.popleft()
                left_a, left_b = max(left_a + a, weight), left_b + b
            least = (floor - left_b) / left_a
        if floor == ceiling:  # the chain starts afresh
            knots.clear()
            most, left_a, left_b, right_a, right_b = least, 0.0, floor, 0.0, floor
        elif ceiling < math.inf:
            while knots and right_a * knots[-1][0] + right_b > ceiling:
                _, a, b = knots.pop()
                right_a, right_b = max(right_a - a, weight), right_b - b
            most = (ceiling - right_b) / right_a
            knots.append((most, -right_a, ceiling - right_b))
            right_a, right_b = 0.0, ceiling
        if -math.inf < floor < ceiling:
            knots.appendleft((least, left_a, left_b - floor))
            left_a, left_b = 0.0, floor
        cuts.append((least, most))
    x = [0.0]
    for least, most in reversed(cuts):
        x.append(min(max(x[-1], least), most))
    return np.array(x[:0:-1])

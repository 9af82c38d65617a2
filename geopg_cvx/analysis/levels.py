"""Rows that stand on a level: beside `sum(w) == 1`, the row `dates @ w` is all but parallel to that sum.

Subtracting a multiple of the equality from such a row changes no feasible point, and leaves its spread.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ..atoms.constraint_rules import rule_of
from ..atoms.rules.separable import Separable
from ..engine.protocols import Vector
from ..model.compensated import Pair
from ..model.maps import linear
from ..model.maps import matrices as mx
from ..model.maps.affine import Affine
from ..model.maps.linear import LinearMap
from ..tuning.coordinates import COLLINEAR, DEPENDENT
from .memo import Memo
from .parts import Part, Share

MAX_SUMS = 4  # the longest ones; each costs a product with every linear constraint
MAX_TRIED = 32  # of the rows that look constant, as those on a high level do too
RowSquares = Callable[[Part], Vector]


class Total(NamedTuple):
    """The equality coefficient·Σ x[entries] = coefficient·value, which is one row of a part."""

    place: int  # of the part in the list
    share: Share
    row: int
    entries: Vector
    coefficient: float
    value: float


def without_levels(parts: list[Part], size: int, memo: Memo) -> list[Part]:
    """The maps say whether any row stands on a level, so new bounds need no second look."""
    inputs = without_levels, [part.argument.map for part in parts], size
    found = parts if memo.get(inputs) else memo(_lowered, parts, size)
    memo.put(inputs, found == parts)
    return found


def _lowered(parts: list[Part], size: int) -> list[Part]:
    boxes = {place: part for place, part in enumerate(parts) if _has_general_rows(part)}
    if sum(part.argument.size for part in boxes.values()) <= 1:
        return parts
    first: list[int] = []  # of two rows, the first is the one that is met exactly
    squares = cache(lambda part: part.argument.map.row_squares(np.ones(size)))
    for total in _totals(boxes, size, squares):
        for place, part in boxes.items():
            if (changed := _subtracted(total, part, size, squares)) is not None:
                boxes[place], first = changed, [total.place, *first]
    return [boxes.get(place, parts[place]) for place in dict.fromkeys([*first, *range(len(parts))])]


def _has_general_rows(part: Part) -> bool:
    is_box, rows = isinstance(part.atom, Separable) and part.atom.is_box, part.argument.map
    return is_box and rows.is_explicit and rows.selection is None and len(rows.support) > 1


def _totals(boxes: dict[int, Part], size: int, squares_of: RowSquares) -> list[Total]:
    found, ones = [], np.ones(size)
    for place, part in boxes.items():
        if part.shares and rule_of(part.shares[0].constraint).is_equality:
            rows = part.argument.map
            lengths = np.nan_to_num((rows @ ones) ** 2 / squares_of(part))  # whole for a constant row
            (whole,) = (
                (lengths > 1.5) & (np.abs(lengths - np.rint(lengths)) < DEPENDENT * lengths)
            ).nonzero()
            found += [
                (lengths[row], place, int(row)) for row in whole[np.argsort(-lengths[whole])[:MAX_TRIED]]
            ]
    tried = sorted(found, key=lambda each: -each[0])[:MAX_TRIED]
    totals: list[Total] = []
    for _, place, row in tried:
        if len(totals) == MAX_SUMS:
            break
        part = boxes[place]
        dense = part.argument.map.adjoint(1.0 * (np.arange(part.argument.size) == row), size)
        (entries,) = dense.nonzero()
        if np.ptp(dense[entries]) == 0:
            coefficient = dense[entries[0]]
            value = part.atom.lower[row] / coefficient
            totals.append(Total(place, part.shares[0], row, entries, coefficient, value))
    return totals


def _subtracted(total: Total, part: Part, size: int, squares_of: RowSquares) -> Part | None:
    """The part less multiples of the equality, or None if no row of it stands on that level."""
    if len(part.argument.map.support) < len(total.entries):
        return None
    rows, indicator = part.argument.map, np.bincount(total.entries, minlength=size) * 1.0
    means, squares = rows @ indicator / len(total.entries), squares_of(part)
    (near,) = (len(total.entries) * means**2 > (1 - COLLINEAR**2) * squares).nonzero()
    if len(near) == 0:
        return None
    spread = mx.to_dense(rows.take(near).explicit(size)) - np.outer(means[near], indicator)
    is_own = (spread**2).sum(axis=1) > DEPENDENT**2 * squares[near]  # the others only repeat the equality
    near, spread = near[is_own], spread[is_own]
    if len(near) == 0:
        return None
    levels = np.where(np.isin(np.arange(rows.rows), near), means, 0.0)
    row, column = spread.nonzero()
    changed = LinearMap.from_triplets(rows.rows, near[row], column, spread[row, column])
    changed = linear.add([rows.scaled(1.0 * (levels == 0)), changed]).merged
    taken = Pair(levels, 0.0).times(total.value)
    lower, upper = (end - taken.high - taken.low for end in (part.atom.lower, part.atom.upper))
    rule = partial(_owed, total.share, total.row, levels / total.coefficient)
    return Part(
        Separable.box(rows.rows, lower, upper),
        Affine(changed, part.argument.offset),
        part.sources,
        [*part.shares, Share(total.share.constraint, slice(0, rows.rows), rule)],
    )


def _owed(owner: Share, row: int, multiples: Vector, y: Vector) -> Vector:
    """What the changed rows' multipliers add to the dual of the equality."""
    return owner.rule(np.where(np.arange(owner.rows.stop) == row, -float(multiples @ y), 0.0))
